#include "bench/speed/stream_texts.h"

#include <algorithm>
#include <deque>

#include "absl/strings/str_format.h"
#include "base/status_macros.h"

namespace psa::bench {

absl::StatusOr<std::vector<std::vector<int32_t>>> MakeStreamTexts(
    const std::vector<Dataset>& datasets, const model::Tokenizer& tokenizer,
    int streams, int length) {
  using Tokens = std::vector<int32_t>;
  std::deque<const Case*> unread;
  for (const Dataset& dataset : datasets) {
    for (const Case& item : dataset.cases) unread.push_back(&item);
  }
  PSA_ASSIGN_OR_RETURN(const Tokens bos, tokenizer.Encode("", {}));
  std::vector<Tokens> texts(streams, bos);
  // What was left of long documents, for when the documents run out.
  std::deque<int32_t> spare;
  int64_t found = 0;
  for (Tokens& text : texts) {
    while (std::ssize(text) < length && !unread.empty()) {
      PSA_ASSIGN_OR_RETURN(
          const Tokens document,
          tokenizer.Encode(unread.front()->document,
                           {.add_bos = false, .parse_control = false}));
      unread.pop_front();
      found += document.size();
      const auto end =
          document.begin() + std::min(document.size(), length - text.size());
      text.insert(text.end(), document.begin(), end);
      spare.insert(spare.end(), end, document.end());
    }
    for (; std::ssize(text) < length; spare.pop_front()) {
      if (spare.empty()) {
        return absl::InvalidArgumentError(absl::StrFormat(
            "the data has %d tokens, too few for %d streams of %d; give more "
            "with --data",
            found, streams, length));
      }
      text.push_back(spare.front());
    }
  }
  return texts;
}

}  // namespace psa::bench
