#include "model/jinja/globals.h"

#include <utility>

#include "absl/time/time.h"
#include "base/status_macros.h"
#include "model/jinja/printer.h"

namespace psa::model::jinja {
namespace {

Result MakeDict(const Call& call) {
  DictBuilder dict;
  for (const Value& source : call.positional) {
    if (!source.is_dict()) {
      return Malformed("expected a dict, not ", source.type_name());
    }
    for (const auto& [key, value] : source.dict()) dict.Set(key, value);
  }
  for (const auto& [name, value] : call.keywords) {
    dict.Set(Value(FromUtf8(name)), value);
  }
  return std::move(dict).Build();
}

Result MakeNamespace(const Call& call) {
  PSA_ASSIGN_OR_RETURN(const Value dict, MakeDict(call));
  PSA_RETURN_IF_ERROR(CheckStorable(dict));
  Variables attributes;
  for (const auto& [key, value] : dict.dict()) {
    attributes[ToUtf8(ToText(key).text())] = value;
  }
  return Value(std::move(attributes));
}

Result Range(const Call& call) {
  // The limit of Jinja's sandbox.
  constexpr size_t kLongest = 100'000;
  const size_t stop_index = call.positional.size() > 1 ? 1 : 0;
  PSA_ASSIGN_OR_RETURN(const int64_t first, call.IntegerArgument(0, "", 0));
  PSA_ASSIGN_OR_RETURN(const int64_t stop,
                       call.IntegerArgument(stop_index, "", 0));
  PSA_ASSIGN_OR_RETURN(const int64_t step, call.IntegerArgument(2, "", 1));
  if (step == 0) return Malformed("a range's step is 0");
  List numbers;
  int64_t number = stop_index == 0 ? 0 : first;
  while (step > 0 ? number < stop : number > stop) {
    if (numbers.size() == kLongest) return Malformed("a range is too long");
    numbers.emplace_back(number);
    if (__builtin_add_overflow(number, step, &number)) break;
  }
  return Value(std::move(numbers));
}

Result RaiseException(const Call& call) {
  // The message may quote a whole request, and goes into replies and logs.
  constexpr size_t kLongest = 500;
  const Value message = ToText(call.Argument(0, "message"));
  const TextView text = message.text();
  return Malformed(ToUtf8(text.first(std::min(text.size(), kLongest))));
}

Result FormatNow(const Call& call) {
  constexpr size_t kLongest = 200;
  PSA_ASSIGN_OR_RETURN(const Text format, call.TextArgument(0, "format"));
  if (format.size() > kLongest) return Malformed("a time format is too long");
  // The format may be the request's, and passes through.
  return Value(FromUtf8(
      absl::FormatTime(ToUtf8(format), call.now, absl::LocalTimeZone()),
      Origin::kRequest));
}

constexpr Builtin kGlobals[] = {
    {"dict", MakeDict},
    {"namespace", MakeNamespace},
    {"raise_exception", RaiseException},
    {"range", Range},
    {"strftime_now", FormatNow},
};

}  // namespace

const Builtin* FindGlobal(absl::string_view name) {
  return FindBuiltin(kGlobals, name);
}

absl::Status CheckStorable(const Value& value) {
  if (value.is_data()) return absl::OkStatus();
  return Malformed("a namespace cannot hold a namespace or a function");
}

}  // namespace psa::model::jinja
