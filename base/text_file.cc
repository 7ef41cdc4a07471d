#include "base/text_file.h"

#include <fcntl.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <cstdint>

#include "absl/strings/match.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_replace.h"
#include "absl/strings/strip.h"
#include "base/file_descriptor.h"
#include "base/status_macros.h"
#include "base/utf8_codec.h"

namespace psa {
namespace {

struct WideEncoding {
  absl::string_view name;
  // Its byte order mark, which is one code unit long.
  absl::string_view mark;
  bool big_endian;
};

// UTF-32LE's mark begins with UTF-16LE's, so it is tried first.
constexpr WideEncoding kWideEncodings[] = {
    {"UTF-32", {"\xff\xfe\0\0", 4}, false},
    {"UTF-32", {"\0\0\xfe\xff", 4}, true},
    {"UTF-16", "\xff\xfe", false},
    {"UTF-16", "\xfe\xff", true},
};

absl::StatusOr<std::string> ReadBytes(const std::string& path) {
  const FileDescriptor file(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  if (!file.valid()) {
    return absl::ErrnoToStatus(errno, absl::StrCat("cannot open ", path));
  }
  std::string bytes;
  std::array<char, 65536> buffer;
  while (true) {
    const ssize_t size = read(file.get(), buffer.data(), buffer.size());
    if (size == 0) return bytes;
    if (size < 0) {
      if (errno == EINTR) continue;
      return absl::ErrnoToStatus(errno, absl::StrCat("cannot read ", path));
    }
    if (bytes.size() + size > kMaxTextFileBytes) {
      return absl::InvalidArgumentError(
          absl::StrCat(path, " is larger than the limit for a text file, ",
                       kMaxTextFileBytes >> 20, " MiB"));
    }
    bytes.append(buffer.data(), size);
  }
}

// Returns -1 if less than a unit is left.
int64_t ConsumeUnit(const WideEncoding& encoding, absl::string_view& bytes) {
  const size_t size = encoding.mark.size();
  if (bytes.size() < size) return -1;
  int64_t unit = 0;
  for (size_t i = 0; i < size; ++i) {
    unit = unit << 8 |
           static_cast<uint8_t>(bytes[encoding.big_endian ? i : size - 1 - i]);
  }
  bytes.remove_prefix(size);
  return unit;
}

// Appends `bytes` to `text` as UTF-8, up to the first fault if there is one.
bool AppendWide(const WideEncoding& encoding, absl::string_view bytes,
                std::string& text) {
  while (!bytes.empty()) {
    int64_t code = ConsumeUnit(encoding, bytes);
    if (encoding.mark.size() == 2 && code >= 0xd800 && code < 0xdc00) {
      const int64_t low = ConsumeUnit(encoding, bytes);
      if (low < 0xdc00 || low >= 0xe000) return false;
      code = 0x10000 + ((code - 0xd800) << 10) + (low - 0xdc00);
    }
    if (code < 0 || code > 0x10ffff || (code >= 0xd800 && code < 0xe000)) {
      return false;
    }
    AppendCodePoint(code, text);
  }
  return true;
}

absl::Status ErrorAfter(const std::string& path, absl::string_view good_text,
                        absl::string_view problem) {
  const auto line = 1 + std::count(good_text.begin(), good_text.end(), '\n');
  return absl::InvalidArgumentError(
      absl::StrCat(path, ", line ", line, ": ", problem,
                   "; save the file as UTF-8, or convert it with iconv -f "
                   "ENCODING -t UTF-8"));
}

absl::StatusOr<std::string> ToUtf8(const std::string& path,
                                   absl::string_view bytes) {
  for (const WideEncoding& encoding : kWideEncodings) {
    if (!absl::ConsumePrefix(&bytes, encoding.mark)) continue;
    std::string text;
    if (AppendWide(encoding, bytes, text)) return text;
    return ErrorAfter(path, text, absl::StrCat("not valid ", encoding.name));
  }
  absl::ConsumePrefix(&bytes, "\xef\xbb\xbf");
  const absl::string_view valid = bytes.substr(0, ValidUtf8Length(bytes));
  // Without this, ASCII in a wide encoding would pass for UTF-8.
  if (const size_t zero = valid.find('\0'); zero != absl::string_view::npos) {
    return ErrorAfter(path, valid.substr(0, zero),
                      "a zero byte, as in a binary file or in UTF-16 without a "
                      "byte order mark");
  }
  if (valid.size() < bytes.size()) {
    return ErrorAfter(path, valid, "not valid UTF-8");
  }
  return std::string(bytes);
}

}  // namespace

absl::StatusOr<std::string> ReadTextFile(const std::string& path) {
  PSA_ASSIGN_OR_RETURN(std::string text, ReadBytes(path));
  PSA_ASSIGN_OR_RETURN(text, ToUtf8(path, text));
  absl::StrReplaceAll({{"\r\n", "\n"}}, &text);
  return text;
}

}  // namespace psa
