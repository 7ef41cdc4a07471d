#include "scheduler/core/scheduler.h"

#include <array>
#include <thread>

#include "base/testing.h"
#include "scheduler/core/fake_worker.h"
#include "scheduler/limits.h"

namespace psa::scheduler {
namespace {

using Code = absl::StatusCode;

// Every token is an "x", and none ends a reply.
class OneLetterTokenizer final : public model::Tokenizer {
 public:
  absl::StatusOr<std::vector<int32_t>> Encode(
      absl::string_view text, const model::EncodeOptions&) const override {
    return std::vector<int32_t>(text.size());
  }
  absl::string_view Piece(int32_t) const override { return "x"; }
  std::string Decode(std::span<const int32_t> tokens) const override {
    return std::string(tokens.size(), 'x');
  }
  bool IsControl(int32_t) const override { return false; }
  bool EndsGeneration(int32_t) const override { return false; }
  std::optional<int32_t> bos() const override { return std::nullopt; }
  std::optional<int32_t> eos() const override { return std::nullopt; }
};

// Takes all that a reply has for now, and returns its error, if any.
absl::Status Drain(Reply& reply, v1::GenerateResponse& whole) {
  while (true) {
    PSA_ASSIGN_OR_RETURN(const auto event, reply.Next());
    if (!event) return absl::OkStatus();
    Accumulate(*event, whole);
  }
}

class SchedulerTest : public ::testing::Test {
 protected:
  void SetUp() override {
    hello_.set_max_context(100'000);
    hello_.set_max_step_tokens(16);
    hello_.set_max_sequences(4);
    hello_.set_caches_prefixes(true);
    Join();
  }

  void Join() {
    PSA_ASSERT_OK_AND_ASSIGN(
        worker_, scheduler_.Join(hello_, {.on_work = [] {},
                                          .hang_up = [this] { ++hang_ups_; }}));
  }

  std::unique_ptr<Reply> Submit(int max_tokens) {
    return *scheduler_.Submit(
        {.id = "req", .prompt = {1, 2}, .reply = {.max_tokens = max_tokens}},
        [this] { ++wakes_; });
  }

  // Runs the next plan, and the one after it if the first only looks up
  // prefixes. `edit` may change the first output.
  void Step(const std::function<void(v1::SequenceOutput&)>& edit = nullptr) {
    plan_ = scheduler_.NextMessage(worker_)->plan();
    v1::StepResult result;
    result.set_step(plan_.step());
    for (const v1::SequenceStart& start : plan_.starts())
      result.add_hits()->set_sequence(start.sequence());
    for (const v1::SequenceInput& input : plan_.inputs()) {
      v1::SequenceOutput& output = *result.add_outputs();
      output.set_sequence(input.sequence());
      if (input.sample()) output.mutable_sampled();
    }
    const bool only_lookups = plan_.inputs().empty() && !plan_.starts().empty();
    if (only_lookups) start_ = plan_.starts(0);
    if (edit && !only_lookups) edit(*result.mutable_outputs(0));
    PSA_ASSERT_OK(scheduler_.Complete(worker_, result));
    if (only_lookups) Step(edit);
  }

  OneLetterTokenizer tokenizer_;
  std::vector<bool> health_;
  Scheduler scheduler_{
      tokenizer_, {}, [this](bool healthy) { health_.push_back(healthy); }};
  WorkerId worker_ = 0;
  int hang_ups_ = 0;
  v1::WorkerHello hello_;
  v1::StepPlan plan_;
  v1::SequenceStart start_;
  int wakes_ = 0;
  v1::GenerateResponse whole_;
};

TEST_F(SchedulerTest, UsageSumsBytesAndAveragesMass) {
  const auto reply = Submit(3);
  Step();
  Step([](v1::SequenceOutput& output) {
    output.mutable_attention()->set_bytes_read(10);
    output.mutable_attention()->set_dense_bytes(100);
    output.mutable_attention()->set_estimated_mass(0.5);
  });
  Step([](v1::SequenceOutput& output) {
    output.mutable_attention()->set_bytes_read(90);
    output.mutable_attention()->set_dense_bytes(300);
    output.mutable_attention()->set_estimated_mass(1);
    output.mutable_attention()->set_audited_mass(0.875);
  });
  PSA_ASSERT_OK(Drain(*reply, whole_));
  EXPECT_EQ(whole_.text(), "xxx");
  EXPECT_EQ(wakes_, 3);
  const v1::Usage& usage = whole_.summary().usage();
  EXPECT_EQ(usage.prompt_tokens(), 2U);
  EXPECT_EQ(usage.attention().kv_read_fraction(), 0.25);
  EXPECT_EQ(usage.attention().estimated_mass(), 0.75);
  EXPECT_EQ(usage.attention().audited_mass(), 0.875);
  EXPECT_EQ(usage.attention().audited_steps(), 1U);
}

TEST_F(SchedulerTest, AWorkersErrorFailsOnlyItsRequest) {
  const auto failing = Submit(2);
  const auto other = Submit(2);
  Step([](v1::SequenceOutput& output) {
    output.set_error_code(static_cast<int>(Code::kInternal));
    output.set_error_message("not a number");
  });
  Step();
  EXPECT_THAT(plan_.releases(), ::testing::ElementsAre(1));
  EXPECT_THAT(Drain(*failing, whole_),
              FailsWith(Code::kInternal, "not a number"));
  PSA_ASSERT_OK(Drain(*other, whole_));
  EXPECT_EQ(whole_.text(), "xx");
}

TEST_F(SchedulerTest, AClientThatFallsFarBehindIsDropped) {
  const auto unread = Submit(10'000);
  for (size_t i = 0; i <= kMaxUnreadEvents; ++i) Step();
  EXPECT_THAT(plan_.releases(), ::testing::ElementsAre(1));
  EXPECT_THAT(Drain(*unread, whole_),
              FailsWith(Code::kResourceExhausted, "behind its stream"));
  // The report of progress took one place.
  EXPECT_EQ(whole_.text().size(), kMaxUnreadEvents - 1);
}

TEST_F(SchedulerTest, AHungWorkerIsDismissedAndItsRequestGoesOn) {
  const auto reply = Submit(2);
  Step();
  const v1::StepPlan unanswered = scheduler_.NextMessage(worker_)->plan();
  scheduler_.Tick(121);
  EXPECT_EQ(hang_ups_, 1);
  EXPECT_FALSE(scheduler_.NextMessage(worker_).has_value());
  v1::StepResult late;
  late.set_step(unanswered.step());
  EXPECT_FALSE(scheduler_.Complete(worker_, late).ok());

  Join();
  Step();
  EXPECT_THAT(plan_.inputs(0).tokens(), ::testing::ElementsAre(1, 2, 0));
  EXPECT_EQ(start_.prompt_tokens(), 2U);
  PSA_ASSERT_OK(Drain(*reply, whole_));
  EXPECT_EQ(whole_.text(), "xx");
  EXPECT_EQ(scheduler_.metrics().Totals().resumed(), 1U);
  EXPECT_THAT(health_, ::testing::ElementsAre(true, false, true));
}

TEST_F(SchedulerTest, WithoutAWorkerOnlyTheRequestsThatAreNotDoneFail) {
  const auto done = Submit(1);
  const auto running = Submit(5);
  Step();
  scheduler_.Leave(worker_, "it crashed");
  scheduler_.Tick(1);
  PSA_ASSERT_OK(scheduler_.CheckRoom());
  scheduler_.Tick(60);
  EXPECT_THAT(scheduler_.CheckRoom(),
              FailsWith(Code::kUnavailable, "no worker"));
  PSA_ASSERT_OK(Drain(*done, whole_));
  EXPECT_TRUE(whole_.has_summary());
  EXPECT_THAT(Drain(*running, whole_),
              FailsWith(Code::kUnavailable, "--worker-wait"));
  EXPECT_EQ(whole_.text(), "xx");
}

TEST_F(SchedulerTest, AWorkerThatLeavesIsToldWhenItHoldsNothing) {
  const auto reply = Submit(2);
  scheduler_.BeginLeaving(worker_);
  for (int i = 0; i < 3; ++i) Step();
  EXPECT_THAT(plan_.releases(), ::testing::ElementsAre(1));
  EXPECT_TRUE(scheduler_.NextMessage(worker_)->drained());
  EXPECT_FALSE(scheduler_.NextMessage(worker_).has_value());
}

TEST_F(SchedulerTest, CacheCommandsAreBoundedAndEndWithTheirWorker) {
  v1::RunCacheCommandRequest request;
  request.set_worker("worker-1");
  request.mutable_command()->mutable_list();
  std::vector<std::future<CacheCommands::Report>> reports;
  for (size_t i = 0; i < kMaxCacheCommands; ++i) {
    PSA_ASSERT_OK_AND_ASSIGN(reports.emplace_back(),
                             scheduler_.RunCacheCommand(request));
  }
  EXPECT_EQ(scheduler_.RunCacheCommand(request).status().code(),
            Code::kResourceExhausted);
  Step();
  EXPECT_TRUE(plan_.cache_command().has_list());
  EXPECT_THAT(reports[0].get(), FailsWith(Code::kUnimplemented, "no cache"));
  scheduler_.Leave(worker_, "it crashed");
  EXPECT_THAT(reports[1].get(), FailsWith(Code::kAborted, "is gone"));
}

TEST_F(SchedulerTest, ARequestWaitsUntilItsPrefillBegins) {
  // Each prompt fills a step.
  const auto submit = [this] {
    return *scheduler_.Submit(
        {.prompt = std::vector(16, 1), .reply = {.max_tokens = 9}}, [] {});
  };
  const std::unique_ptr<Reply> replies[] = {submit(), submit(), submit()};
  Step();
  EXPECT_EQ(scheduler_.Describe().running_requests(), 1U);
  EXPECT_EQ(scheduler_.Describe().waiting_requests(), 2U);
  EXPECT_EQ(scheduler_.ListRequests().requests(2).state(), "waiting");
  Step();
  EXPECT_EQ(scheduler_.Describe().waiting_requests(), 1U);
}

TEST_F(SchedulerTest, AStreamWithoutTextGetsEmptyEvents) {
  const auto reply = Submit(100);
  const auto empty_events_after = [&](double seconds) {
    scheduler_.Tick(seconds);
    int count = 0;
    while (const auto event = reply->Next().value())
      count += event->ByteSizeLong() == 0;
    return count;
  };
  EXPECT_EQ(empty_events_after(9), 0);
  EXPECT_EQ(empty_events_after(1), 1);
  EXPECT_EQ(wakes_, 1);
  for (int i = 0; i < 3; ++i) {
    Step();
    EXPECT_EQ(empty_events_after(9), 0);
  }
  scheduler_.Leave(worker_, "it crashed");
  EXPECT_EQ(empty_events_after(1), 1);
  EXPECT_EQ(empty_events_after(10), 1);
}

// For ThreadSanitizer, above all: every kind of caller at once.
TEST(SchedulerThreads, EachReplyEndsWholeAmongCrashesAndCancellations) {
  const OneLetterTokenizer tokenizer;
  Scheduler scheduler(tokenizer,
                      {.step_timeout_seconds = 1e9, .worker_wait_seconds = 1e9},
                      [](bool) {});
  const auto work = [&](const std::stop_token& stop) {
    while (!stop.stop_requested()) {
      const WorkerId id = scheduler.Join(Hello(), {[] {}, [] {}}).value();
      FakeWorker worker(Hello());
      for (int steps = 0; steps < 50 && !stop.stop_requested();) {
        if (const auto order = scheduler.NextMessage(id)) {
          EXPECT_TRUE(scheduler.Complete(id, worker.Run(order->plan())).ok());
          ++steps;
        }
        std::this_thread::yield();
      }
      scheduler.Leave(id, "it crashed");
    }
  };
  const auto ask = [&] {
    for (int i = 0; i < 60; ++i) {
      const auto reply = scheduler.Submit(
          {.prompt = {1, 2, i}, .reply = {.max_tokens = 20}}, [] {});
      PSA_ASSERT_OK(reply);
      v1::GenerateResponse whole;
      // Every third client leaves early.
      while (!whole.has_summary() && (i % 3 > 0 || whole.text().empty())) {
        PSA_ASSERT_OK(Drain(**reply, whole));
        std::this_thread::yield();
      }
      if (i % 3 > 0) EXPECT_EQ(whole.text(), std::string(20, 'x'));
    }
  };
  const std::jthread workers[] = {std::jthread(work), std::jthread(work)};
  const std::jthread watcher([&](const std::stop_token& stop) {
    while (!stop.stop_requested()) {
      scheduler.Tick(1);
      EXPECT_LE(scheduler.Describe().running_requests(), 3U);
      EXPECT_LE(scheduler.ListRequests().requests_size(), 3);
      std::this_thread::yield();
    }
  });
  while (!scheduler.Health().ok()) std::this_thread::yield();
  for (std::thread& client :
       std::array{std::thread(ask), std::thread(ask), std::thread(ask)})
    client.join();
  EXPECT_TRUE(scheduler.idle());
  const v1::RequestTotals totals = scheduler.metrics().Totals();
  EXPECT_EQ(totals.completed() + totals.cancelled(), 180U);
}

}  // namespace
}  // namespace psa::scheduler
