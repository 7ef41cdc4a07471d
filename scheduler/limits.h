// The bounds on what clients send and hold. docs/api.md lists them.

#ifndef PSA_SCHEDULER_LIMITS_H_
#define PSA_SCHEDULER_LIMITS_H_

#include <chrono>
#include <cstddef>
#include <cstdint>

#include "base/text/json_limits.h"

namespace psa::scheduler {

// An HTTP body or a gRPC message.
inline constexpr size_t kMaxRequestBytes = size_t{16} << 20;
inline constexpr size_t kMaxHeaderBytes = size_t{32} << 10;
// All that one API holds of requests which it has not yet tokenized. Small ones
// pass regardless, so that a few large ones cannot shut the rest out.
inline constexpr size_t kMaxBytesInFlight = size_t{256} << 20;
inline constexpr size_t kSmallRequestBytes = size_t{64} << 10;
// HTTP connections, and gRPC calls that generate; each has this many.
inline constexpr int kMaxConnections = 2048;
// The other gRPC calls each hold a thread.
inline constexpr int kMaxGrpcThreads = 256;
// How long a client's connection may be idle, and how long an HTTP client may
// take to send a request or to take a write.
inline constexpr std::chrono::seconds kClientTimeout{120};
// A stream that has had no text for this long gets an empty event. Proxies and
// clients give up on a silent one.
inline constexpr std::chrono::seconds kKeepAlivePeriod{10};

inline constexpr JsonLimits kJsonLimits = {.keys_in_object = 2048,
                                           .keys = 250'000,
                                           .values = 2'000'000,
                                           .allow_nan = false};
inline constexpr int kMaxMessages = 8192;
inline constexpr int kMaxStopStrings = 64;
inline constexpr size_t kMaxStopBytes = 1024;
inline constexpr int kMaxStopTokens = 1024;
inline constexpr size_t kMaxLogitBiases = 1024;
inline constexpr int kMaxDetokenized = 1 << 20;
inline constexpr int kMaxLogprobs = 20;
// Log-probabilities of prompts in one answer, alternatives included.
inline constexpr int64_t kMaxPromptLogprobs = 1 << 19;
// `n` times the number of prompts.
inline constexpr int kMaxChoices = 128;
inline constexpr size_t kMaxSaltBytes = 1024;
inline constexpr size_t kMaxAttentionSpans = 256;
// The rest of a longer prediction is not drafted from.
inline constexpr size_t kMaxPredictionBytes = size_t{1} << 20;
// The next turn of a larger chat is not prefilled ahead.
inline constexpr size_t kMaxNextTurnBytes = size_t{2} << 20;

inline constexpr int kMaxWorkers = 256;
// How long a worker may take to connect, and then to say hello.
inline constexpr std::chrono::seconds kHelloTimeout{10};
inline constexpr size_t kMaxWorkerNameBytes = 253;
// Cache commands that wait for one worker.
inline constexpr size_t kMaxCacheCommands = 16;

// How far a client may fall behind its stream, past what the transport buffers.
inline constexpr size_t kMaxUnreadEvents = 4096;

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_LIMITS_H_
