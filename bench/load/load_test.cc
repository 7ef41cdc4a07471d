#include "bench/load/load.h"

#include <mutex>
#include <set>

#include "absl/synchronization/notification.h"
#include "base/testing.h"

namespace psa::bench {
namespace {

using ::testing::EndsWith;
using ::testing::HasSubstr;
using ::testing::StartsWith;

// A server whose tokens are bytes. It answers at once, with `status`.
class FakeServer : public client::Client {
 public:
  absl::StatusOr<v1::Summary> Generate(const v1::GenerateRequest& request,
                                       const OnEvent& on_event) override {
    {
      const std::lock_guard lock(mutex_);
      const auto& ids = request.tokens().ids();
      prompts.emplace_back(ids.begin(), ids.end());
    }
    if (absl::IsCancelled(status)) cancelled_.WaitForNotification();
    if (!status.ok()) return status;
    v1::GenerateStreamResponse event;
    event.mutable_delta();
    for (uint32_t i = 0; i < request.max_tokens(); ++i) on_event(event);
    return v1::Summary();
  }
  void CancelAll() override {
    if (!cancelled_.HasBeenNotified()) cancelled_.Notify();
  }
  absl::StatusOr<v1::TokenizeResponse> Tokenize(
      const v1::TokenizeRequest& request) override {
    v1::TokenizeResponse response;
    response.mutable_tokens()->Add(request.text().begin(),
                                   request.text().end());
    return response;
  }
  absl::StatusOr<v1::DetokenizeResponse> Detokenize(
      const v1::DetokenizeRequest& /*request*/) override {
    return absl::UnimplementedError("not needed");
  }
  absl::StatusOr<v1::GetModelResponse> GetModel() override {
    v1::GetModelResponse model;
    model.set_max_context(110);
    return model;
  }

  absl::Status status;
  std::vector<std::string> prompts;

 private:
  std::mutex mutex_;
  absl::Notification cancelled_;
};

class LoadTest : public ::testing::Test {
 protected:
  absl::StatusOr<LoadReport> Measure() {
    const Case item{.document = std::string(500, 'd'), .questions = {"A", "B"}};
    return MeasureLoad(server_, {{"meetings", &MeetingTask(), {item}}},
                       options_, [](const std::string&, double) {});
  }

  // How many different beginnings of `length` tokens the prompts have.
  size_t Beginnings(size_t length) const {
    std::set<std::string> beginnings;
    for (const std::string& prompt : server_.prompts) {
      beginnings.insert(prompt.substr(0, length));
    }
    return beginnings.size();
  }

  FakeServer server_;
  LoadOptions options_{.rates = {1000, 2000},
                       .requests = 5,
                       .context = 100,
                       .max_tokens = 3,
                       .reference_step_ms = 1e6};
};

TEST_F(LoadTest, ColdPromptsShareNoBlockEvenAcrossRuns) {
  PSA_ASSERT_OK_AND_ASSIGN(const LoadReport report, Measure());
  EXPECT_EQ(Beginnings(16), 10);
  EXPECT_EQ(server_.prompts[0].size(), 100);
  ASSERT_EQ(report.runs.size(), 2);
  EXPECT_EQ(report.runs[0].stats.finished, 5);
  EXPECT_EQ(report.limits[0].highest_kept, 2000);
}

TEST_F(LoadTest, RepeatedPromptsDifferOnlyAfterAWarmedDocument) {
  options_.repeated = true;
  PSA_ASSERT_OK(Measure());
  EXPECT_EQ(Beginnings(64), 1);
  EXPECT_EQ(Beginnings(100), 11);
  EXPECT_THAT(server_.prompts[0], StartsWith("\nddd"));
  EXPECT_THAT(server_.prompts[0], EndsWith("Query: A\nAnswer:"));
}

TEST_F(LoadTest, RefusalsAndTimeoutsFailTheObjective) {
  options_.rates = {1000};
  options_.timeout_seconds = 0.01;
  for (const absl::Status& overload :
       {absl::ResourceExhaustedError(""), absl::CancelledError("")}) {
    server_.status = overload;
    PSA_ASSERT_OK_AND_ASSIGN(const LoadReport report, Measure());
    EXPECT_EQ(report.runs[0].stats.failed, 5);
    EXPECT_THAT(ToText(report), HasSubstr("not kept even at"));
  }
}

TEST_F(LoadTest, AnyOtherErrorEndsTheRunAtOnce) {
  options_.rates = {0.0001};
  server_.status = absl::UnavailableError("gone");
  EXPECT_THAT(Measure(), FailsWith(absl::StatusCode::kUnavailable, "gone"));
  EXPECT_EQ(server_.prompts.size(), 1);
}

TEST_F(LoadTest, RefusesAWorkloadPastTheServersContext) {
  options_.max_tokens = 11;
  EXPECT_THAT(Measure(),
              FailsWith(absl::StatusCode::kOutOfRange, "context of 110"));
}

}  // namespace
}  // namespace psa::bench
