#include "worker/engine/generation.h"

#include <algorithm>
#include <functional>
#include <limits>
#include <numeric>
#include <utility>

#include "base/status_macros.h"

namespace psa::worker {
namespace {

v1::StepAttention Summarize(std::span<const LayerReads> reads, int row) {
  v1::StepAttention attention;
  double estimated = 0;
  double audited = 0;
  int audited_heads = 0;
  int layers = 0;
  for (const LayerReads& layer : reads) {
    if (layer.row != row) continue;
    ++layers;
    attention.set_bytes_read(attention.bytes_read() + layer.bytes_read);
    attention.set_bytes_skipped(attention.bytes_skipped() +
                                layer.bytes_skipped);
    attention.set_dense_bytes(attention.dense_bytes() + layer.dense_bytes);
    estimated += layer.estimated_mass;
    for (const float mass : layer.true_mass) audited += mass;
    audited_heads += std::ssize(layer.true_mass);
  }
  // A model with only sliding windows drops nothing.
  attention.set_estimated_mass(layers == 0 ? 1 : estimated / layers);
  if (audited_heads > 0) attention.set_audited_mass(audited / audited_heads);
  return attention;
}

// The many light blocks would add only noise, and bytes to every step.
void AddHeaviestBlocks(std::span<const float> weights,
                       v1::StepAttention& attention) {
  constexpr size_t kReported = 32;
  std::vector<uint32_t> blocks(weights.size());
  std::iota(blocks.begin(), blocks.end(), 0);
  const size_t count = std::min(kReported, blocks.size());
  std::ranges::partial_sort(blocks, blocks.begin() + count, std::greater(),
                            [&](uint32_t block) { return weights[block]; });
  for (const uint32_t block : std::span(blocks).first(count)) {
    v1::BlockWeight& heavy = *attention.add_heaviest_blocks();
    heavy.set_block(block);
    heavy.set_weight(weights[block]);
  }
}

void WriteLogprobs(
    std::span<const float> logits, int32_t token, int count,
    v1::TokenLogprob& chosen,
    google::protobuf::RepeatedPtrField<v1::TokenLogprob>& alternatives) {
  const Logprobs logprobs(logits);
  chosen = logprobs.Of(token);
  for (const v1::TokenLogprob& other : logprobs.Top(count))
    *alternatives.Add() = other;
}

}  // namespace

Generation::Generation(v1::SequenceStart start,
                       std::unique_ptr<grammar::Matcher> matcher,
                       std::unique_ptr<Drafter> drafter)
    : start_(std::move(start)),
      sampler_(start_.sampling()),
      matcher_(std::move(matcher)),
      drafter_(std::move(drafter)) {
  // The matcher has what it needs of the grammar, which may be large.
  start_.clear_grammar();
}

bool Generation::scores_prompt() const {
  return start_.score_prompt() &&
         std::cmp_equal(start_.tokens_size(), start_.prompt_tokens());
}

int Generation::top_logits() const {
  const bool needs_all =
      matcher_ || start_.has_top_logprobs() || start_.min_tokens() > 0;
  return needs_all ? 0 : sampler_.logits_needed();
}

bool Generation::WantsHiddenStates(int rows) const {
  const int window = drafter_ ? drafter_->hidden_state_window() : 0;
  return window > 0 && length_ + rows > start_.tokens_size() - window;
}

void Generation::Observe(std::span<const int32_t> tokens) {
  for (const int32_t token : tokens) {
    const bool in_reply =
        std::cmp_greater_equal(length_++, start_.prompt_tokens());
    sampler_.Observe(token, in_reply);
    if (in_reply && matcher_) matcher_->Accept(token);
    if (drafter_) drafter_->Append({&token, 1}, in_reply);
  }
}

void Generation::Score(int position, std::span<const float> logits,
                       v1::SequenceOutput& output) const {
  if (position >= start_.tokens_size()) return;
  const int32_t token = start_.tokens(position);
  v1::PromptLogprob& scored = *output.add_prompt_logprobs();
  scored.set_position(position);
  scored.mutable_token()->set_token(token);
  scored.mutable_token()->set_logprob(std::numeric_limits<float>::quiet_NaN());
  if (token < 0 || token >= std::ssize(logits)) return;
  WriteLogprobs(logits, token, start_.top_logprobs(), *scored.mutable_token(),
                *scored.mutable_alternatives());
}

absl::StatusOr<std::span<const int32_t>> Generation::BeginDecode() {
  if (!last_sampled_)
    return absl::FailedPreconditionError("there is no sampled token to decode");
  decode_tokens_ = {*last_sampled_};
  Observe(decode_tokens_);
  return decode_tokens_;
}

std::span<const int32_t> Generation::AddDraft(const DraftTerms& terms) {
  if (drafter_) {
    for (const int32_t token : drafter_->Propose(terms).tokens)
      decode_tokens_.push_back(token);
  }
  return decode_tokens_;
}

absl::Status Generation::Finish(const StepInput& input,
                                const StepOutput& result,
                                v1::SequenceOutput& output, int& kept) {
  PSA_RETURN_IF_ERROR(SampleRows(input, result, output, kept));
  if (input.wants_hidden_states) {
    const size_t width = result.hidden_states.size() / input.tokens.size();
    drafter_->AppendHiddenStates(
        std::span(result.hidden_states).first(kept * width));
  }
  return absl::OkStatus();
}

absl::Status Generation::SampleRows(const StepInput& input,
                                    const StepOutput& result,
                                    v1::SequenceOutput& output, int& kept) {
  const int rows = std::ssize(input.tokens);
  last_sampled_.reset();
  if (!input.decode) {
    kept = rows;
    Observe(input.tokens);
    output.set_prefill_pairs(result.prefill.pairs);
    output.set_dense_prefill_pairs(result.prefill.dense_pairs);
    return input.logit_rows > 0 ? Sample(result.logits, output)
                                : absl::OkStatus();
  }
  output.set_drafted_tokens(rows - 1);
  const size_t width = result.logits.size() / rows;
  for (int row = 0;; ++row) {
    kept = row + 1;
    v1::SequenceOutput& of_row = row == 0 ? output : *output.add_following();
    *of_row.mutable_attention() = Summarize(result.reads, row);
    if (input.logit_rows == 0) return absl::OkStatus();
    PSA_RETURN_IF_ERROR(
        Sample(result.logits.subspan(row * width, width), of_row));
    if (input.weighs_blocks) {
      const std::span<const float> weights = result.block_weights[row];
      const size_t in_prompt = start_.prompt_tokens() / kPrefixTokens;
      AddHeaviestBlocks(weights.first(std::min(weights.size(), in_prompt)),
                        *of_row.mutable_attention());
    }
    if (kept == rows || input.tokens[kept] != last_sampled_)
      return absl::OkStatus();
    of_row.set_matched_draft(true);
    Observe(input.tokens.subspan(kept, 1));
  }
}

absl::Status Generation::Sample(std::span<float> logits,
                                v1::SequenceOutput& output) {
  PSA_RETURN_IF_ERROR(CheckFinite(logits));
  std::span<const int32_t> banned;
  if (length_ - int64_t{start_.prompt_tokens()} < start_.min_tokens())
    banned = std::span(start_.end_tokens().data(), start_.end_tokens().size());
  std::span<const uint32_t> allowed;
  if (matcher_) {
    PSA_ASSIGN_OR_RETURN(allowed, matcher_->NextTokens());
  }
  const int32_t token = sampler_.Sample(logits, length_, banned, allowed);
  last_sampled_ = token;
  output.mutable_sampled()->set_token(token);
  if (start_.has_top_logprobs()) {
    WriteLogprobs(logits, token, start_.top_logprobs(),
                  *output.mutable_sampled(), *output.mutable_alternatives());
  }
  return absl::OkStatus();
}

}  // namespace psa::worker
