#ifndef PSA_BASE_TEXT_CHOICES_H_
#define PSA_BASE_TEXT_CHOICES_H_

#include <iterator>
#include <string>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_join.h"

namespace psa {

// "a, b or c", of two or more names.
template <typename Names>
std::string JoinChoices(const Names& names) {
  const auto last = std::prev(std::end(names));
  return absl::StrCat(absl::StrJoin(std::begin(names), last, ", "), " or ",
                      *last);
}

}  // namespace psa

#endif  // PSA_BASE_TEXT_CHOICES_H_
