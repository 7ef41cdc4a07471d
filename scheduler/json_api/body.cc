#include "scheduler/json_api/body.h"

#include <optional>
#include <string>

#include "absl/strings/match.h"
#include "absl/strings/str_cat.h"
#include "base/text/file_kind.h"
#include "base/text/utf8.h"
#include "scheduler/limits.h"

namespace psa::scheduler {
namespace {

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

absl::StatusOr<JsonField> ParseBody(absl::string_view text) {
  absl::StatusOr<JsonField> body = JsonField::Parse(text, kJsonLimits);
  if (!body.ok()) {
    const std::optional<std::string> kind = DescribeIfNotJson(text);
    return kind ? absl::InvalidArgumentError("invalid JSON: this is " + *kind)
                : body.status();
  }
  if (!(*body)->is_object())
    return absl::InvalidArgumentError("the body must be a JSON object");
  return body;
}

}  // namespace psa::scheduler
