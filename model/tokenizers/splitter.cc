#include "model/tokenizers/splitter.h"

#define PCRE2_CODE_UNIT_WIDTH 8
#include <pcre2.h>

#include <array>

#include "absl/strings/str_replace.h"
#include "model/errors.h"

namespace psa::model {
namespace {

std::string ErrorText(int error) {
  std::array<PCRE2_UCHAR, 256> text = {};
  pcre2_get_error_message(error, text.data(), text.size());
  return reinterpret_cast<const char*>(text.data());
}

}  // namespace

absl::StatusOr<Splitter> Splitter::Compile(absl::string_view pattern) {
  // PCRE2's \s also takes U+180E, which Unicode no longer counts as a space.
  const std::string exact =
      absl::StrReplaceAll(pattern, {{R"(\\)", R"(\\)"},
                                    {R"(\s)", R"(\p{White_Space})"},
                                    {R"(\S)", R"(\P{White_Space})"}});
  int error = 0;
  PCRE2_SIZE offset = 0;
  pcre2_code* code =
      pcre2_compile(reinterpret_cast<PCRE2_SPTR>(exact.data()), exact.size(),
                    PCRE2_UTF | PCRE2_UCP | PCRE2_NEVER_BACKSLASH_C, &error,
                    &offset, nullptr);
  if (code == nullptr) {
    return Unsupported("pre-tokenizer pattern ", Quoted(pattern), ": ",
                       ErrorText(error));
  }
  // Where this fails, PCRE2 interprets the pattern.
  pcre2_jit_compile(code, PCRE2_JIT_COMPLETE);
  Splitter splitter;
  splitter.code_ = std::shared_ptr<pcre2_code>(code, pcre2_code_free);
  return splitter;
}

absl::StatusOr<std::vector<absl::string_view>> Splitter::Split(
    const std::vector<absl::string_view>& texts) const {
  const std::unique_ptr<pcre2_match_data, decltype(&pcre2_match_data_free)>
      match(pcre2_match_data_create(1, nullptr), pcre2_match_data_free);
  const PCRE2_SIZE* bounds = pcre2_get_ovector_pointer(match.get());
  std::vector<absl::string_view> parts;
  for (const absl::string_view text : texts) {
    size_t done = 0;
    while (done < text.size()) {
      const int result = pcre2_match(
          code_.get(), reinterpret_cast<PCRE2_SPTR>(text.data()), text.size(),
          done, PCRE2_NO_UTF_CHECK | PCRE2_NOTEMPTY, match.get(), nullptr);
      if (result == PCRE2_ERROR_NOMATCH) {
        parts.push_back(text.substr(done));
        break;
      }
      if (result < 0) {
        return Malformed("cannot split the text into words: ",
                         ErrorText(result));
      }
      if (bounds[0] > done) {
        parts.push_back(text.substr(done, bounds[0] - done));
      }
      parts.push_back(text.substr(bounds[0], bounds[1] - bounds[0]));
      done = bounds[1];
    }
  }
  return parts;
}

}  // namespace psa::model
