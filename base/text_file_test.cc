#include "base/text_file.h"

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
  EXPECT_EQ(ReadThroughPipe("a\rb").value(), "a\rb");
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
