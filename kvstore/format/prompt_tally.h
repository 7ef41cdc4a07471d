#ifndef PSA_KVSTORE_FORMAT_PROMPT_TALLY_H_
#define PSA_KVSTORE_FORMAT_PROMPT_TALLY_H_

#include <cstdint>
#include <map>

#include "kvstore/format/stripe.h"
#include "psa/v1/cache.pb.h"

namespace psa::kvstore {

// Sums up cached stripes by the prompt that made them.
class PromptTally {
 public:
  // Starts from the prompts that `report` lists.
  explicit PromptTally(const v1::CacheReport& report = {});

  // Returns the prompt's row, which now covers the stripe's tokens.
  v1::CachedPrompt& Add(const StripeName& name);

  // Replaces the prompts that `report` lists.
  void WriteTo(v1::CacheReport& report) const;

 private:
  std::map<uint64_t, v1::CachedPrompt> prompts_;
};

// Whether `command` names the prompt.
bool Covers(const v1::CacheCommand::Evict& command, uint64_t prompt);

}  // namespace psa::kvstore

#endif  // PSA_KVSTORE_FORMAT_PROMPT_TALLY_H_
