#include "scheduler/text/tools/tool_format.h"

#include <algorithm>
#include <utility>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "base/prefix_hash.h"

namespace psa::scheduler {

const ToolFormat& ToolFormatOf(absl::string_view chat_template) {
  for (const ToolFormat* format :
       {&kAtemToolFormat, &kGemmaToolFormat, &kHarmonyToolFormat,
        &kInklingToolFormat, &kMistralToolFormat, &kMistralListToolFormat,
        &kQwenXmlToolFormat, &kLlamaToolFormat}) {
    if (absl::StrContains(chat_template, format->sign)) return *format;
  }
  return kJsonToolFormat;
}

std::string IdForTemplate(const ToolFormat& format, const std::string& id) {
  if (format.id_length == 0 || (std::cmp_equal(id.size(), format.id_length) &&
                                std::ranges::all_of(id, absl::ascii_isalnum)))
    return id;
  constexpr absl::string_view kDigits =
      "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";
  const PrefixHash hash = ExtendHash(PrefixHash(), id);
  std::string fitted;
  for (int i = 0; i < format.id_length; ++i)
    fitted += kDigits[static_cast<uint8_t>(hash.at(i)) % kDigits.size()];
  return fitted;
}

}  // namespace psa::scheduler
