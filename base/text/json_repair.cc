#include "base/text/json_repair.h"

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "absl/strings/strip.h"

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

}  // namespace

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

}  // namespace psa
