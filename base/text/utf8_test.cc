#include "base/text/utf8.h"

#include "gtest/gtest.h"

namespace psa {
namespace {

// The expected values are Python's, from bytes.decode(errors="replace").
TEST(Utf8Test, RepairsAsPythonDoesWhereverTheBytesAreCut) {
  const std::pair<absl::string_view, std::string> cases[] = {
      {"a\xC3\xA9\xE6\x97\xA5\xF0\x9F\xA6\x9C", "aé日🦜"},
      {"\xF4\x8F\xBF\xBF", "\U0010FFFF"},
      {"x\xF0\x9F\xA6", "x\uFFFD"},
      {"\xF0\x9F\xA6x", "\uFFFDx"},
      {"\xE6\x97\xE6\x97\xA5", "\uFFFD日"},
      {"\x80\xBF", "\uFFFD\uFFFD"},
      {"\xC0\xAF", "\uFFFD\uFFFD"},
      {"\xE0\x80\xAF", "\uFFFD\uFFFD\uFFFD"},
      {"\xED\xA0\x80", "\uFFFD\uFFFD\uFFFD"},
      {"\xF0\x8F\xBF", "\uFFFD\uFFFD\uFFFD"},
      {"\xF4\x90\xFF", "\uFFFD\uFFFD\uFFFD"},
  };
  for (const auto& [bytes, expected] : cases) {
    for (size_t cut = 0; cut <= bytes.size(); ++cut) {
      Utf8Assembler assembler;
      std::string text = assembler.Add(bytes.substr(0, cut));
      text += assembler.Add(bytes.substr(cut));
      EXPECT_EQ(text + assembler.Finish(), expected) << "cut at " << cut;
    }
  }
}

TEST(Utf8Test, AnExcerptEndsBetweenCharacters) {
  EXPECT_EQ(Excerpt("日本語", 9), "日本語");
  EXPECT_EQ(Excerpt("日本語", 8), "日本...");
}

}  // namespace
}  // namespace psa
