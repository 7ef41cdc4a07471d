// From the attention options on the wire to the settings that they mean. The
// scheduler and the worker both resolve a request here, so they agree.

#ifndef PSA_PROTO_ATTENTION_OPTIONS_H_
#define PSA_PROTO_ATTENTION_OPTIONS_H_

#include "base/attention_settings.h"
#include "psa/v1/worker.pb.h"

namespace psa {

// What a request with `options` gets from a worker with `defaults`.
AttentionSettings ResolveAttention(const v1::AttentionOptions& options,
                                   AttentionSettings defaults);

// A worker's defaults as its hello states them, and back.
v1::AttentionDefaults DescribeDefaults(const AttentionSettings& defaults);
AttentionSettings DefaultsOf(const v1::WorkerHello& worker);

}  // namespace psa

#endif  // PSA_PROTO_ATTENTION_OPTIONS_H_
