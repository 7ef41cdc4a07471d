#include "base/text/text_file.h"

#include <fcntl.h>
#include <iconv.h>
#include <poll.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <cstdint>
#include <optional>

#include "absl/cleanup/cleanup.h"
#include "absl/strings/match.h"
#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_replace.h"
#include "absl/strings/strip.h"
#include "base/file_descriptor.h"
#include "base/status_macros.h"
#include "base/text/file_kind.h"
#include "base/text/utf8.h"

namespace psa {
namespace {

struct WideEncoding {
  const char* name;
  absl::string_view byte_order_mark;
};

// UTF-32LE's mark begins with UTF-16LE's, so it is tried first.
constexpr WideEncoding kWideEncodings[] = {
    {"UTF-32LE", {"\xff\xfe\0\0", 4}},
    {"UTF-32BE", {"\0\0\xfe\xff", 4}},
    {"UTF-16LE", "\xff\xfe"},
    {"UTF-16BE", "\xfe\xff"},
};

// Opening such a path fails for a socket, and reads a file from its start
// again.
std::optional<int> InheritedDescriptor(absl::string_view path) {
  if (path == "-" || path == "/dev/stdin") return STDIN_FILENO;
  int fd = 0;
  if ((absl::ConsumePrefix(&path, "/dev/fd/") ||
       absl::ConsumePrefix(&path, "/proc/self/fd/")) &&
      absl::SimpleAtoi(path, &fd)) {
    return fd;
  }
  return std::nullopt;
}

// Appends `bytes` to `text` as UTF-8, up to the first fault if there is one.
bool Convert(const char* encoding, absl::string_view bytes, std::string& text) {
  iconv_t converter = iconv_open("UTF-8", encoding);
  if (reinterpret_cast<intptr_t>(converter) == -1) return false;
  const absl::Cleanup close = [converter] { iconv_close(converter); };
  char* from = const_cast<char*>(bytes.data());
  for (size_t left = bytes.size(); left > 0;) {
    std::array<char, 16384> buffer;
    char* to = buffer.data();
    size_t room = buffer.size();
    const bool faulty =
        iconv(converter, &from, &left, &to, &room) == SIZE_MAX &&
        errno != E2BIG;
    text.append(buffer.data(), to);
    if (faulty) return false;
  }
  return true;
}

std::string WithUnixLineEnds(absl::string_view text) {
  return absl::StrReplaceAll(text, {{"\r\n", "\n"}, {"\r", "\n"}});
}

std::string PlaceAfter(absl::string_view name, absl::string_view good_text) {
  return absl::StrCat(name, ", line ",
                      1 + std::ranges::count(WithUnixLineEnds(good_text), '\n'),
                      ": ");
}

// Plain ASCII in UTF-16 has a zero in every other byte, and none in the rest.
absl::Status ExplainZeros(absl::string_view name, absl::string_view bytes) {
  size_t zeros[2] = {};
  for (size_t i = 0; i < bytes.size(); ++i) zeros[i % 2] += bytes[i] == '\0';
  const auto [fewer, more] = std::minmax(zeros[0], zeros[1]);
  if (more > bytes.size() / 4 && fewer <= more / 16) {
    return absl::InvalidArgumentError(absl::StrCat(
        name, " looks like UTF-16 without a byte order mark; convert it with ",
        "iconv -f UTF-16", zeros[0] > zeros[1] ? "BE" : "LE", " -t UTF-8"));
  }
  return absl::InvalidArgumentError(
      PlaceAfter(name, bytes.substr(0, bytes.find('\0'))) +
      "a zero byte, so this is binary data and not text; extract its text "
      "first");
}

// What the bytes above ASCII are like, when they are read as UTF-8.
struct HighBytes {
  explicit HighBytes(absl::string_view bytes) {
    while (!bytes.empty()) {
      const int32_t code = ConsumeCodePoint(bytes);
      characters += code >= 0x80;
      if (code >= 0) continue;
      ++strays;
      bytes.remove_prefix(1);
    }
  }

  size_t characters = 0;
  size_t strays = 0;
};

// For `bytes` that are valid UTF-8 only up to `valid`.
absl::StatusOr<std::string> GuessEncoding(absl::string_view name,
                                          absl::string_view bytes, size_t valid,
                                          const OnWarning& on_warning) {
  const std::string place = PlaceAfter(name, bytes.substr(0, valid));
  const HighBytes high(bytes);
  if (high.characters >= high.strays) {
    return absl::InvalidArgumentError(
        place +
        "not valid UTF-8, though most of it is; mend that line, or drop the "
        "bad bytes with iconv -c -f UTF-8 -t UTF-8");
  }
  // In a Western language most letters are ASCII. In others, few are.
  const bool western = high.strays < 8 || high.strays < bytes.size() / 3;
  std::string text;
  if (!on_warning || !western || !Convert("CP1252", bytes, text)) {
    return absl::InvalidArgumentError(
        place +
        "not valid UTF-8; save the file as UTF-8, or convert it with iconv -f "
        "ENCODING -t UTF-8");
  }
  on_warning(place +
             "not valid UTF-8, so all of it was read as Windows-1252; if that "
             "is wrong, convert it with iconv -f ENCODING -t UTF-8");
  return WithUnixLineEnds(text);
}

}  // namespace

absl::StatusOr<std::string> DecodeText(absl::string_view name,
                                       absl::string_view bytes,
                                       const OnWarning& on_warning) {
  if (const auto kind = DescribeIfNotText(bytes))
    return absl::InvalidArgumentError(absl::StrCat(name, " is ", *kind));
  for (const WideEncoding& encoding : kWideEncodings) {
    if (!absl::ConsumePrefix(&bytes, encoding.byte_order_mark)) continue;
    std::string text;
    if (Convert(encoding.name, bytes, text)) return WithUnixLineEnds(text);
    return absl::InvalidArgumentError(
        absl::StrCat(PlaceAfter(name, text), "not valid ", encoding.name,
                     "; save the file again, as UTF-8"));
  }
  absl::ConsumePrefix(&bytes, "\xef\xbb\xbf");
  if (absl::StrContains(bytes, '\0')) return ExplainZeros(name, bytes);
  const size_t valid = ValidUtf8Length(bytes);
  if (valid == bytes.size()) return WithUnixLineEnds(bytes);
  return GuessEncoding(name, bytes, valid, on_warning);
}

bool IsStandardInput(absl::string_view path) {
  return InheritedDescriptor(path) == STDIN_FILENO;
}

absl::StatusOr<bool> ReadSome(int fd, absl::string_view name,
                              std::string& bytes) {
  std::array<char, 65536> buffer;
  ssize_t size = 0;
  while ((size = read(fd, buffer.data(), buffer.size())) < 0) {
    pollfd input = {.fd = fd, .events = POLLIN};
    if (errno == EINTR) continue;
    if (errno != EAGAIN || TEMP_FAILURE_RETRY(poll(&input, 1, -1)) < 0)
      return absl::ErrnoToStatus(errno, absl::StrCat("cannot read ", name));
  }
  if (bytes.size() + size > kMaxTextFileBytes) {
    return absl::InvalidArgumentError(
        absl::StrCat(name, " is larger than the limit for a text file, ",
                     kMaxTextFileBytes >> 20, " MiB"));
  }
  bytes.append(buffer.data(), size);
  return size > 0;
}

absl::StatusOr<std::string> ReadTextFile(const std::string& path,
                                         const OnWarning& on_warning) {
  const std::string name = IsStandardInput(path) ? "standard input" : path;
  const std::optional<int> inherited = InheritedDescriptor(path);
  const FileDescriptor file(inherited
                                ? fcntl(*inherited, F_DUPFD_CLOEXEC, 0)
                                : open(path.c_str(), O_RDONLY | O_CLOEXEC));
  if (!file.valid())
    return absl::ErrnoToStatus(errno, absl::StrCat("cannot open ", name));
  std::string bytes;
  for (bool more = true; more;) {
    PSA_ASSIGN_OR_RETURN(more, ReadSome(file.get(), name, bytes));
  }
  return DecodeText(name, bytes, on_warning);
}

}  // namespace psa
