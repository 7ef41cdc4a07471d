#ifndef PSA_CLI_FLAGS_REQUEST_ATTENTION_FLAGS_H_
#define PSA_CLI_FLAGS_REQUEST_ATTENTION_FLAGS_H_

#include <optional>
#include <string>

#include "absl/status/statusor.h"
#include "cli/flags/command.h"
#include "psa/v1/decoding.pb.h"

namespace psa::cli {

// How a client's requests attend. What is not given is left to the server.
class RequestAttentionFlags {
 public:
  // Adds --attention, --threshold and --top-k-blocks.
  void AddTo(Command& command);

  absl::StatusOr<v1::AttentionOptions> Options() const;

 private:
  std::string mode_;
  std::optional<double> threshold_;
  std::optional<int> top_k_blocks_;
};

}  // namespace psa::cli

#endif  // PSA_CLI_FLAGS_REQUEST_ATTENTION_FLAGS_H_
