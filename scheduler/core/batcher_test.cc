#include "scheduler/core/batcher.h"

#include <map>
#include <random>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_join.h"
#include "base/testing.h"
#include "proto/attention_options.h"
#include "scheduler/core/fake_worker.h"

namespace psa::scheduler {
namespace {

using ::testing::ElementsAre;

class BatcherTest : public ::testing::Test {
 protected:
  void Start(const v1::WorkerHello& hello, int prefill_chunk = 0) {
    batcher_ = *Batcher::Create(hello, {.chunk = prefill_chunk});
    worker_.emplace(hello);
  }

  void Add(RequestId request, const Sequence& sequence) {
    ASSERT_TRUE(batcher_->HasRoom(sequence));
    Sequence& kept = sequences_[request] = sequence;
    kept.id = request;
    batcher_->Add(kept);
  }
  void Remove(RequestId request) { batcher_->Remove(sequences_.at(request)); }

  // Sends the next plan, and describes it: "-1" releases sequence 1, "1?" looks
  // it up, "1:40" prefills 40 of its tokens, and "1" decodes it.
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
    for (const v1::SequenceStart& start : plan->step.starts())
      words.push_back(absl::StrCat(start.sequence(), "?"));
    results_.push_back(worker_->Run(plan->step));
    return absl::StrJoin(words, " ");
  }

  // Completes the oldest plan in flight.
  void Receive() {
    PSA_ASSERT_OK_AND_ASSIGN(const auto outcomes,
                             batcher_->Complete(results_.front()));
    for (const Batcher::Outcome& outcome : outcomes) {
      cached_[outcome.request] = outcome.cached_tokens;
      if (outcome.output->error_code() != 0) failed_.push_back(outcome.request);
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

  // Sends a plan, whose first sequence meets a damaged block.
  std::string SendAndDamage() {
    std::string plan = Send();
    v1::SequenceOutput& output = *results_.back().mutable_outputs(0);
    output.clear_sampled();
    output.set_error_code(static_cast<int>(absl::StatusCode::kDataLoss));
    return plan;
  }

  std::map<RequestId, Sequence> sequences_;
  std::map<RequestId, int> cached_;
  std::vector<RequestId> failed_;
  std::optional<Batcher> batcher_;
  std::optional<FakeWorker> worker_;
  std::deque<v1::StepResult> results_;
  std::map<RequestId, std::vector<int32_t>> replies_;
};

TEST_F(BatcherTest, PrefillsInOrderAndInSmallChunksBesideDecodes) {
  Start(Hello(), /*prefill_chunk=*/8);
  Add(1, NewSequence(130, 3));
  Add(2, NewSequence(200, 1, /*token=*/7));
  EXPECT_THAT(Steps(8), ElementsAre("1? 2?", "1:96", "1:34 2:64", "1 2:8",
                                    "1 2:8", "2:80", "2:40", "none"));
  EXPECT_EQ(replies_[1].size(), 3U);
  EXPECT_EQ(replies_[2].size(), 1U);
}

TEST_F(BatcherTest, DraftsNearAReplysLimitLeaveRoomForTheNextPlan) {
  Start(Speculating(Hello()));
  Add(1, NewSequence(10, 6));
  EXPECT_THAT(Steps(2), ElementsAre("1?", "1:10"));
  EXPECT_EQ(Send(), "1");
  EXPECT_EQ(Send(), "1");
}

TEST_F(BatcherTest, ChunksEndOnBlocks) {
  Start(Hello(), /*prefill_chunk=*/20);
  Sequence other = NewSequence(200, 1);
  other.settings.set_cache_salt("other");
  Add(1, NewSequence(180, 4));
  Add(2, other);
  // Only a chunk that could not reach a block's end stops short of one.
  EXPECT_THAT(Steps(9), ElementsAre("1? 2?", "1:96", "1:84", "1 2:20", "1 2:12",
                                    "1 2:20", "2:76", "2:72", "none"));
}

TEST_F(BatcherTest, AShortPromptOvertakesALongOneAndItsStepStaysShort) {
  Start(Hello());
  worker_->token_seconds = [](int) { return 0.004; };
  Add(1, NewSequence(1000, 1));
  EXPECT_THAT(Steps(2), ElementsAre("1?", "1:96"));
  Add(2, NewSequence(2, 3, /*token=*/7));
  EXPECT_THAT(Steps(5), ElementsAre("2?", "2:2", "2 1:32", "2 1:32", "1:96"));
}

TEST_F(BatcherTest, AMostlyCachedPromptCountsAsShort) {
  Start(Hello());
  Add(1, NewSequence(900, 1, /*token=*/7));
  Steps(12);
  Remove(1);
  Add(2, NewSequence(500, 1));
  Steps(2);
  Add(3, NewSequence(910, 1, /*token=*/7));
  EXPECT_THAT(Steps(2), ElementsAre("3?", "3:14 2:64"));
}

TEST_F(BatcherTest, AShortPromptDoesNotWaitForALeaderThatWaitsItself) {
  Start(Hello());
  Add(1, NewSequence(1000, 1));
  Add(2, NewSequence(1000, 1, /*token=*/7));
  Steps(2);
  Add(3, NewSequence(40, 1, /*token=*/7));
  EXPECT_THAT(Steps(2), ElementsAre("3?", "3:40 1:32"));
}

TEST_F(BatcherTest, ShortPromptsWithoutEndDoNotStarveALongOne) {
  Start(Hello());
  Add(1, NewSequence(960, 1));
  RequestId next = 2;
  for (int step = 0; step < 60 && replies_[1].empty(); ++step) {
    for (const Sequence* sequence : batcher_->sequences()) {
      if (!replies_[sequence->id].empty()) Remove(sequence->id);
    }
    if (batcher_->size() < 4) Add(next, NewSequence(90, 1, next));
    ++next;
    Steps(1);
  }
  EXPECT_THAT(replies_[1], testing::SizeIs(1));
  EXPECT_GT(replies_.size(), 10U);
}

TEST_F(BatcherTest, AStepTakesAboutTheSameTimeAtAnyDepth) {
  v1::WorkerHello hello = Hello();
  hello.set_max_step_tokens(1024);
  Start(hello);
  worker_->token_seconds = [](int depth) { return 2e-4 * (1 + depth / 400.0); };
  Add(1, NewSequence(40, 1000, /*token=*/7));
  Add(2, NewSequence(4000, 1));
  Steps(2);
  while (replies_[2].empty()) {
    const int depth = sequences_[2].progress.computed_tokens;
    Send();
    EXPECT_LT(results_.front().seconds(), 0.15) << "at " << depth;
    Receive();
  }
  // Steps of one block would be 125.
  EXPECT_LT(replies_[1].size(), 75U);
}

TEST_F(BatcherTest, ASlowModelStillTakesStepsThatPayForReadingItsWeights) {
  v1::WorkerHello hello = Hello();
  hello.set_max_step_tokens(256);
  Start(hello);
  worker_->token_seconds = [](int) { return 0.125; };
  Add(1, NewSequence(1000, 1));
  EXPECT_THAT(Steps(4), ElementsAre("1?", "1:256", "1:128", "1:128"));
}

TEST_F(BatcherTest, AWorkerWithManyExpertsGetsLongerSteps) {
  v1::WorkerHello hello = Hello();
  hello.set_max_step_tokens(256);
  hello.set_efficient_step_tokens(192);
  Start(hello);
  worker_->token_seconds = [](int) { return 0.125; };
  Add(1, NewSequence(1000, 1));
  EXPECT_THAT(Steps(3), ElementsAre("1?", "1:256", "1:192"));
}

TEST_F(BatcherTest, ALongPrefillThatWouldThrashThePoolWaitsForTheDecodes) {
  v1::WorkerHello hello = Hello(/*pool_bytes=*/200);
  hello.mutable_tiering()->set_tier_bytes(10'000);
  Start(hello, /*prefill_chunk=*/64);
  worker_->read_share = 0.1;
  Add(1, NewSequence(100, 8));
  Steps(3);
  Add(2, NewSequence(500, 1, /*token=*/7));
  EXPECT_THAT(Steps(9), ElementsAre("1 2?", "1 2:64", "1 2:64", "1 2:64", "1",
                                    "1", "2:96", "2:96", "2:96"));
}

TEST_F(BatcherTest, SendsOnePlanAheadOfADecodeAndNoneAheadOfAPrefill) {
  Start(Hello());
  Add(1, NewSequence(5, 10));
  Steps(1);
  EXPECT_EQ(Send(), "1:5");
  EXPECT_EQ(Send(), "none");
  Receive();
  EXPECT_EQ(Send(), "1");
  EXPECT_EQ(Send(), "1");
  EXPECT_EQ(Send(), "none");

  Remove(1);
  Receive();
  EXPECT_EQ(Send(), "-1");
  Receive();
  EXPECT_EQ(replies_[1].size(), 1U);
}

TEST_F(BatcherTest, NoStreamWaitsWhileTheWorkerReadsAnothersGrammar) {
  Start(Hello());
  Add(1, NewSequence(5, 10));
  Steps(2);
  Add(2, NewSequence(5, 10, /*token=*/7));
  for (const char* expected : {"1 2?", "1", "1"}) {
    EXPECT_EQ(Send(), expected);
    results_.back().add_loading_grammars(2);
    Receive();
  }
  EXPECT_THAT(Steps(2), ElementsAre("1", "1 2:5"));
}

TEST_F(BatcherTest, HasRoomWithinThePoolAndTheBatch) {
  Start(Hello(100, /*max_sequences=*/2));
  Add(1, NewSequence(40, 1));
  EXPECT_FALSE(batcher_->HasRoom(NewSequence(39, 1)));
  Add(2, NewSequence(1, 1));
  EXPECT_FALSE(batcher_->HasRoom(NewSequence(1, 1)));
}

TEST_F(BatcherTest, PrefillsOnlyWhatIsNotCached) {
  Start(Hello());
  Add(1, NewSequence(150, 1));
  EXPECT_THAT(Steps(3), ElementsAre("1?", "1:96", "1:54"));
  Remove(1);
  Add(2, NewSequence(140, 2));
  EXPECT_EQ(Send(), "-1 2?");
  // Where the prefill begins is not known yet.
  EXPECT_EQ(Send(), "none");
  Receive();
  EXPECT_THAT(Steps(2), ElementsAre("2:12", "2"));
  EXPECT_EQ(cached_[1], 0);
  EXPECT_EQ(cached_[2], 128);
  EXPECT_EQ(replies_[2], RightReply(NewSequence(140, 2)));
}

TEST_F(BatcherTest, RequestsThatArriveTogetherPrefillTheirPrefixOnce) {
  Start(Hello());
  for (const RequestId id : {1, 2, 3}) Add(id, NewSequence(150, 1));
  EXPECT_THAT(Steps(6),
              ElementsAre("1?", "1:96", "1:54", "2? 3?", "2:22 3:22", "none"));
  EXPECT_EQ(cached_[3], 128);
  EXPECT_EQ(replies_[3], replies_[1]);
}

TEST_F(BatcherTest, NoneWaitsForAPrefixThatItCannotShare) {
  Start(Hello());
  Sequence salted = NewSequence(150, 1);
  salted.settings.set_cache_salt("another tenant");
  Add(1, NewSequence(150, 1));
  Add(2, salted);
  Add(3, NewSequence(150, 1, /*token=*/7));
  // Its last token would be in the shared block.
  Add(4, NewSequence(32, 1));
  EXPECT_THAT(Steps(1), ElementsAre("1? 2? 3? 4?"));
  Remove(4);
  Sequence exact = NewSequence(150, 1);
  exact.settings.mutable_attention()->set_prefill(v1::PREFILL_MODE_EXACT);
  Add(5, exact);
  EXPECT_THAT(Send(), testing::EndsWith("5?"));
}

TEST_F(BatcherTest, AThresholdOfOneDoesNotWaitForProgressiveBlocks) {
  Start(Hello());
  Sequence exact = NewSequence(150, 1);
  exact.settings.mutable_attention()->set_threshold(1);
  Add(1, NewSequence(150, 1));
  Add(2, exact);
  EXPECT_THAT(Steps(1), ElementsAre("1? 2?"));
}

TEST_F(BatcherTest, TheWorkersDefaultsDecideWhoCanShare) {
  v1::WorkerHello hello = Hello();
  *hello.mutable_attention() =
      DescribeDefaults({.prefill = PrefillMode::kExact});
  Start(hello);
  Sequence exact = NewSequence(150, 1), progressive = exact;
  exact.settings.mutable_attention()->set_threshold(1);
  progressive.settings.mutable_attention()->set_prefill_threshold(0.97);
  Add(1, NewSequence(150, 1));
  Add(2, exact);
  EXPECT_THAT(Steps(1), ElementsAre("1?"));
  Add(3, progressive);
  EXPECT_THAT(Steps(1), ElementsAre("1:96 2?"));
}

TEST_F(BatcherTest, TheNextPrefillsThePrefixOfOneThatIsCancelled) {
  Start(Hello());
  Add(1, NewSequence(150, 1));
  Add(2, NewSequence(150, 1));
  Steps(2);
  Remove(1);
  EXPECT_THAT(Steps(2), ElementsAre("-1 2?", "2:54"));
}

TEST_F(BatcherTest, RefusesAHitThatLeavesNothingToPrefill) {
  Start(Hello());
  Add(1, NewSequence(64, 1));
  Send();
  results_.front().mutable_hits(0)->set_cached_tokens(64);
  EXPECT_FALSE(batcher_->Complete(results_.front()).ok());
}

TEST_F(BatcherTest, ADamagedBlockRestartsARequestFromItsLog) {
  Start(Hello());
  Add(1, NewSequence(40, 6));
  Steps(4);
  EXPECT_EQ(SendAndDamage(), "1");
  // The step that was sent ahead belongs to the run that is given up.
  EXPECT_EQ(Send(), "1");
  Receive();
  Receive();
  EXPECT_THAT(Steps(5), ElementsAre("-1 2?", "2:11", "2", "2", "none"));
  EXPECT_EQ(replies_[1], RightReply(NewSequence(40, 6)));
  EXPECT_TRUE(failed_.empty());
}

TEST_F(BatcherTest, RecomputesAreBounded) {
  Start(Hello());
  Add(1, NewSequence(40, 6));
  for (int i = 0; i <= Batcher::kMaxRecomputes; ++i) {
    EXPECT_TRUE(failed_.empty());
    Steps(1);
    SendAndDamage();
    Receive();
  }
  EXPECT_THAT(failed_, ElementsAre(1));
}

TEST_F(BatcherTest, MeasuredReadsMakeRoomInATieredPool) {
  v1::WorkerHello hello = Hello(150);
  hello.mutable_tiering()->set_tier_bytes(10'000);
  Start(hello);
  Add(1, NewSequence(100, 50));
  Steps(3);
  const Sequence other = NewSequence(100, 50, /*token=*/7);
  EXPECT_FALSE(batcher_->HasRoom(other));
  worker_->read_share = 0.1;
  Steps(10);
  EXPECT_TRUE(batcher_->HasRoom(other));
}

TEST_F(BatcherTest, APrefixThatRequestsShareNeedsRoomOnce) {
  v1::WorkerHello hello = Hello(/*pool_bytes=*/150);
  hello.mutable_tiering()->set_tier_bytes(10'000);
  Start(hello);
  for (const RequestId id : {1, 2, 3}) Add(id, NewSequence(100, 50));
  EXPECT_FALSE(batcher_->HasRoom(NewSequence(100, 50, /*token=*/7)));
  Sequence salted = NewSequence(100, 50);
  salted.settings.set_cache_salt("another tenant");
  EXPECT_FALSE(batcher_->HasRoom(salted));
  // The others still share it when the first has left.
  Remove(1);
  EXPECT_TRUE(batcher_->HasRoom(NewSequence(100, 50)));
}

TEST_F(BatcherTest, TheNewestIsPreemptedWhenRepliesOutgrowThePool) {
  Start(Hello(1100));
  Add(1, NewSequence(1, 600));
  Add(2, NewSequence(1, 600));
  // Two sequences of 540 tokens fill the pool.
  EXPECT_EQ(Steps(541).back(), "1 2");
  EXPECT_EQ(Steps(1).back(), "-2 1");
  // Nothing passes the one that is preempted.
  EXPECT_FALSE(batcher_->HasRoom(NewSequence(1, 1)));
  EXPECT_EQ(Steps(60).back(), "none");
  Remove(1);
  EXPECT_THAT(Steps(2), ElementsAre("-1 3?", "3:96"));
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
  Add(1, NewSequence(5, 10));
  Steps(1);
  Send();
  results_.front().mutable_outputs(0)->clear_sampled();
  EXPECT_FALSE(batcher_->Complete(results_.front()).ok());
}

TEST_F(BatcherTest, AnIdlePrefillCachesWholeBlocksAndHasNoOutcome) {
  Start(Hello());
  batcher_->PrefillWhileIdle(NewSequence(70, 1));
  EXPECT_THAT(Steps(5), ElementsAre("1?", "1:32", "1:32", "-1", "none"));
  EXPECT_TRUE(cached_.empty());
  Add(1, NewSequence(70, 1));
  EXPECT_THAT(Steps(2), ElementsAre("2?", "2:6"));
}

TEST_F(BatcherTest, AnIdlePrefillGivesWayToARequestAtOnce) {
  Start(Hello());
  batcher_->PrefillWhileIdle(NewSequence(500, 1));
  EXPECT_THAT(Steps(2), ElementsAre("1?", "1:32"));
  Add(1, NewSequence(10, 2, 7));
  batcher_->PrefillWhileIdle(NewSequence(500, 1));
  EXPECT_THAT(Steps(4), ElementsAre("-1 2?", "2:10", "2", "none"));
}

TEST_F(BatcherTest, RefusesAResultWithMoreTokensThanItGranted) {
  Start(Hello());
  Add(1, NewSequence(10, 5));
  Steps(2);
  Send();
  results_[0].mutable_outputs(0)->add_following()->mutable_sampled();
  EXPECT_FALSE(batcher_->Complete(results_[0]).ok());
}

class BatcherTrafficTest : public BatcherTest,
                           public testing::WithParamInterface<bool> {};
INSTANTIATE_TEST_SUITE_P(WithAndWithoutDrafts, BatcherTrafficTest,
                         testing::Bool());

TEST_P(BatcherTrafficTest, RandomTrafficGetsTheRightTokensAndLeavesNothing) {
  std::mt19937 random(1);
  Start(GetParam() ? Speculating(Hello(1800)) : Hello(1800));
  std::map<RequestId, Sequence> sequences;
  constexpr RequestId kRequests = 60;
  RequestId added = 0;
  int finished = 0;
  while (added < kRequests || !sequences.empty() || !results_.empty() ||
         !worker_->idle()) {
    const uint32_t dice = random() % 2000;
    if (dice < 8 && added < kRequests) {
      const Sequence sequence =
          NewSequence(1 + random() % 200, 1 + random() % 1200, added);
      if (!batcher_->HasRoom(sequence)) continue;
      ++added;
      Add(added, sequences[added] = sequence);
    } else if (dice == 8 && !sequences.empty() && random() % 2 == 0) {
      const auto cancelled =
          std::next(sequences.begin(), random() % sequences.size());
      Remove(cancelled->first);
      sequences.erase(cancelled);
    } else if (dice % 2 == 0 || results_.empty()) {
      Send();
    } else {
      Receive();
    }
    finished += std::erase_if(sequences, [&](const auto& entry) {
      const auto& [id, sequence] = entry;
      if (std::ssize(sequence.tokens) + std::ssize(replies_[id]) <
          sequence.max_length) {
        return false;
      }
      EXPECT_EQ(replies_[id], RightReply(sequence)) << "request " << id;
      Remove(id);
      return true;
    });
  }
  EXPECT_GT(finished, 30);
}

}  // namespace
}  // namespace psa::scheduler
