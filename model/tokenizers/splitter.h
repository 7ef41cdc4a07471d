#ifndef PSA_MODEL_TOKENIZERS_SPLITTER_H_
#define PSA_MODEL_TOKENIZERS_SPLITTER_H_

#include <memory>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "absl/strings/string_view.h"

struct pcre2_real_code_8;

namespace psa::model {

// Cuts text at both ends of every match of a regular expression. Thread-safe.
class Splitter {
 public:
  // `pattern` is as tokenizer.json would have it.
  static absl::StatusOr<Splitter> Compile(absl::string_view pattern);

  // Returns the parts of `texts`, which must be valid UTF-8. None is empty.
  absl::StatusOr<std::vector<absl::string_view>> Split(
      const std::vector<absl::string_view>& texts) const;

 private:
  std::shared_ptr<const pcre2_real_code_8> code_;
};

}  // namespace psa::model

#endif  // PSA_MODEL_TOKENIZERS_SPLITTER_H_
