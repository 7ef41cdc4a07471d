#include "base/text/utf8.h"

#include <algorithm>
#include <utility>

namespace psa {
namespace {

constexpr char kReplacement[] = "\uFFFD";

bool BeginsCharacter(char byte) { return (byte & 0xC0) != 0x80; }

// Whether further bytes could make a character of `bytes`. Some lead bytes take
// only low continuation bytes, and some only high ones.
bool IsIncomplete(const std::string& bytes) {
  return std::ranges::any_of(std::array{'\x80', '\xBF'}, [&](char filler) {
    const std::string filled = bytes + std::string(3, filler);
    absl::string_view rest = filled;
    return ConsumeCodePoint(rest) >= 0 && rest.size() < 3;
  });
}

}  // namespace

size_t CountCharacters(absl::string_view text) {
  return std::ranges::count_if(text, BeginsCharacter);
}

size_t CharacterStart(absl::string_view text, size_t offset) {
  if (offset >= text.size()) return text.size();
  while (offset > 0 && !BeginsCharacter(text[offset])) --offset;
  return offset;
}

std::string Utf8Assembler::Add(absl::string_view bytes) {
  std::string text;
  for (const char byte : bytes) {
    const std::string longer = partial_ + byte;
    if (ValidUtf8Length(longer) == 0 && !IsIncomplete(longer)) text += Finish();
    partial_ += byte;
    if (ValidUtf8Length(partial_) > 0) {
      text += std::exchange(partial_, "");
    } else if (!IsIncomplete(partial_)) {
      text += Finish();
    }
  }
  return text;
}

std::string Utf8Assembler::Finish() {
  if (partial_.empty()) return "";
  partial_.clear();
  return kReplacement;
}

std::string RepairUtf8(absl::string_view bytes) {
  Utf8Assembler assembler;
  const std::string text = assembler.Add(bytes);
  return text + assembler.Finish();
}

std::string Excerpt(absl::string_view text, size_t max_bytes) {
  if (text.size() <= max_bytes) return RepairUtf8(text);
  return Utf8Assembler().Add(text.substr(0, max_bytes)) + "...";
}

}  // namespace psa
