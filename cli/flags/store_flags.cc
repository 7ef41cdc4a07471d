#include "cli/flags/store_flags.h"

#include "absl/strings/str_cat.h"
#include "base/status_macros.h"

namespace psa::cli {

void AddPoolSizeFlag(Command& command, ByteSize* size) {
  command.AddFlag("pool-size", size,
                  "A worker's memory for the KV cache, such as 2GiB; by "
                  "default most of what is free");
}

absl::Status CheckSize(absl::string_view flag, ByteSize size) {
  constexpr int64_t kLargest = int64_t{1} << 50;
  if (size.bytes >= 0 && size.bytes <= kLargest) return absl::OkStatus();
  return absl::InvalidArgumentError(absl::StrCat(flag, " is too large"));
}

void StoreFlags::AddTo(Command& command) {
  command_ = &command;
  AddPoolSizeFlag(command, &pool_size_);
  command.AddFlag(
      "prefix-cache-size", &prefix_cache_size_,
      "How far prompts that are only cached may grow a pool in RAM; by default "
      "all of a given --pool-size, or else an eighth of what is free");
  command.AddFlag("host-cache-size", &host_cache_size_,
                  "The RAM behind each GPU's pool; by default half of what is "
                  "free");
  command.AddPathFlag("cache-dir", &options_.cache_dir,
                      "A folder in which the KV cache outlives the server");
  command.AddFlag("cache-size", &cache_size_,
                  "The most KV on disk, or 0 for none; by default half of the "
                  "disk's room, up to 64GiB");
  command.AddPathFlag(
      "spill-dir", &options_.spill_dir,
      "Where a full pool spills without --cache-dir; by default "
      "$TMPDIR or /var/tmp");
}

absl::StatusOr<kvstore::StoreOptions> StoreFlags::Options() const {
  for (const auto& [flag, size] :
       {std::pair("--pool-size", pool_size_),
        std::pair("--prefix-cache-size", prefix_cache_size_),
        std::pair("--host-cache-size", host_cache_size_),
        std::pair("--cache-size", cache_size_)}) {
    PSA_RETURN_IF_ERROR(CheckSize(flag, size));
  }
  kvstore::StoreOptions options = options_;
  options.pool_bytes = pool_size_.bytes;
  options.host_bytes = host_cache_size_.bytes;
  if (command_->Given("cache-size")) options.disk_bytes = cache_size_.bytes;
  if (command_->Given("prefix-cache-size"))
    options.prefix_cache_bytes = prefix_cache_size_.bytes;
  return options;
}

}  // namespace psa::cli
