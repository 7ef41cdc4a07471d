// A fixture for tests that put prompts to an engine with a prefix cache.

#ifndef PSA_WORKER_ENGINE_TEST_ENGINE_H_
#define PSA_WORKER_ENGINE_TEST_ENGINE_H_

#include <algorithm>
#include <memory>
#include <random>
#include <string>
#include <vector>

#include "base/testing.h"
#include "kvstore/client/local_link.h"
#include "model/testing/tiny_model.h"
#include "psa/v1/cache.pb.h"
#include "worker/engine/engine.h"

namespace psa::worker {

using Tokens = std::vector<int32_t>;
using Logits = std::vector<float>;

inline Tokens Text(int count, int seed = 1) {
  std::mt19937 random(seed);
  Tokens tokens(count);
  for (int32_t& token : tokens) token = random() % 256;
  return tokens;
}

inline AttentionSettings Sparse() {
  return {.threshold = 0.7, .always_dense_blocks = 16};
}

class CachingEngineTest : public testing::Test {
 protected:
  void Start(const model::TinyModel& tiny) { Open(model::WriteGguf(tiny)); }
  void Open(const std::string& path) {
    Stop();
    model = model::Model::Open(path).value();
    Restart();
  }
  void Restart() {
    Stop();
    link = kvstore::NewLocalLink(store).value();
    engine = Engine::Create(*model, options, link.get()).value();
  }
  void Stop() {
    engine.reset();
    link.reset();
  }

  struct Answer {
    int cached = 0;
    // The logits of the prompt's last token, and of each decode step.
    std::vector<Logits> logits;
    absl::Status status;
    PrefillWork prefill;
  };
  // The reply is fed the tokens 0, 1, 2 and so on.
  Answer Ask(const Tokens& prompt, int decodes = 2,
             const AttentionSettings& attention = Sparse(),
             const std::string& salt = "") {
    const auto sequence =
        engine->NewSharingSequence(attention, salt, prompt).value();
    Answer answer{sequence->length()};
    const int length = prompt.size();
    while (sequence->length() < length + decodes && answer.status.ok()) {
      const int at = sequence->length();
      const int32_t token = at - length;
      StepInput input{sequence.get(), {&token, 1}, /*decode=*/true};
      if (at < length) {
        const int count = std::min(options.max_step_tokens, length - at);
        input = {sequence.get(), std::span(prompt).subspan(at, count), false,
                 /*logit_rows=*/at + count == length};
      }
      const StepOutput& output = std::get<std::span<StepOutput>>(
          engine->Append({&input, 1}).value())[0];
      EXPECT_TRUE(engine->Commit({}).ok());
      answer.status = output.status;
      answer.prefill += output.prefill;
      if (!output.logits.empty())
        answer.logits.emplace_back(output.logits.begin(), output.logits.end());
    }
    return answer;
  }

  v1::CacheStats Stats() const {
    v1::CacheStats stats;
    engine->WriteStats(stats);
    return stats;
  }

  EngineOptions options{
      .device = "cpu", .threads = 2, .kv_type = "f16", .max_step_tokens = 32};
  kvstore::StoreOptions store{.pool_bytes = 64 << 20,
                              .spill_dir = testing::TempDir()};
  std::unique_ptr<model::Model> model;
  std::unique_ptr<kvstore::StoreLink> link;
  std::unique_ptr<Engine> engine;
};

}  // namespace psa::worker

#endif  // PSA_WORKER_ENGINE_TEST_ENGINE_H_
