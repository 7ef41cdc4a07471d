#include "bench/load/load.h"

#include <algorithm>
#include <cstdint>
#include <utility>

#include "absl/strings/str_format.h"
#include "base/divide_up.h"
#include "base/status_macros.h"
#include "bench/load/rate_search.h"
#include "bench/load/replay.h"
#include "bench/load/trace.h"
#include "bench/load/workload.h"

namespace psa::bench {
namespace {

using Records = std::vector<RequestRecord>;

// The kinds of run that a load test is made of.
class LoadTest {
 public:
  LoadTest(client::Client& client, Workload workload,
           const LoadOptions& options, const OnProgress& on_progress)
      : client_(client),
        workload_(std::move(workload)),
        options_(options),
        on_progress_(on_progress),
        trace_(MakeTrace(workload_.sizes(), options.requests, options.seed)) {
    const std::vector<int> sizes = workload_.sizes();
    for (int document = 0; document < std::ranges::max(sizes); ++document) {
      for (int dataset = 0; dataset < std::ssize(sizes); ++dataset) {
        if (document < sizes[dataset]) {
          every_document_.push_back({.dataset = dataset, .document = document});
        }
      }
    }
  }

  // Has the server read each document once.
  absl::Status WarmUp() {
    for (size_t i = 0; i < every_document_.size(); ++i) {
      const std::string stage = absl::StrFormat("reading document %d of %d",
                                                i + 1, every_document_.size());
      PSA_RETURN_IF_ERROR(
          SendAll(stage, {every_document_[i]}, 1, options_.attention).status());
    }
    return absl::OkStatus();
  }

  absl::StatusOr<double> ReferenceStepMs(const v1::GetModelResponse& server) {
    std::vector<Arrival> batch(options_.batch);
    for (size_t i = 0; i < batch.size(); ++i) {
      batch[i] = every_document_[i % every_document_.size()];
    }
    // The first request must still be decoding when the last has been
    // prefilled, and grows by a token for each chunk of the others. So the
    // prompts start shorter, and by then their mean length is the context.
    constexpr int kTimedSteps = 32;
    const int chunk = std::max<int>(1, server.prefill_chunk());
    const int others = options_.batch - 1;
    const double growth = 1.0 * others / chunk;
    const int room =
        static_cast<int>(server.max_context()) - kTimedSteps - others;
    const int prompt = std::max(
        1.0,
        std::min(options_.context / (1 + growth / 2), room / (1 + growth)));
    const int tokens = others * DivideUp(prompt, chunk) + kTimedSteps;
    v1::AttentionOptions dense;
    dense.set_mode(v1::ATTENTION_MODE_DENSE);
    PSA_ASSIGN_OR_RETURN(const Records records, SendAll("reference step", batch,
                                                        tokens, dense, prompt));
    const double step_ms = SharedStepMs(records);
    if (std::isnan(step_ms)) {
      return absl::FailedPreconditionError(absl::StrFormat(
          "the server never decoded %d requests at once; lower --batch, or "
          "give --reference-step-ms from `psa bench speed`",
          options_.batch));
    }
    return step_ms;
  }

  // The rate at which requests would just not overlap, if evenly spaced.
  absl::StatusOr<double> SerialRate() {
    PSA_ASSIGN_OR_RETURN(const Records records,
                         SendAll("one request alone", {trace_.front()},
                                 options_.max_tokens, options_.attention));
    return Summarize(records).requests_per_second;
  }

  absl::StatusOr<LoadRun> Run(double rate) {
    std::vector<Arrival> arrivals = trace_;
    for (Arrival& arrival : arrivals) arrival.seconds /= rate;
    PSA_ASSIGN_OR_RETURN(
        const Records records,
        Send(absl::StrFormat("%d requests at %.3g a second", trace_.size(),
                             rate),
             arrivals, options_.max_tokens, options_.attention));
    return LoadRun{rate, Summarize(records)};
  }

 private:
  absl::StatusOr<Records> Send(const std::string& stage,
                               const std::vector<Arrival>& arrivals,
                               int max_tokens,
                               const v1::AttentionOptions& attention,
                               size_t max_prompt = SIZE_MAX) {
    std::vector<TimedRequest> requests;
    for (const Arrival& arrival : arrivals) {
      PSA_ASSIGN_OR_RETURN(
          const std::vector<int32_t> prompt,
          workload_.NextPrompt(arrival.dataset, arrival.document,
                               !options_.repeated));
      v1::GenerateRequest request;
      request.mutable_tokens()->mutable_ids()->Add(
          prompt.begin(), prompt.begin() + std::min(prompt.size(), max_prompt));
      request.mutable_sampling()->set_temperature(0);
      *request.mutable_attention() = attention;
      request.set_max_tokens(max_tokens);
      request.set_ignore_eos(true);
      // A reply that is forced past its end loops, which would flatter drafts.
      request.set_speculate(v1::SPECULATION_OFF);
      requests.push_back({arrival.seconds, std::move(request)});
    }
    return Replay(client_, requests, options_.timeout_seconds,
                  [&](double done) { on_progress_(stage, done); });
  }

  // Like Send, but every request must finish.
  absl::StatusOr<Records> SendAll(const std::string& stage,
                                  const std::vector<Arrival>& arrivals,
                                  int max_tokens,
                                  const v1::AttentionOptions& attention,
                                  size_t max_prompt = SIZE_MAX) {
    PSA_ASSIGN_OR_RETURN(Records records, Send(stage, arrivals, max_tokens,
                                               attention, max_prompt));
    for (const RequestRecord& record : records) {
      if (absl::IsCancelled(record.status)) {
        return absl::DeadlineExceededError(
            absl::StrFormat("%s: not done in %g s; raise --timeout", stage,
                            options_.timeout_seconds));
      }
      PSA_RETURN_IF_ERROR(record.status);
    }
    return records;
  }

  client::Client& client_;
  Workload workload_;
  const LoadOptions& options_;
  const OnProgress& on_progress_;
  const std::vector<Arrival> trace_;
  // All at time 0, with the datasets in turn.
  std::vector<Arrival> every_document_;
};

// The searches share their runs, and take turns to choose the next.
std::optional<double> NextRate(const std::vector<RateSearch>& searches,
                               const LoadOptions& options, size_t run) {
  if (run < options.rates.size()) return options.rates[run];
  if (!options.rates.empty() || std::cmp_equal(run, options.max_runs)) {
    return std::nullopt;
  }
  for (size_t i = 0; i < searches.size(); ++i) {
    if (auto rate = searches[(run + i) % searches.size()].Next()) return rate;
  }
  return std::nullopt;
}

}  // namespace

absl::StatusOr<LoadReport> MeasureLoad(client::Client& client,
                                       const std::vector<Dataset>& datasets,
                                       const LoadOptions& options,
                                       const OnProgress& on_progress) {
  PSA_ASSIGN_OR_RETURN(const v1::GetModelResponse model, client.GetModel());
  const int room = static_cast<int>(model.max_context()) - options.context;
  if (options.max_tokens > room) {
    return absl::OutOfRangeError(absl::StrFormat(
        "a --context of %d tokens and an answer of %d pass the server's "
        "context of %d",
        options.context, options.max_tokens, model.max_context()));
  }
  PSA_ASSIGN_OR_RETURN(
      Workload workload,
      Workload::Make(client, datasets, options.documents, options.context));
  LoadTest test(client, std::move(workload), options, on_progress);
  if (options.repeated) PSA_RETURN_IF_ERROR(test.WarmUp());

  LoadReport report{.model = model.name(),
                    .device = model.device(),
                    .repeated = options.repeated};
  PSA_ASSIGN_OR_RETURN(report.reference_step_ms,
                       options.reference_step_ms ? *options.reference_step_ms
                                                 : test.ReferenceStepMs(model));
  PSA_ASSIGN_OR_RETURN(const double first_rate, options.rates.empty()
                                                    ? test.SerialRate()
                                                    : options.rates.front());
  std::vector<RateSearch> searches(std::size(kSlos), RateSearch(first_rate));
  while (const auto rate = NextRate(searches, options, report.runs.size())) {
    PSA_ASSIGN_OR_RETURN(const LoadRun run, test.Run(*rate));
    for (size_t i = 0; i < searches.size(); ++i) {
      searches[i].Record(*rate,
                         kSlos[i].KeptBy(run.stats, report.reference_step_ms));
    }
    report.runs.push_back(run);
  }
  std::ranges::sort(report.runs, {}, &LoadRun::rate);
  for (size_t i = 0; i < searches.size(); ++i) {
    report.limits.push_back(
        {kSlos[i], searches[i].highest_kept(), searches[i].lowest_failed()});
  }
  return report;
}

}  // namespace psa::bench
