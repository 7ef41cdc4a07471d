// Where the characters of UTF-8 text begin.

#ifndef PSA_BENCH_CHARACTERS_H_
#define PSA_BENCH_CHARACTERS_H_

#include <algorithm>
#include <string>

namespace psa::bench {

inline bool BeginsCharacter(char byte) { return (byte & 0xC0) != 0x80; }

inline size_t CountCharacters(const std::string& text) {
  return std::ranges::count_if(text, BeginsCharacter);
}

// The last place at or before `offset` where `text` may be cut.
inline size_t CharacterStart(const std::string& text, size_t offset) {
  offset = std::min(offset, text.size());
  while (offset > 0 && !BeginsCharacter(text[offset])) --offset;
  return offset;
}

}  // namespace psa::bench

#endif  // PSA_BENCH_CHARACTERS_H_
