#include "base/text/json.h"

#include <utility>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/strip.h"
#include "base/text/utf8.h"

namespace psa {
namespace {

constexpr size_t kEscapeBytes = 6;

// Whether `text` begins with \uDx.., where x is one of `digits`.
bool BeginsWithSurrogate(absl::string_view text, absl::string_view digits) {
  return text.size() >= kEscapeBytes && absl::StartsWith(text, "\\u") &&
         absl::ascii_tolower(text[2]) == 'd' &&
         absl::StrContains(digits, absl::ascii_tolower(text[3])) &&
         absl::ascii_isxdigit(text[4]) && absl::ascii_isxdigit(text[5]);
}

std::string ReplaceLoneSurrogates(absl::string_view json) {
  constexpr absl::string_view kHigh = "89ab", kLow = "cdef";
  std::string mended(json);
  for (size_t at = json.find('\\'); at != json.npos;
       at = json.find('\\', at + 2)) {
    const absl::string_view rest = json.substr(at);
    const bool high = BeginsWithSurrogate(rest, kHigh);
    if (high && BeginsWithSurrogate(rest.substr(kEscapeBytes), kLow)) {
      at += kEscapeBytes;
    } else if (high || BeginsWithSurrogate(rest, kLow)) {
      mended.replace(at, kEscapeBytes, "\\ufffd");
    }
  }
  return mended;
}

std::string ReplaceNonFiniteNumbers(absl::string_view json) {
  std::string mended;
  mended.reserve(json.size());
  for (bool quoted = false; !json.empty();) {
    if (!quoted && (absl::ConsumePrefix(&json, "NaN") ||
                    absl::ConsumePrefix(&json, "Infinity") ||
                    absl::ConsumePrefix(&json, "-Infinity"))) {
      mended += "null";
      continue;
    }
    quoted ^= json.front() == '"';
    const size_t size = json.front() == '\\' && json.size() > 1 ? 2 : 1;
    mended.append(json.data(), size);
    json.remove_prefix(size);
  }
  return mended;
}

// Builds a value within limits. The library's own builder has none, and takes
// quadratic time over a large object, such as a vocabulary.
class Builder final : public nlohmann::json_sax<Json> {
 public:
  explicit Builder(const JsonLimits& limits) : limits_(limits) {}

  bool null() override { return Add(nullptr); }
  bool boolean(bool value) override { return Add(value); }
  bool number_integer(int64_t value) override { return Add(value); }
  bool number_unsigned(uint64_t value) override { return Add(value); }
  bool number_float(double value, const std::string&) override {
    return Add(value);
  }
  bool string(std::string& value) override { return Add(value); }
  bool binary(binary_t&) override { return false; }
  bool start_array(size_t) override { return Open(); }
  bool start_object(size_t) override { return Open(); }

  bool key(std::string& key) override {
    open_.back().keys.push_back(key);
    return Within(open_.back().keys.size(), limits_.keys_in_object,
                  "keys in one object") &&
           Within(++keys_, limits_.keys, "keys");
  }

  bool end_array() override { return Close(std::move(open_.back().values)); }

  bool end_object() override {
    auto& [keys, values] = open_.back();
    Json::object_t object;
    object.reserve(keys.size());
    absl::flat_hash_map<absl::string_view, Json*> members;
    for (size_t i = 0; i < keys.size(); ++i) {
      Json*& member = members[keys[i]];
      if (member == nullptr)
        member = &object.emplace_back(keys[i], nullptr).second;
      *member = std::move(values[i]);
    }
    return Close(std::move(object));
  }

  bool parse_error(size_t, const std::string&,
                   const Json::exception& error) override {
    // The library's words follow a tag in brackets.
    const absl::string_view words = error.what();
    problem_ =
        "invalid JSON:" + Excerpt(words.substr(words.find(']') + 1), 240);
    return false;
  }

  absl::StatusOr<Json> Parse(absl::string_view text) && {
    if (Within(text.size(), limits_.bytes, "bytes") &&
        Json::sax_parse(text.begin(), text.end(), this)) {
      return std::move(open_[0].values[0]);
    }
    return absl::InvalidArgumentError(problem_);
  }

 private:
  struct Container {
    std::vector<std::string> keys;
    Json::array_t values;
  };

  bool Within(size_t count, size_t limit, absl::string_view what) {
    if (count <= limit) return true;
    problem_ = absl::StrCat("the JSON has more than ", limit, " ", what);
    return false;
  }
  bool Add(Json value) {
    open_.back().values.push_back(std::move(value));
    return Within(++values_, limits_.values, "values");
  }
  bool Open() {
    open_.emplace_back();
    return Within(open_.size() - 1, limits_.depth, "nesting levels");
  }
  bool Close(Json value) {
    open_.pop_back();
    return Add(std::move(value));
  }

  const JsonLimits& limits_;
  // The first holds the result.
  std::vector<Container> open_{1};
  size_t keys_ = 0;
  size_t values_ = 0;
  std::string problem_;
};

}  // namespace

absl::StatusOr<Json> ParseJson(absl::string_view text,
                               const JsonLimits& limits) {
  absl::StatusOr<Json> value = Builder(limits).Parse(text);
  if (value.ok() || text.size() > limits.bytes) return value;
  const std::string mended = ReplaceLoneSurrogates(text);
  return Builder(limits).Parse(
      limits.allow_nan ? ReplaceNonFiniteNumbers(mended) : mended);
}

std::string DumpJson(const Json& value) {
  return value.dump(-1, ' ', false, Json::error_handler_t::replace);
}

std::string PrettyJson(const Json& value) {
  return value.dump(2, ' ', false, Json::error_handler_t::replace) + "\n";
}

}  // namespace psa
