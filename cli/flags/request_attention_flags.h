#ifndef PSA_CLI_FLAGS_REQUEST_ATTENTION_FLAGS_H_
#define PSA_CLI_FLAGS_REQUEST_ATTENTION_FLAGS_H_

#include "absl/status/statusor.h"
#include "cli/flags/command.h"
#include "psa/v1/decoding.pb.h"

namespace psa::cli {

// Adds the flags that a request's AttentionOptions stand for, to a command that
// has no engine flags.
void AddRequestAttentionFlags(Command& command);

// What those flags say. What is not given is left to the server, which also
// checks the values.
absl::StatusOr<v1::AttentionOptions> GivenAttention(const Command& command);

}  // namespace psa::cli

#endif  // PSA_CLI_FLAGS_REQUEST_ATTENTION_FLAGS_H_
