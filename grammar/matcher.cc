#include "grammar/matcher.h"

#include <algorithm>
#include <chrono>
#include <exception>
#include <future>
#include <optional>
#include <string>
#include <utility>
#include <variant>
#include <vector>

#include "absl/strings/str_cat.h"
#include "base/status_macros.h"
#include "grammar/lru_cache.h"
#include "xgrammar/matcher.h"

namespace psa::grammar {
namespace {

using Loading = std::shared_future<xgrammar::CompiledGrammar>;

// What a reply's masks may take of the processor's time.
constexpr std::chrono::milliseconds kTimeAtStart{2000}, kTimePerToken{20};

// JSON allows any amount of white space, and small models pad until they are
// cut off. A bound in the grammar would make it ten times as large.
constexpr int kMaxBlankTokens = 12;

void Clear(int32_t token, std::vector<uint32_t>& mask) {
  mask[token / 32] &= ~(1U << token % 32);
}

bool Any(std::span<const uint32_t> mask) {
  return std::ranges::any_of(mask, [](uint32_t bits) { return bits != 0; });
}

std::chrono::nanoseconds ThreadTime() {
  timespec now;
  clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
  return std::chrono::seconds(now.tv_sec) +
         std::chrono::nanoseconds(now.tv_nsec);
}

class XGrammarMatcher final : public Matcher {
 public:
  XGrammarMatcher(const Vocabulary& vocabulary, Loading grammar,
                  const v1::Grammar& settings)
      : vocabulary_(vocabulary),
        grammar_(std::move(grammar)),
        mask_(xgrammar::GetBitmaskSize(vocabulary.size())),
        possible_(mask_.size(), ~0U) {
    for (const int32_t token : vocabulary.control_tokens()) {
      if (std::ranges::count(settings.tag_tokens(), token) == 0)
        Clear(token, possible_);
    }
  }

  bool loading() const override {
    return grammar_.wait_for(std::chrono::seconds(0)) !=
           std::future_status::ready;
  }

  void Accept(int32_t token) override {
    // With `ignore_eos` the reply goes on, and its text must stay valid.
    if (std::ranges::count(vocabulary_.end_tokens(), token) == 0)
      unmatched_.push_back(token);
    const bool blank =
        std::ranges::binary_search(vocabulary_.blank_tokens(), token);
    blank_run_ = blank ? blank_run_ + 1 : 0;
    time_left_ = std::min<std::chrono::nanoseconds>(time_left_ + kTimePerToken,
                                                    kTimeAtStart);
  }

  absl::StatusOr<std::span<const uint32_t>> NextTokens() override {
    const std::chrono::nanoseconds start = ThreadTime();
    // A reply that is recomputed has many tokens to catch up on.
    time_left_ += kTimePerToken * std::max<int>(unmatched_.size() - 1, 0);
    try {
      PSA_RETURN_IF_ERROR(FillMask());
    } catch (const std::exception& error) {
      return absl::InternalError(
          absl::StrCat("cannot follow the grammar: ", error.what()));
    }
    time_left_ -= ThreadTime() - start;
    if (time_left_.count() < 0) {
      return absl::InvalidArgumentError(
          absl::StrCat("the grammar takes more than ", kTimePerToken.count(),
                       " ms a token to follow; make it less ambiguous"));
    }
    for (size_t i = 0; i < mask_.size(); ++i) mask_[i] &= possible_[i];
    if (blank_run_ >= kMaxBlankTokens) EndBlankRun();
    if (Any(mask_)) return mask_;
    return absl::InvalidArgumentError(
        "the grammar allows none of the model's tokens next");
  }

 private:
  absl::Status FillMask() {
    if (!matcher_) matcher_.emplace(grammar_.get());
    for (const int32_t token : std::exchange(unmatched_, {})) {
      if (!matcher_->AcceptToken(token))
        return absl::InternalError("the reply has left its grammar");
    }
    int64_t words = std::ssize(mask_);
    DLTensor tensor = {.data = mask_.data(),
                       .device = {kDLCPU, 0},
                       .ndim = 1,
                       .dtype = xgrammar::GetBitmaskDLType(),
                       .shape = &words};
    matcher_->FillNextTokenBitmask(&tensor);
    return absl::OkStatus();
  }

  // Unless the grammar demands that it goes on.
  void EndBlankRun() {
    std::vector<uint32_t> rest = mask_;
    for (const int32_t token : vocabulary_.blank_tokens()) Clear(token, rest);
    if (Any(rest)) mask_ = std::move(rest);
  }

  const Vocabulary& vocabulary_;
  const Loading grammar_;
  std::optional<xgrammar::GrammarMatcher> matcher_;
  std::vector<int32_t> unmatched_;
  std::vector<uint32_t> mask_;
  // All but the control tokens that would add nothing to the reply's text.
  std::vector<uint32_t> possible_;
  int blank_run_ = 0;
  std::chrono::nanoseconds time_left_ = kTimeAtStart;
};

class Factory final : public MatcherFactory {
 public:
  explicit Factory(const Vocabulary& vocabulary) : vocabulary_(vocabulary) {}

  std::unique_ptr<Matcher> NewMatcher(const v1::Grammar& grammar) override {
    const Loading* loading = cache_.Find(grammar.key());
    if (loading == nullptr) {
      loading = cache_.Add(grammar.key(), Load(grammar.serialized()),
                           grammar.serialized().size());
    }
    return std::make_unique<XGrammarMatcher>(vocabulary_, *loading, grammar);
  }

 private:
  Loading Load(std::string serialized) const {
    return std::async(
        std::launch::async,
        [&vocabulary = vocabulary_, text = std::move(serialized)]() mutable {
          auto read = xgrammar::CompiledGrammar::DeserializeJSON(
              std::exchange(text, ""), vocabulary.info());
          if (const auto* error =
                  std::get_if<xgrammar::SerializationError>(&read))
            std::visit([](const auto& cause) { throw cause; }, *error);
          return std::get<xgrammar::CompiledGrammar>(std::move(read));
        });
  }

  const Vocabulary& vocabulary_;
  LruCache<Loading> cache_;
};

}  // namespace

std::unique_ptr<MatcherFactory> MatcherFactory::Create(
    const Vocabulary& vocabulary) {
  return std::make_unique<Factory>(vocabulary);
}

}  // namespace psa::grammar
