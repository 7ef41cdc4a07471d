#ifndef PSA_CLI_FLAGS_STORE_FLAGS_H_
#define PSA_CLI_FLAGS_STORE_FLAGS_H_

#include "absl/status/statusor.h"
#include "cli/flags/command.h"
#include "kvstore/daemon/store_options.h"

namespace psa::cli {

// Adds --pool-size alone, for a command that keeps its pool in its own process.
void AddPoolSizeFlag(Command& command, ByteSize* size);
// Fails if `flag` is larger than any machine could have.
absl::Status CheckSize(absl::string_view flag, ByteSize size);

// The flags that size a kvstore's memory and disk.
class StoreFlags {
 public:
  void AddTo(Command& command);

  // For one pool.
  absl::StatusOr<kvstore::StoreOptions> Options() const;

 private:
  const Command* command_ = nullptr;
  kvstore::StoreOptions options_;
  ByteSize pool_size_;
  ByteSize prefix_cache_size_;
  ByteSize host_cache_size_;
  ByteSize cache_size_;
};

}  // namespace psa::cli

#endif  // PSA_CLI_FLAGS_STORE_FLAGS_H_
