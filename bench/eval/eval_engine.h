#ifndef PSA_BENCH_EVAL_EVAL_ENGINE_H_
#define PSA_BENCH_EVAL_EVAL_ENGINE_H_

#include <memory>

#include "absl/status/statusor.h"
#include "base/status_macros.h"
#include "bench/baselines/score_gap.h"
#include "bench/eval/eval_options.h"
#include "kvstore/client/local_link.h"
#include "model/model.h"
#include "worker/engine/engine.h"

namespace psa::bench {

// What an evaluation runs on: an engine with a pool of the size asked for.
struct EvalEngine {
  // `batch` sequences must be able to decode at once.
  static absl::StatusOr<EvalEngine> Create(const model::Model& model,
                                           worker::EngineOptions engine_options,
                                           const EvalOptions& options,
                                           int batch) {
    engine_options.AllowBatch(batch);
    AllowScoreGap(engine_options);
    EvalEngine made;
    PSA_ASSIGN_OR_RETURN(made.tokenizer, model.LoadTokenizer());
    PSA_ASSIGN_OR_RETURN(
        made.link, kvstore::NewLocalLink({.pool_bytes = options.pool_bytes}));
    PSA_ASSIGN_OR_RETURN(
        made.engine,
        worker::Engine::Create(model, engine_options, made.link.get()));
    return made;
  }

  std::unique_ptr<model::Tokenizer> tokenizer;
  std::unique_ptr<kvstore::StoreLink> link;
  // It uses `link`, and so is destroyed first.
  std::unique_ptr<worker::Engine> engine;
};

}  // namespace psa::bench

#endif  // PSA_BENCH_EVAL_EVAL_ENGINE_H_
