#include "scheduler/core/dispatcher.h"

#include <deque>
#include <random>

#include "base/testing.h"
#include "scheduler/core/fake_worker.h"

namespace psa::scheduler {
namespace {

using Code = absl::StatusCode;
using ::testing::ElementsAre;
using ::testing::IsEmpty;

// A prompt of this token kills its worker, once the log has kDeadlyLength.
constexpr int32_t kPoison = 666;
constexpr size_t kDeadlyLength = 12;

class DispatcherTest : public ::testing::Test {
 protected:
  struct Node {
    WorkerId id;
    v1::WorkerHello hello;
    FakeWorker worker;
    std::deque<v1::StepResult> results;
  };

  void SetUp() override { Start({}); }
  void Start(const DispatchOptions& options) {
    dispatcher_.emplace(options, [this](WorkerId id) { notified_.insert(id); });
  }

  void Join(const std::string& name, v1::WorkerHello hello = Hello()) {
    hello.set_name(name);
    PSA_ASSERT_OK_AND_ASSIGN(const WorkerId id, dispatcher_->Join(hello));
    nodes_.emplace(name, Node{id, hello, FakeWorker(hello)});
  }

  void Kill(const std::string& name) {
    for (const RequestId id :
         dispatcher_->Leave(nodes_.extract(name).mapped().id).failed) {
      failed_.push_back(id);
      Remove(id);
    }
  }

  void Restart(const std::string& name) {
    ++restarts_;
    const v1::WorkerHello hello = nodes_.at(name).hello;
    Kill(name);
    Join(name, hello);
  }

  absl::Status TryAdd(Sequence sequence) {
    sequence.id = ++last_id_;
    sequence.prefixes =
        HashPrefixes(sequence.settings.cache_salt(), sequence.tokens);
    PSA_RETURN_IF_ERROR(dispatcher_->Add(sequence));
    open_[last_id_] = sequence;
    return absl::OkStatus();
  }
  void Add(const Sequence& sequence) { PSA_ASSERT_OK(TryAdd(sequence)); }

  void Remove(RequestId id) {
    dispatcher_->Remove(id);
    open_.erase(id);
  }

  // Like the server, it stops asking once it has no plan, until it is notified.
  // A worker that is sent poison restarts.
  void Send(const std::string& name) {
    Node& node = nodes_.at(name);
    if (!notified_.contains(node.id)) return;
    const std::optional<Batcher::Plan> plan = dispatcher_->NextPlan(node.id);
    if (!plan) {
      notified_.erase(node.id);
      return;
    }
    node.results.push_back(node.worker.Run(plan->step));
    for (const v1::SequenceInput& input : plan->step.inputs()) {
      const std::vector<int32_t>& tokens = node.worker.tokens(input.sequence());
      if (tokens.front() == kPoison && tokens.size() >= kDeadlyLength)
        return Restart(name);
    }
  }

  // Every reply that ends is checked.
  void Receive(const std::string& name) {
    Node& node = nodes_.at(name);
    if (node.results.empty()) return;
    PSA_ASSERT_OK_AND_ASSIGN(
        const auto outcomes,
        dispatcher_->Complete(node.id, node.results.front()));
    for (const Batcher::Outcome& outcome : outcomes) {
      if (!outcome.output->has_sampled()) continue;
      std::vector<int32_t>& reply = replies_[outcome.request];
      reply.push_back(outcome.output->sampled().token());
      const Sequence& sequence = open_.at(outcome.request);
      if (std::ssize(sequence.tokens) + std::ssize(reply) < sequence.max_length)
        continue;
      EXPECT_EQ(reply, RightReply(sequence)) << "request " << outcome.request;
      done_.push_back(outcome.request);
      Remove(outcome.request);
    }
    node.results.pop_front();
  }

  std::vector<std::string> Names() const {
    std::vector<std::string> names;
    names.reserve(nodes_.size());
    for (const auto& [name, node] : nodes_) names.push_back(name);
    return names;
  }

  void Steps(int count) {
    for (int i = 0; i < count; ++i) {
      for (const std::string& name : Names()) {
        Send(name);
        Receive(name);
      }
    }
  }

  void CrashInAStep(const std::string& name) {
    Send(name);
    Restart(name);
  }

  std::vector<RequestId> On(const std::string& name) const {
    std::vector<RequestId> requests;
    for (const Sequence* sequence :
         dispatcher_->workers().at(nodes_.at(name).id).batcher.sequences()) {
      requests.push_back(sequence->id);
    }
    return requests;
  }

  std::optional<Dispatcher> dispatcher_;
  std::map<std::string, Node> nodes_;
  std::set<WorkerId> notified_;
  RequestId last_id_ = 0;
  std::map<RequestId, Sequence> open_;
  std::map<RequestId, std::vector<int32_t>> replies_;
  std::vector<RequestId> done_;
  std::vector<RequestId> failed_;
  int restarts_ = 0;
};

TEST_F(DispatcherTest, BoundsOnlyTheRequestsThatWait) {
  Start({.max_queue = 1});
  Join("a", Hello(1000, /*max_sequences=*/2));
  for (int i = 0; i < 3; ++i) {
    PSA_ASSERT_OK(dispatcher_->CheckQueue());
    Add(NewSequence(1, 1));
  }
  EXPECT_FALSE(dispatcher_->CheckQueue().ok());
  EXPECT_THAT(TryAdd(NewSequence(1, 1)),
              FailsWith(Code::kResourceExhausted, "2 requests run and 1 wait"));
  // What was accepted is not pushed out.
  Restart("a");
  Steps(4);
  EXPECT_THAT(done_, ElementsAre(1, 2, 3));
}

TEST_F(DispatcherTest, ASmallRequestDoesNotOvertakeOneThatWaitsForMemory) {
  Join("a", Hello(100));
  Add(NewSequence(40, 1));
  Add(NewSequence(50, 1));
  Add(NewSequence(2, 1));
  EXPECT_THAT(On("a"), ElementsAre(1));
  Steps(2);
  EXPECT_THAT(On("a"), ElementsAre(2, 3));
}

TEST_F(DispatcherTest, HoldsRequestsBackByWorkingSetAndAdmitsThemInOrder) {
  v1::WorkerHello hello = Hello(200);
  hello.mutable_tiering()->set_tier_bytes(10'000);
  Join("a", hello);
  for (const int prompt : {100, 100, 300, 5})
    Add(NewSequence(prompt, 200, /*token=*/last_id_));
  Steps(4);
  EXPECT_THAT(On("a"), ElementsAre(1));
  nodes_.at("a").worker.read_share = 0.05;
  Steps(4);
  EXPECT_THAT(On("a"), ElementsAre(1, 2));
  Steps(40);
  EXPECT_THAT(On("a"), ElementsAre(1, 2, 3, 4));
}

TEST_F(DispatcherTest, SpreadsRequestsAndFeedsAWorkerThatJoins) {
  Join("a", Hello(1000, 2));
  Join("b", Hello(1000, 2));
  for (int i = 0; i < 5; ++i) Add(NewSequence(1, 9));
  EXPECT_THAT(On("a"), ElementsAre(1, 3));
  EXPECT_THAT(On("b"), ElementsAre(2, 4));
  Join("c");
  EXPECT_THAT(On("c"), ElementsAre(5));
}

TEST_F(DispatcherTest, APrefixFindsItsWorkerEvenAfterARestart) {
  Join("a", Hello());
  Join("b", Hello());
  Add(NewSequence(600, 1, 1));
  Add(NewSequence(600, 1, 2));
  Steps(8);
  Restart("b");
  Add(NewSequence(600, 1, 2));
  Add(NewSequence(600, 1, 2));
  Sequence salted = NewSequence(600, 1, 2);
  salted.settings.set_cache_salt("another tenant");
  Add(salted);
  EXPECT_THAT(On("b"), ElementsAre(3, 4));
  EXPECT_THAT(On("a"), ElementsAre(5));
}

TEST_F(DispatcherTest, ARequestWaitsForItsFullHolderOnlyForAWhile) {
  Join("a", Hello(100'000, 1));
  Join("b", Hello(100'000, 2));
  Add(NewSequence(3000, 9));
  Add(NewSequence(3000, 9));
  Add(NewSequence(5, 9, /*token=*/2));
  dispatcher_->Tick(1);
  EXPECT_THAT(On("b"), ElementsAre(3));
  dispatcher_->Tick(1);
  EXPECT_THAT(On("b"), ElementsAre(3, 2));
}

TEST_F(DispatcherTest, ALostWorkersRequestsGoOnAheadOfLaterOnes) {
  Join("a", Hello(1000, 1));
  Join("b", Hello(1000, 1));
  for (int i = 0; i < 3; ++i) Add(NewSequence(5, 10, i));
  Steps(4);
  Send("a");
  Send("a");
  Kill("a");
  Steps(30);
  EXPECT_THAT(done_, ElementsAre(2, 1, 3));
}

TEST_F(DispatcherTest, AReplyThatOutgrowsItsWorkerMovesToALargerOne) {
  Join("a", Hello(30));
  Join("b");
  Add(NewSequence(5, 40));
  Add(NewSequence(25, 40));
  EXPECT_THAT(On("a"), ElementsAre(1));
  Steps(16);
  EXPECT_THAT(On("b"), ElementsAre(2, 1));
  Steps(30);
  EXPECT_EQ(done_.size(), 2U);
}

TEST_F(DispatcherTest, RequestsWaitABoundedTimeForAWorker) {
  Start({.worker_wait_seconds = 10});
  EXPECT_EQ(dispatcher_->max_context(), 0);
  Join("a");
  Add(NewSequence(5, 10));
  dispatcher_->Tick(100);
  Kill("a");
  EXPECT_FALSE(dispatcher_->serving());
  dispatcher_->Tick(0);
  EXPECT_THAT(dispatcher_->Tick(9).timed_out, IsEmpty());
  EXPECT_EQ(dispatcher_->max_context(), 4096);
  EXPECT_THAT(dispatcher_->Tick(1).timed_out, ElementsAre(1));
  EXPECT_EQ(dispatcher_->max_context(), 0);
}

TEST_F(DispatcherTest, OnlyAWorkerThatOwesAResultCanHang) {
  Start({.step_timeout_seconds = 10});
  Join("a");
  EXPECT_THAT(dispatcher_->Tick(100).hung, IsEmpty());
  Add(NewSequence(5, 10));
  Steps(2);
  Send("a");
  Send("a");
  EXPECT_THAT(dispatcher_->Tick(9).hung, IsEmpty());
  Receive("a");
  EXPECT_THAT(dispatcher_->Tick(9).hung, IsEmpty());
  // A further plan does not restart its time.
  Send("a");
  EXPECT_THAT(dispatcher_->Tick(2).hung, ElementsAre(nodes_.at("a").id));
}

TEST_F(DispatcherTest, ARequestThatKillsWorkersFailsAlone) {
  Join("a");
  Add(NewSequence(5, 100, 1));
  Add(NewSequence(5, 100, kPoison));
  Add(NewSequence(5, 100, 3));
  Steps(400);
  EXPECT_THAT(failed_, ElementsAre(2));
  EXPECT_THAT(done_, ElementsAre(1, 3));
  EXPECT_EQ(restarts_, 3);
}

TEST_F(DispatcherTest, ASuspectRunsAloneUntilItHasProvedItself) {
  Join("a");
  Add(NewSequence(5, 100, 1));
  Add(NewSequence(5, 100, 2));
  CrashInAStep("a");
  EXPECT_THAT(On("a"), ElementsAre(1, 2));
  CrashInAStep("a");
  Remove(2);
  Add(NewSequence(5, 100, 3));
  Steps(32);
  EXPECT_THAT(On("a"), ElementsAre(1));
  Steps(1);
  EXPECT_THAT(On("a"), ElementsAre(1, 3));
}

TEST_F(DispatcherTest, RareCrashesAreForgivenButNotRegularOnes) {
  Join("a");
  Add(NewSequence(5, 2000));
  for (const int tokens : {1, 20, 40, 70, 130}) {
    Steps(tokens);
    CrashInAStep("a");
  }
  EXPECT_THAT(failed_, IsEmpty());
  for (int i = 0; i < 2; ++i) {
    Steps(130);
    CrashInAStep("a");
  }
  EXPECT_THAT(failed_, ElementsAre(1));
}

TEST_F(DispatcherTest, NoneIsBlamedForAWorkerThatSaidItWouldLeave) {
  Add(NewSequence(5, 10));
  for (int i = 0; i < 5; ++i) {
    Join("a");
    Send("a");
    dispatcher_->SetLeaving(nodes_.at("a").id);
    Kill("a");
  }
  EXPECT_THAT(failed_, IsEmpty());
  EXPECT_EQ(dispatcher_->max_context(), 0);
}

TEST_F(DispatcherTest, ADrainingWorkerFinishesItsRequestsAndGetsNoOthers) {
  Join("a");
  Add(NewSequence(5, 3));
  dispatcher_->SetDraining(nodes_.at("a").id, true);
  Add(NewSequence(5, 3));
  Steps(10);
  EXPECT_THAT(done_, ElementsAre(1));
  dispatcher_->SetDraining(nodes_.at("a").id, false);
  Steps(10);
  EXPECT_THAT(done_, ElementsAre(1, 2));
}

TEST_F(DispatcherTest, NamesAreUniqueAndPrintable) {
  Join("a");
  v1::WorkerHello hello = Hello();
  PSA_ASSERT_OK(dispatcher_->Join(hello));
  PSA_ASSERT_OK(dispatcher_->Join(hello));
  hello.set_name("a");
  EXPECT_THAT(dispatcher_->Join(hello),
              FailsWith(Code::kAlreadyExists, "named a"));
  hello.set_name("a\nb");
  EXPECT_THAT(dispatcher_->Join(hello),
              FailsWith(Code::kInvalidArgument, "name"));
}

TEST_F(DispatcherTest, RandomFaultsLoseNoTokenAndLeaveNothing) {
  std::mt19937 random(1);
  Join("a", Hello(100'000, 3));
  Join("b", Speculating(Hello(100'000, 2)));
  Join("c", Speculating(Hello(200)));
  const std::vector<std::string> names = Names();
  size_t poisoned = 0;
  for (int turn = 0; turn < 30'000; ++turn) {
    const std::string& name = names[random() % names.size()];
    const uint32_t dice = random() % 1000;
    if (dice < 6) {
      Add(NewSequence(1 + random() % 250, 1 + random() % 60, 1 + random() % 5));
    } else if (dice == 6 && random() % 4 == 0) {
      ++poisoned;
      Add(NewSequence(5, 60, kPoison));
    } else if (dice == 7 && !open_.empty()) {
      const auto [id, sequence] =
          *std::next(open_.begin(), random() % open_.size());
      if (sequence.tokens.front() != kPoison) Remove(id);
    } else if (dice == 8) {
      Restart(name);
    } else if (dice < 12) {
      dispatcher_->SetDraining(nodes_.at(name).id, dice == 9);
    } else if (dice < 20) {
      dispatcher_->Tick(0.1);
    } else if (dice % 2 == 0) {
      Send(name);
    } else {
      Receive(name);
    }
  }
  for (const auto& [name, node] : nodes_)
    dispatcher_->SetDraining(node.id, false);
  Steps(5000);
  EXPECT_THAT(open_, IsEmpty());
  EXPECT_GT(done_.size(), 100U);
  EXPECT_GT(poisoned, 0U);
  EXPECT_EQ(failed_.size(), poisoned);
  for (const auto& [name, node] : nodes_) EXPECT_TRUE(node.worker.idle());
}

}  // namespace
}  // namespace psa::scheduler
