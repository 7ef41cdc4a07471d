#ifndef PSA_MODEL_TOKENIZER_H_
#define PSA_MODEL_TOKENIZER_H_

#include <cstddef>
#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "absl/strings/string_view.h"

namespace psa::model {

// The bytes of a text from `begin` up to, but not including, `end`.
struct ByteRange {
  size_t begin = 0;
  size_t end = 0;
};

struct EncodeOptions {
  // Puts the model's BOS first if the model wants one and the text does not
  // already begin with it.
  bool add_bos = true;
  // Whether the spelling of a control token, such as <|im_end|>, is that token.
  bool parse_control = true;
  // Parts of the text, in order, that can be no part of a control token.
  std::span<const ByteRange> plain_ranges;
};

// Turns text into token ids and back. Thread-safe.
class Tokenizer {
 public:
  virtual ~Tokenizer() = default;

  // Fails on text that is not UTF-8.
  virtual absl::StatusOr<std::vector<int32_t>> Encode(
      absl::string_view text, const EncodeOptions& options) const = 0;

  // The bytes that `token` adds to a text, which may be part of a character. A
  // control token gives its spelling, and an id past the vocabulary nothing.
  virtual absl::string_view Piece(int32_t token) const = 0;

  // The inverse of Encode: joins the pieces, less the space that some
  // tokenizers put before a text. The result may not be whole UTF-8.
  virtual std::string Decode(std::span<const int32_t> tokens) const = 0;

  // Control tokens frame a conversation and are no part of a reply's text.
  virtual bool IsControl(int32_t token) const = 0;
  // True for every end-of-text and end-of-turn token.
  virtual bool EndsGeneration(int32_t token) const = 0;

  virtual std::optional<int32_t> bos() const = 0;
  virtual std::optional<int32_t> eos() const = 0;
};

}  // namespace psa::model

#endif  // PSA_MODEL_TOKENIZER_H_
