#ifndef PSA_MODEL_TOKENIZERS_STRING_LIST_H_
#define PSA_MODEL_TOKENIZERS_STRING_LIST_H_

#include <cstddef>
#include <string>
#include <vector>

#include "absl/strings/string_view.h"

namespace psa::model {

// Many short strings in one buffer. Adding one invalidates views of the others.
class StringList {
 public:
  void Add(absl::string_view string) {
    bytes_.append(string.data(), string.size());
    offsets_.push_back(bytes_.size());
  }

  size_t size() const { return offsets_.size() - 1; }

  absl::string_view operator[](size_t index) const {
    return {bytes_.data() + offsets_[index],
            offsets_[index + 1] - offsets_[index]};
  }

 private:
  std::string bytes_;
  std::vector<size_t> offsets_ = {0};
};

}  // namespace psa::model

#endif  // PSA_MODEL_TOKENIZERS_STRING_LIST_H_
