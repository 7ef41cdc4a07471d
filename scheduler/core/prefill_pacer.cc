#include "scheduler/core/prefill_pacer.h"

#include <algorithm>
#include <limits>
#include <tuple>

#include "base/prefix_hash.h"

namespace psa::scheduler {
namespace {

// With no stream waiting, a step may take this many times PrefillPace::seconds.
constexpr int kIdleFactor = 5;
// And on a slow model, as long as this many tokens at a prompt's start, unless
// the worker asks for more. Shorter steps would spend much of their time on
// reading the weights.
constexpr int kEfficientTokens = 128;
constexpr int kMostOvertakenSteps = 2;

}  // namespace

PrefillPacer::PrefillPacer(PrefillPace pace, int64_t max_step_tokens,
                           int64_t efficient_step_tokens)
    : pace_(pace),
      max_step_tokens_(max_step_tokens),
      efficient_tokens_(std::max<int64_t>(
          kEfficientTokens, std::min(efficient_step_tokens, max_step_tokens))) {
}

void PrefillPacer::Reorder(std::vector<Sequence*>& prompts) {
  const auto work_left = [this](const Sequence* sequence) {
    return cost_.Seconds(
        {sequence->progress.computed_tokens, sequence->length()});
  };
  // Below a half, overtaking shortens the two's mean wait.
  const Sequence* const oldest = prompts.front();
  const double bound = work_left(oldest) / 2;
  const bool ends_soon =
      oldest->length() - oldest->progress.computed_tokens <= kPrefixTokens;
  if (!ends_soon && overtaken_steps_ < kMostOvertakenSteps) {
    std::ranges::sort(prompts, {}, [&](const Sequence* sequence) {
      return std::tuple(std::min(work_left(sequence), bound),
                        sequence != oldest, sequence->id);
    });
  }
  overtaken_steps_ = prompts.front() == oldest ? 0 : overtaken_steps_ + 1;
}

PrefillPacer::Budget PrefillPacer::BudgetBeside(int decodes) const {
  const int64_t tokens = max_step_tokens_ - decodes;
  if (decodes == 0) {
    return {tokens, std::max(kIdleFactor * pace_.seconds,
                             cost_.Seconds({0, efficient_tokens_}))};
  }
  if (pace_.chunk == 0 && cost_.known()) return {tokens, pace_.seconds};
  return {
      std::min<int64_t>(tokens, pace_.chunk > 0 ? pace_.chunk : kPrefixTokens),
      std::numeric_limits<double>::infinity()};
}

int PrefillPacer::ChunkEnd(const Sequence& sequence, const Budget& budget,
                           bool first) const {
  const int begin = sequence.progress.computed_tokens;
  const int limit = std::min<int64_t>(begin + budget.tokens, sequence.length());
  int end = cost_.EndWithin(begin, limit, budget.seconds);
  if (first) end = std::min(limit, std::max(end, begin + kPrefixTokens));
  // Tokens see an unfinished block at 16 bits and a sealed one at the KV type,
  // and progressive prefill plans for whole blocks. So a chunk that ended
  // inside a block would change the blocks that are shared.
  if (end == sequence.length()) return end;
  const int whole = end - end % kPrefixTokens;
  if (whole > begin) return whole;
  return first ? end : begin;
}

std::vector<PrefillPacer::Chunk> PrefillPacer::Plan(
    std::vector<Sequence*> prompts, int decodes) {
  std::vector<Chunk> chunks;
  if (prompts.empty()) return chunks;
  Reorder(prompts);
  Budget budget = BudgetBeside(decodes);
  double spent = 0;
  for (Sequence* sequence : prompts) {
    const int begin = sequence->progress.computed_tokens;
    const int end = ChunkEnd(*sequence, budget, chunks.empty());
    if (end == begin) break;
    chunks.push_back({sequence, end});
    const double seconds = cost_.Seconds({begin, end});
    spent += seconds;
    budget.tokens -= end - begin;
    budget.seconds -= seconds;
    // The first token of a prompt that ends here waits for the rest of the
    // step.
    if (end == sequence->length())
      budget.seconds = std::min(budget.seconds, pace_.seconds - spent);
  }
  return chunks;
}

}  // namespace psa::scheduler
