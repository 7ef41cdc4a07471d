#include "model/tokenizers/nfc.h"

#include <utf8proc.h>

#include <algorithm>
#include <array>
#include <map>
#include <vector>

#include "base/text/utf8.h"

namespace psa::model {
namespace {

constexpr auto kOptions =
    static_cast<utf8proc_option_t>(UTF8PROC_STABLE | UTF8PROC_COMPOSE);

int CombiningClass(int32_t code) {
  return utf8proc_get_property(code)->combining_class;
}

bool IsStarter(int32_t code) { return CombiningClass(code) == 0; }

}  // namespace

// utf8proc_NFC would do, but it stops at a zero byte, and sorts a run of
// combining marks in quadratic time.
std::string ToNfc(absl::string_view text) {
  // Nothing below U+0300, whose first byte is 0xcc, ever changes.
  if (std::ranges::all_of(text, [](uint8_t byte) { return byte < 0xcc; })) {
    return std::string(text);
  }
  std::vector<int32_t> codes;
  while (!text.empty()) {
    // A canonical decomposition has at most four characters.
    std::array<int32_t, 4> parts;
    const utf8proc_ssize_t count = utf8proc_decompose_char(
        ConsumeCodePoint(text), parts.data(), parts.size(), kOptions, nullptr);
    codes.insert(codes.end(), parts.begin(), parts.begin() + count);
  }
  for (auto end = codes.begin(); end != codes.end();) {
    const auto marks = std::find_if_not(end, codes.end(), IsStarter);
    end = std::find_if(marks, codes.end(), IsStarter);
    // Marks of one class keep their order, as equal keys do in a multimap.
    std::multimap<int, int32_t> by_class;
    for (auto mark = marks; mark != end; ++mark) {
      by_class.emplace(CombiningClass(*mark), *mark);
    }
    std::ranges::transform(by_class, marks,
                           [](const auto& entry) { return entry.second; });
  }
  codes.resize(utf8proc_normalize_utf32(codes.data(), codes.size(), kOptions));
  std::string result;
  for (const int32_t code : codes) AppendCodePoint(code, result);
  return result;
}

}  // namespace psa::model
