#include "base/text/json.h"

#include <optional>
#include <vector>

#include "absl/strings/match.h"
#include "absl/strings/str_cat.h"
#include "base/text/file_kind.h"
#include "base/text/json_repair.h"
#include "base/text/utf8.h"
#include "base/text/utf8_codec.h"
#include "nlohmann/json.hpp"
#include "scheduler/limits.h"

namespace psa {
namespace {

// A pass that builds nothing. Copying and printing a value recurse, and adding
// a key searches its object, so the shape is bounded before the value is made.
class ShapeChecker final : public nlohmann::json_sax<Json> {
 public:
  bool null() override { return Value(); }
  bool boolean(bool) override { return Value(); }
  bool number_integer(number_integer_t) override { return Value(); }
  bool number_unsigned(number_unsigned_t) override { return Value(); }
  bool number_float(number_float_t, const string_t&) override {
    return Value();
  }
  bool string(string_t&) override { return Value(); }
  bool binary(binary_t&) override { return Value(); }
  bool start_object(size_t) override { return Open(); }
  bool end_object() override { return Close(); }
  bool start_array(size_t) override { return Open(); }
  bool end_array() override { return Close(); }

  bool key(string_t&) override {
    return Within(++members_.back(), scheduler::kMaxJsonMembers,
                  "keys in one object") &&
           Within(++keys_, scheduler::kMaxJsonKeys, "keys");
  }

  bool parse_error(size_t, const std::string&,
                   const Json::exception& error) override {
    // The library's words follow a tag in brackets.
    const absl::string_view words = error.what();
    problem_ = absl::StrCat("invalid JSON:",
                            Excerpt(words.substr(words.find(']') + 1), 240));
    return false;
  }

  const std::string& problem() const { return problem_; }

 private:
  bool Within(size_t count, size_t limit, absl::string_view what) {
    if (count <= limit) return true;
    problem_ = absl::StrCat("the JSON has more than ", limit, " ", what);
    return false;
  }
  bool Value() {
    return Within(++values_, scheduler::kMaxJsonValues, "values");
  }
  bool Open() {
    members_.push_back(0);
    return Value() &&
           Within(members_.size(), scheduler::kMaxJsonDepth, "nesting levels");
  }
  bool Close() {
    members_.pop_back();
    return true;
  }

  // For each array or object that is open.
  std::vector<size_t> members_;
  size_t keys_ = 0;
  size_t values_ = 0;
  std::string problem_;
};

// Names what people send by mistake, and what to do about it.
std::optional<std::string> DescribeIfNotJson(absl::string_view text) {
  if (const auto kind = DescribeIfNotText(text))
    return absl::StrCat(*kind, ", and send JSON");
  if (absl::StrContains(text.substr(0, 4), '\0'))
    return "UTF-16 or UTF-32; send it as UTF-8";
  if (absl::StartsWith(text, "--"))
    return "a multipart form; send one JSON object, with any file's text in it";
  if (const size_t valid = ValidUtf8Length(text); valid < text.size()) {
    return absl::StrCat("not UTF-8 at byte ", valid + 1,
                        "; send it as UTF-8, and not in a Windows code page");
  }
  if (absl::StartsWith(text, "'{"))
    return "an object in single quotes, which Windows' cmd passes on; put the "
           "body in a file, and give curl -d @FILE";
  if (absl::StartsWith(text, "{'"))
    return "a Python dict; send what json.dumps makes of it";
  const size_t name = text.find_first_not_of("abcdefghijklmnopqrstuvwxyz_");
  if (name > 0 && name != text.npos && text[name] == '=')
    return "a form; send one JSON object, as with json= in Python's requests";
  return std::nullopt;
}

}  // namespace

absl::StatusOr<Json> ParseJson(absl::string_view text) {
  const std::string mended = ReplaceLoneSurrogates(text);
  ShapeChecker checker;
  if (!Json::sax_parse(mended, &checker)) {
    const std::optional<std::string> kind = DescribeIfNotJson(text);
    return absl::InvalidArgumentError(kind ? "invalid JSON: this is " + *kind
                                           : checker.problem());
  }
  return Json::parse(mended);
}

std::string DumpJson(const Json& value) {
  return value.dump(-1, ' ', /*ensure_ascii=*/false,
                    Json::error_handler_t::replace);
}

}  // namespace psa
