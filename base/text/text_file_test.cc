#include "base/text/text_file.h"

#include <unistd.h>

#include <string>

#include "absl/strings/str_cat.h"
#include "base/file_descriptor.h"
#include "base/testing.h"

namespace psa {
namespace {

using namespace std::string_literals;  // NOLINT(google-build-using-namespace)

constexpr auto kInvalid = absl::StatusCode::kInvalidArgument;

absl::StatusOr<std::string> ReadThroughPipe(const std::string& bytes) {
  int ends[2];
  EXPECT_EQ(pipe(ends), 0);
  const FileDescriptor reader(ends[0]);
  EXPECT_EQ(write(FileDescriptor(ends[1]).get(), bytes.data(), bytes.size()),
            bytes.size());
  return ReadTextFile(absl::StrCat("/dev/fd/", reader.get()));
}

TEST(TextFileTest, EveryEncodingGivesTheSameText) {
  for (const std::string& bytes : {
           "\xc3\xa9\n\xf0\x9f\xa6\x99"s,
           "\xef\xbb\xbf\xc3\xa9\r\n\xf0\x9f\xa6\x99"s,
           "\xff\xfe\xe9\0\r\0\n\0\x3e\xd8\x99\xdd"s,
           "\xfe\xff\0\xe9\0\n\xd8\x3e\xdd\x99"s,
           "\xff\xfe\0\0\xe9\0\0\0\n\0\0\0\x99\xf9\x01\0"s,
           "\0\0\xfe\xff\0\0\0\xe9\0\0\0\n\0\x01\xf9\x99"s,
       }) {
    PSA_ASSERT_OK_AND_ASSIGN(const std::string text, ReadThroughPipe(bytes));
    EXPECT_EQ(text, "\u00e9\n\U0001f999");
  }
  EXPECT_EQ(ReadThroughPipe("").value(), "");
  EXPECT_EQ(ReadThroughPipe("a\rb\r\n\rc\n").value(), "a\nb\n\nc\n");
}

TEST(TextFileTest, Windows1252IsReadWithAWarning) {
  std::string warning;
  const auto decode = [&](absl::string_view bytes) {
    warning.clear();
    return DecodeText("f", bytes, [&](absl::string_view text) {
      warning = std::string(text);
    });
  };
  EXPECT_EQ(decode("a\r\x93\x80 5 caf\xe9\x94\r").value(),
            "a\n\u201c\u20ac 5 caf\u00e9\u201d\n");
  EXPECT_THAT(warning, testing::ContainsRegex("f, line 2: .* Windows-1252"));
  // The last two bytes happen to be a character of UTF-8.
  EXPECT_EQ(decode("\x84s\xfc\xdf\x93").value(), "\u201es\u00fc\u00df\u201c");
  EXPECT_EQ(decode("caf\u00e9").value(), "caf\u00e9");
  EXPECT_EQ(warning, "");

  // Russian in Windows-1251, and UTF-8 that was cut inside a character.
  EXPECT_THAT(decode("\xcf\xf0\xe8\xe2\xe5\xf2, \xec\xe8\xf0"),
              FailsWith(kInvalid, "iconv -f ENCODING"));
  EXPECT_THAT(decode("caf\u00e9\ncaf\xc3"),
              FailsWith(kInvalid, "line 2: not valid UTF-8, though most"));
}

TEST(TextFileTest, WhatIsNotTextIsCalledWhatItIs) {
  const std::pair<std::string, const char*> inputs[] = {
      {"%PDF-1.7\n%\xe2\xe3\xcf\xd3\n", "is a PDF; extract its text"},
      {"PK\x03\x04\x14\0"s, ".docx"},
      {"\x1f\x8b\x08\0"s, "gzip"},
      {"\x89PNG\r\n", "an image"},
      {"GGUF\x03\0\0\0"s, "--model"},
      {"\177ELF\x02\x01\x01\0\0\0\0\0"s, "binary data"}};
  for (const auto& [bytes, kind] : inputs) {
    const absl::Status status = ReadThroughPipe(bytes).status();
    EXPECT_THAT(status, FailsWith(kInvalid, kind));
    EXPECT_THAT(status, testing::Not(FailsWith(kInvalid, "iconv")));
  }
  EXPECT_EQ(ReadThroughPipe("GGUF is a format").value(), "GGUF is a format");
}

TEST(TextFileTest, ABadByteGetsItsLineAndAFix) {
  EXPECT_THAT(ReadThroughPipe("a\nb\ncaf\xe9\n"),
              FailsWith(kInvalid, ", line 3: not valid UTF-8; save the file"));
  EXPECT_THAT(ReadThroughPipe("a\0b\0"s),
              FailsWith(kInvalid, "UTF-16 without"));
  EXPECT_THAT(ReadThroughPipe("\xff\xfe\n\0\x3e\xd8\n\0"s),
              FailsWith(kInvalid, "line 2: not valid UTF-16"));
  EXPECT_THAT(ReadThroughPipe("\xff\xfe\n"), FailsWith(kInvalid, "UTF-16"));
  EXPECT_THAT(ReadThroughPipe("\xff\xfe\0\0\0\0\x11\0"s),
              FailsWith(kInvalid, "UTF-32"));
}

TEST(TextFileTest, NamesAFileThatItCannotRead) {
  EXPECT_THAT(ReadTextFile("/no/such"),
              FailsWith(absl::StatusCode::kNotFound, "/no/such"));
  EXPECT_THAT(ReadTextFile("/"),
              FailsWith(absl::StatusCode::kFailedPrecondition, "directory"));
  EXPECT_THAT(ReadTextFile("/dev/zero"), FailsWith(kInvalid, "256 MiB"));
}

}  // namespace
}  // namespace psa
