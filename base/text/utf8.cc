#include "base/text/utf8.h"

#include <cstdint>

namespace psa {
namespace {

constexpr char kReplacement[] = "\uFFFD";

// The bytes in a character that begins with `lead`; 0 if none does.
size_t CharacterLength(uint8_t lead) {
  if (lead < 0x80) return 1;
  if (lead < 0xC2) return 0;
  if (lead < 0xE0) return 2;
  if (lead < 0xF0) return 3;
  return lead < 0xF5 ? 4 : 0;
}

// The second byte's range rules out overlong forms, surrogates and code points
// past U+10FFFF.
bool Continues(const std::string& partial, uint8_t byte) {
  const uint8_t lead = partial.size() == 1 ? partial[0] : 0;
  const uint8_t least = lead == 0xE0 ? 0xA0 : lead == 0xF0 ? 0x90 : 0x80;
  const uint8_t most = lead == 0xED ? 0x9F : lead == 0xF4 ? 0x8F : 0xBF;
  return least <= byte && byte <= most;
}

}  // namespace

std::string Utf8Assembler::Add(absl::string_view bytes) {
  std::string text;
  for (const char byte : bytes) {
    if (!partial_.empty() && !Continues(partial_, byte)) text += Finish();
    partial_ += byte;
    const size_t length = CharacterLength(partial_[0]);
    if (length == 0) {
      text += Finish();
    } else if (partial_.size() == length) {
      text += partial_;
      partial_.clear();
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
