#include "scheduler/batcher.h"

#include <map>
#include <random>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_join.h"
#include "base/testing.h"

namespace psa {
namespace {

using ::testing::ElementsAre;

// A token takes one byte of the pool.
v1::WorkerHello Hello(int pool_bytes = 100'000, int max_sequences = 4) {
  v1::WorkerHello hello;
  hello.set_max_context(4096);
  hello.set_max_step_tokens(100);
  hello.set_max_sequences(max_sequences);
  hello.set_pool_bytes(pool_bytes);
  hello.set_bytes_per_sequence(10);
  hello.set_bytes_per_token(1);
  return hello;
}

Job NewJob(int prompt_tokens, int max_tokens, int32_t token = 1) {
  return {.tokens = std::vector(prompt_tokens, token),
          .max_length = prompt_tokens + max_tokens};
}

// Stands in for a model: the next token depends on every token so far.
int32_t NextToken(const std::vector<int32_t>& tokens) {
  uint32_t hash = 0;
  for (const int32_t token : tokens) hash = hash * 31 + token;
  return static_cast<int32_t>(hash % 50'000);
}

// Runs plans as a worker does, and fails the test on one that breaks its
// limits.
class FakeWorker {
 public:
  explicit FakeWorker(v1::WorkerHello hello) : hello_(std::move(hello)) {}

  v1::StepResult Run(const v1::StepPlan& plan) {
    for (const uint64_t id : plan.releases()) EXPECT_EQ(fed_.erase(id), 1U);
    for (const v1::SequenceStart& start : plan.starts()) {
      EXPECT_TRUE(fed_.try_emplace(start.sequence()).second);
    }
    v1::StepResult result;
    result.set_step(plan.step());
    uint32_t step_tokens = 0;
    for (const v1::SequenceInput& input : plan.inputs()) {
      std::vector<int32_t>& fed = fed_.at(input.sequence());
      if (input.tokens().empty()) fed.push_back(NextToken(fed));
      fed.insert(fed.end(), input.tokens().begin(), input.tokens().end());
      step_tokens += std::max(1, input.tokens_size());
      v1::SequenceOutput& output = *result.add_outputs();
      output.set_sequence(input.sequence());
      if (input.sample()) output.mutable_sampled()->set_token(NextToken(fed));
    }
    uint64_t bytes = 0;
    for (const auto& [id, fed] : fed_) {
      bytes += hello_.bytes_per_sequence() + fed.size();
    }
    EXPECT_LE(bytes, hello_.pool_bytes());
    EXPECT_LE(step_tokens, hello_.max_step_tokens());
    EXPECT_LE(fed_.size(), hello_.max_sequences());
    return result;
  }

  bool idle() const { return fed_.empty(); }

 private:
  v1::WorkerHello hello_;
  std::map<uint64_t, std::vector<int32_t>> fed_;
};

class BatcherTest : public ::testing::Test {
 protected:
  void Start(const v1::WorkerHello& hello, BatcherOptions options = {}) {
    batcher_ = *Batcher::Create(hello, options);
    worker_.emplace(hello);
  }

  // Sends the next plan, and describes it: "-1" releases sequence 1, "1:40"
  // prefills 40 of its tokens, and "1" decodes it.
  std::string Send() {
    std::optional<Batcher::Plan> plan = batcher_->NextPlan();
    if (!plan) return "none";
    std::vector<std::string> words;
    for (const uint64_t id : plan->step.releases()) {
      words.push_back(absl::StrCat("-", id));
    }
    for (const v1::SequenceInput& input : plan->step.inputs()) {
      words.push_back(absl::StrCat(input.sequence()));
      if (input.tokens().empty()) continue;
      absl::StrAppend(&words.back(), ":", input.tokens_size());
    }
    results_.push_back(worker_->Run(plan->step));
    return absl::StrJoin(words, " ");
  }

  // Completes the oldest plan in flight.
  void Receive() {
    PSA_ASSERT_OK_AND_ASSIGN(const auto outcomes,
                             batcher_->Complete(results_.front()));
    for (const Batcher::Outcome& outcome : outcomes) {
      if (!outcome.output->has_sampled()) continue;
      replies_[outcome.request].push_back(outcome.output->sampled().token());
    }
    results_.pop_front();
  }

  std::vector<std::string> Steps(int count) {
    std::vector<std::string> steps;
    for (int i = 0; i < count; ++i) {
      steps.push_back(Send());
      if (!results_.empty()) Receive();
    }
    return steps;
  }

  std::optional<Batcher> batcher_;
  std::optional<FakeWorker> worker_;
  std::deque<v1::StepResult> results_;
  std::map<RequestId, std::vector<int32_t>> replies_;
};

TEST_F(BatcherTest, PrefillsInOrderAndInSmallChunksBesideDecodes) {
  Start(Hello(), {.prefill_chunk = 8});
  PSA_ASSERT_OK(batcher_->Add(1, NewJob(130, 3)));
  PSA_ASSERT_OK(batcher_->Add(2, NewJob(200, 1)));
  EXPECT_THAT(Steps(7), ElementsAre("1:100", "1:30 2:70", "1 2:8", "1 2:8",
                                    "2:100", "2:14", "none"));
  EXPECT_EQ(replies_[1].size(), 3U);
  EXPECT_EQ(replies_[2].size(), 1U);
}

TEST_F(BatcherTest, SendsOnePlanAheadOfADecodeAndNoneAheadOfAPrefill) {
  Start(Hello());
  PSA_ASSERT_OK(batcher_->Add(1, NewJob(5, 10)));
  EXPECT_EQ(Send(), "1:5");
  EXPECT_EQ(Send(), "none");
  Receive();
  EXPECT_EQ(Send(), "1");
  EXPECT_EQ(Send(), "1");
  EXPECT_EQ(Send(), "none");

  batcher_->Remove(1);
  Receive();
  EXPECT_EQ(Send(), "-1");
  Receive();
  EXPECT_EQ(replies_[1].size(), 1U);
}

TEST_F(BatcherTest, BoundsOnlyTheRequestsThatWait) {
  Start(Hello(1000, /*max_sequences=*/2), {.max_queue = 1});
  for (RequestId id : {1, 2, 3}) PSA_ASSERT_OK(batcher_->Add(id, NewJob(1, 1)));
  EXPECT_THAT(batcher_->Add(4, NewJob(1, 1)),
              FailsWith(absl::StatusCode::kResourceExhausted, "queue is full"));
  batcher_->Remove(3);
  PSA_ASSERT_OK(batcher_->Add(4, NewJob(1, 1)));
}

TEST_F(BatcherTest, ASmallRequestDoesNotOvertakeOneThatWaitsForMemory) {
  Start(Hello(100));
  PSA_ASSERT_OK(batcher_->Add(1, NewJob(40, 1)));
  PSA_ASSERT_OK(batcher_->Add(2, NewJob(50, 1)));
  PSA_ASSERT_OK(batcher_->Add(3, NewJob(2, 1)));
  EXPECT_THAT(Steps(2), ElementsAre("1:40", "none"));
  batcher_->Remove(1);
  EXPECT_THAT(Steps(1), ElementsAre("-1 2:50 3:2"));
}

TEST_F(BatcherTest, TheNewestGivesWayWhenRepliesOutgrowThePool) {
  Start(Hello(1100));
  PSA_ASSERT_OK(batcher_->Add(1, NewJob(1, 600)));
  PSA_ASSERT_OK(batcher_->Add(2, NewJob(1, 600)));
  // Two sequences of 540 tokens fill the pool.
  EXPECT_EQ(Steps(540).back(), "1 2");
  EXPECT_EQ(Steps(1).back(), "-2 1");
  EXPECT_EQ(Steps(60).back(), "none");
  batcher_->Remove(1);
  EXPECT_EQ(Steps(1).back(), "-1 3:100");
  Steps(100);
  EXPECT_EQ(replies_[2], replies_[1]);
}

TEST_F(BatcherTest, ThePoolLimitsTheContext) {
  Start(Hello(110));
  EXPECT_EQ(batcher_->max_context(), 100);
  EXPECT_THAT(Batcher::Create(Hello(5), {}),
              FailsWith(absl::StatusCode::kFailedPrecondition, "5 bytes"));
}

TEST_F(BatcherTest, RefusesAResultThatDoesNotAnswerItsPlan) {
  Start(Hello());
  EXPECT_FALSE(batcher_->Complete({}).ok());
  PSA_ASSERT_OK(batcher_->Add(1, NewJob(5, 10)));
  Send();
  results_.front().mutable_outputs(0)->clear_sampled();
  EXPECT_FALSE(batcher_->Complete(results_.front()).ok());
}

TEST_F(BatcherTest, RandomTrafficGetsTheRightTokensAndLeavesNothing) {
  std::mt19937 random(1);
  Start(Hello(1800));
  std::map<RequestId, Job> jobs;
  constexpr RequestId kRequests = 60;
  RequestId added = 0;
  int finished = 0;
  while (added < kRequests || !jobs.empty() || !results_.empty() ||
         !worker_->idle()) {
    const uint32_t dice = random() % 2000;
    if (dice < 8 && added < kRequests) {
      ++added;
      jobs[added] = NewJob(1 + random() % 200, 1 + random() % 1200, added);
      PSA_ASSERT_OK(batcher_->Add(added, jobs[added]));
    } else if (dice == 8 && !jobs.empty() && random() % 2 == 0) {
      const auto cancelled = std::next(jobs.begin(), random() % jobs.size());
      batcher_->Remove(cancelled->first);
      jobs.erase(cancelled);
    } else if (dice % 2 == 0 || results_.empty()) {
      Send();
    } else {
      Receive();
    }
    finished += std::erase_if(jobs, [&](const auto& entry) {
      const auto& [id, job] = entry;
      if (std::ssize(job.tokens) + std::ssize(replies_[id]) < job.max_length) {
        return false;
      }
      std::vector<int32_t> log = job.tokens;
      for (const int32_t token : replies_[id]) {
        EXPECT_EQ(token, NextToken(log)) << "request " << id;
        log.push_back(token);
      }
      batcher_->Remove(id);
      return true;
    });
  }
  EXPECT_GT(finished, 30);
}

}  // namespace
}  // namespace psa
