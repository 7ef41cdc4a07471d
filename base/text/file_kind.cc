#include "base/text/file_kind.h"

#include "absl/strings/match.h"

namespace psa {
namespace {

struct Kind {
  size_t offset;
  absl::string_view magic;
  absl::string_view description;
};

constexpr char kImage[] = "an image; only text can be read";
constexpr char kModel[] = "a model; give it as --model";

constexpr Kind kKinds[] = {
    {0, "%PDF-", "a PDF; extract its text first, as with pdftotext"},
    {0, "PK\x03\x04",
     "a ZIP archive, or a document such as .docx, .xlsx or .epub; unpack it, "
     "or save it as plain text"},
    {0, "\xd0\xcf\x11\xe0",
     "an Office document such as .doc or .xls; save it as plain text"},
    {0, "\x1f\x8b", "compressed with gzip; decompress it first"},
    {0, "\x28\xb5\x2f\xfd", "compressed with zstd; decompress it first"},
    {0, "\xfd\x37zXZ", "compressed with xz; decompress it first"},
    {4, "1AY&SY", "compressed with bzip2; decompress it first"},
    {257, {"ustar\0", 6}, "a tar archive; unpack it first"},
    {257, {"ustar  \0", 8}, "a tar archive; unpack it first"},
    {0, "PAR1\x15", "a Parquet table; convert it to JSONL"},
    {0, "\x89PNG", kImage},
    {0, "\xff\xd8\xff", kImage},
    {8, "WEBPVP8", kImage},
    {0, "GGUF\x03", kModel},
    {0, "GGUF\x02", kModel},
};

}  // namespace

std::optional<absl::string_view> DescribeIfNotText(absl::string_view bytes) {
  for (const Kind& kind : kKinds) {
    if (absl::StartsWith(absl::ClippedSubstr(bytes, kind.offset), kind.magic))
      return kind.description;
  }
  return std::nullopt;
}

}  // namespace psa
