#include "scheduler/api/validation.h"

#include "base/status_macros.h"
#include "base/text/field_error.h"
#include "scheduler/limits.h"

namespace psa::scheduler {
namespace {

// The comparisons are written so that NaN fails them.
absl::Status CheckRange(absl::string_view field, double value, double least,
                        double most) {
  if (value >= least && value <= most) return absl::OkStatus();
  return FieldError(field, "must be in [", least, ", ", most, "], not ", value);
}

absl::Status CheckAboveZero(absl::string_view field, double value,
                            double most) {
  if (value > 0 && value <= most) return absl::OkStatus();
  return FieldError(field, "must be in (0, ", most, "], not ", value);
}

absl::Status ValidateAttention(const v1::AttentionOptions& options) {
  if (!v1::AttentionMode_IsValid(options.mode())) {
    return FieldError("attention.mode", "has the unknown value ",
                      static_cast<int>(options.mode()));
  }
  if (options.has_threshold()) {
    PSA_RETURN_IF_ERROR(
        CheckAboveZero("attention.threshold", options.threshold(), 1));
  }
  if (options.has_max_error()) {
    if (options.has_threshold()) {
      return FieldError("attention.max_error",
                        "replaces the threshold, so give only one of them");
    }
    PSA_RETURN_IF_ERROR(
        CheckAboveZero("attention.max_error", options.max_error(), 1));
  }
  if (!v1::PrefillMode_IsValid(options.prefill())) {
    return FieldError("attention.prefill", "has the unknown value ",
                      static_cast<int>(options.prefill()));
  }
  if (options.has_prefill_threshold()) {
    PSA_RETURN_IF_ERROR(CheckAboveZero("attention.prefill_threshold",
                                       options.prefill_threshold(), 1));
  }
  if (!options.has_top_k_blocks()) return absl::OkStatus();
  return CheckRange("attention.top_k_blocks", options.top_k_blocks(), 2,
                    999'999);
}

absl::Status ValidateStop(const v1::GenerateRequest& request,
                          int vocabulary_size) {
  const auto& ids = request.stop_token_ids();
  if (ids.size() > kMaxStopTokens) {
    return FieldError("stop_token_ids", "has more than ", kMaxStopTokens,
                      " entries");
  }
  PSA_RETURN_IF_ERROR(ValidateTokens(
      "stop_token_ids", std::span(ids.data(), ids.size()), vocabulary_size));
  if (request.stop_size() > kMaxStopStrings) {
    return FieldError("stop", "has more than ", kMaxStopStrings, " strings");
  }
  for (const std::string& stop : request.stop()) {
    if (stop.empty() || stop.size() > kMaxStopBytes) {
      return FieldError("stop", "strings must have 1 to ", kMaxStopBytes,
                        " bytes, not ", stop.size());
    }
  }
  return absl::OkStatus();
}

}  // namespace

absl::Status ValidateSampling(const v1::SamplingOptions& options,
                              int vocabulary_size) {
  PSA_RETURN_IF_ERROR(CheckRange("temperature", options.temperature(), 0, 100));
  if (options.has_top_p()) {
    PSA_RETURN_IF_ERROR(CheckAboveZero("top_p", options.top_p(), 1));
  }
  PSA_RETURN_IF_ERROR(CheckRange("min_p", options.min_p(), 0, 1));
  PSA_RETURN_IF_ERROR(
      CheckRange("presence_penalty", options.presence_penalty(), -2, 2));
  PSA_RETURN_IF_ERROR(
      CheckRange("frequency_penalty", options.frequency_penalty(), -2, 2));
  if (options.has_repetition_penalty()) {
    PSA_RETURN_IF_ERROR(CheckRange("repetition_penalty",
                                   options.repetition_penalty(), 0.001, 100));
  }
  if (options.logit_bias().size() > kMaxLogitBiases) {
    return FieldError("logit_bias", "has more than ", kMaxLogitBiases,
                      " entries");
  }
  for (const auto& [token, bias] : options.logit_bias()) {
    PSA_RETURN_IF_ERROR(
        ValidateTokens("logit_bias", {&token, 1}, vocabulary_size));
    PSA_RETURN_IF_ERROR(CheckRange("logit_bias", bias, -100, 100));
  }
  return absl::OkStatus();
}

absl::Status ValidateOptions(const v1::GenerateRequest& request,
                             int vocabulary_size) {
  PSA_RETURN_IF_ERROR(ValidateSampling(request.sampling(), vocabulary_size));
  PSA_RETURN_IF_ERROR(ValidateAttention(request.attention()));
  PSA_RETURN_IF_ERROR(ValidateStop(request, vocabulary_size));
  if (request.has_max_tokens() && request.max_tokens() == 0) {
    return FieldError("max_tokens", "must be at least 1");
  }
  if (request.has_max_tokens() && request.min_tokens() > request.max_tokens()) {
    return FieldError("min_tokens", "is more than `max_tokens`, which is ",
                      request.max_tokens());
  }
  if (!v1::Speculation_IsValid(request.speculate()))
    return FieldError("speculate", "must be auto or off");
  if (request.echo() && request.has_chat())
    return FieldError("echo", "is not supported in a chat");
  if (request.cache_salt().size() > kMaxSaltBytes) {
    return FieldError("cache_salt", "has more than ", kMaxSaltBytes, " bytes");
  }
  return CheckRange("logprobs", request.logprobs(), 0, kMaxLogprobs);
}

absl::Status ValidateTokens(absl::string_view field,
                            std::span<const int32_t> tokens,
                            int vocabulary_size) {
  for (const int32_t token : tokens) {
    if (token < 0 || token >= vocabulary_size) {
      return FieldError(field, "has the token id ", token,
                        ", outside the vocabulary of ", vocabulary_size);
    }
  }
  return absl::OkStatus();
}

}  // namespace psa::scheduler
