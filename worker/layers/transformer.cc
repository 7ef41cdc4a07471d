#include "worker/layers/transformer.h"

#include <algorithm>
#include <limits>
#include <numeric>

#include "base/status_macros.h"
#include "kernels/quick_math.h"
#include "worker/layers/inkling/stack.h"
#include "worker/layers/residual_stack.h"

namespace psa::worker {
namespace {

// A logit that was not downloaded stays -infinity.
float Capped(float logit, float cap) {
  const float capped = cap * kernels::QuickTanh(1 / cap * logit);
  return logit == -std::numeric_limits<float>::infinity() ? logit : capped;
}

}  // namespace

absl::StatusOr<std::unique_ptr<Transformer>> Transformer::Load(
    const model::Model& model, const Placement& placement, int max_tokens,
    int max_sequences, absl::FunctionRef<void(double)> on_progress) {
  PSA_RETURN_IF_ERROR(CheckWidth("hidden size", model.config().hidden_size));
  const int64_t host_bytes = HostBytesOfWeights(model, placement);
  PSA_RETURN_IF_ERROR(CheckRoomForWeights(host_bytes, 0));
  std::unique_ptr<Transformer> transformer(new Transformer(model, placement));
  PSA_RETURN_IF_ERROR(
      transformer->LoadWeights(model, host_bytes, max_tokens, on_progress));
  PSA_RETURN_IF_ERROR(model.CheckUnchanged());
  PSA_RETURN_IF_ERROR(
      transformer->AllocateActivations(max_tokens, max_sequences));
  PSA_RETURN_IF_ERROR(transformer->ProfileRun(max_tokens));
  return transformer;
}

absl::Status Transformer::LoadWeights(
    const model::Model& model, int64_t host_bytes, int max_tokens,
    absl::FunctionRef<void(double)> on_progress) {
  const model::ModelWeights& weights = model.weights();
  const LayerResources resources = {backend_, workspace_, rope_};
  const LayerResources with_cpu = {backend_, workspace_, rope_, placement_.cpu,
                                   &cpu_workspace_};
  if (weights.mtp_input) {
    mtp_input_.emplace(*weights.mtp_input, load_, resources);
  } else {
    // The output matrix is the largest, and is in memory twice as it loads. Now
    // there is most room.
    output_ = load_.Copy(weights.output);
    model.ReleasePages(weights.output.view());
  }
  layers_ = (config_.inkling ? NewInklingStack : NewResidualStack)(model, load_,
                                                                   resources);
  for (int i = 0; i < std::ssize(weights.layers); ++i) {
    on_progress(1.0 * i / weights.layers.size());
    // Other workers may be loading too.
    PSA_RETURN_IF_ERROR(CheckRoomForWeights(host_bytes, load_.host_bytes()));
    PSA_RETURN_IF_ERROR(
        layers_->Load(weights.layers[i],
                      i < placement_.cpu_moe_layers ? with_cpu : resources));
  }
  PSA_RETURN_IF_ERROR(layers_->Finish(max_tokens));
  for (int i = 0; i < std::ssize(config_.layers); ++i) {
    const KvCacheSpec spec = layers_->kv_cache_spec(i);
    if (spec.kv_heads > 0 || spec.state_pages > 0) last_cached_layer_ = i;
  }
  embedding_norm_ = load_.Norm(weights.embedding_norm);
  output_norm_ = load_.Norm(weights.output_norm);
  if (!weights.tied_output) load_.Hash(weights.output);
  load_.Hash(weights.embedding);
  return load_.status();
}

absl::Status Transformer::AllocateActivations(int max_tokens,
                                              int max_sequences) {
  const int64_t tokens = max_tokens;
  logits_rows_ = std::min(max_tokens, max_sequences + kMaxDraftRows);
  PSA_ASSIGN_OR_RETURN(residual_,
                       backend_.Allocate(tokens * config_.hidden_size));
  PSA_ASSIGN_OR_RETURN(hidden_,
                       backend_.Allocate(tokens * config_.hidden_size));
  PSA_ASSIGN_OR_RETURN(workspace_.memory,
                       backend_.Allocate(tokens * workspace_.width));
  PSA_ASSIGN_OR_RETURN(logits_, backend_.Allocate(int64_t{logits_rows_} *
                                                  config_.vocabulary_size));
  PSA_ASSIGN_OR_RETURN(workspace_.spare,
                       backend_.Allocate(tokens * config_.hidden_size));
  if (workspace_.state_floats > 0) {
    PSA_ASSIGN_OR_RETURN(workspace_.state,
                         backend_.Allocate(workspace_.state_floats));
  }
  if (cpu_workspace_.width > 0) {
    PSA_ASSIGN_OR_RETURN(
        cpu_workspace_.memory,
        placement_.cpu->Allocate(tokens * cpu_workspace_.width));
    PSA_ASSIGN_OR_RETURN(
        cpu_workspace_.spare,
        placement_.cpu->Allocate(tokens * config_.hidden_size));
  }
  return rope_.Allocate(max_tokens);
}

absl::Status Transformer::ProfileRun(int max_tokens) {
  const Batch batch = {.rows = max_tokens};
  const std::vector<float> zeros(workspace_.width);
  for (int64_t row = 0; row < max_tokens; ++row)
    backend_.Upload(zeros, workspace_.memory.get() + row * workspace_.width);
  PSA_RETURN_IF_ERROR(Embed(batch));
  // The last of a shape is the likeliest to have its experts on the GPU.
  const auto& shapes = config_.layers;
  for (int layer = 0; layer < std::ssize(shapes); ++layer) {
    if (std::count(shapes.begin() + layer, shapes.end(), shapes[layer]) == 1)
      PSA_RETURN_IF_ERROR(RunLayer({batch, layer, /*attention=*/nullptr}));
  }
  return backend_.Download(residual_.get(), std::span(staging_).first(1));
}

std::vector<KvCacheSpec> Transformer::KvCacheSpecs() const {
  std::vector<KvCacheSpec> specs(config_.layers.size());
  for (size_t i = 0; i < specs.size(); ++i)
    specs[i] = layers_->kv_cache_spec(i);
  return specs;
}

absl::Status Transformer::Forward(const Batch& batch,
                                  PagedAttention& attention) {
  PSA_RETURN_IF_ERROR(Embed(batch));
  // In the middle of a prompt, nothing reads what comes after the last cache.
  const bool last_is_read =
      batch.decode_count > 0 ||
      std::ranges::any_of(batch.entries, [](const BatchEntry& entry) {
        return entry.logit_rows > 0 || entry.each_logits ||
               entry.wants_hidden_states;
      });
  const int last =
      last_is_read ? std::ssize(config_.layers) - 1 : last_cached_layer_;
  for (int layer = 0; layer <= last; ++layer) {
    const bool output_needed = last_is_read || layer < last;
    PSA_RETURN_IF_ERROR(RunLayer({batch, layer, &attention, output_needed}));
  }
  PSA_RETURN_IF_ERROR(WriteLogits(batch));
  return WriteHiddenStates(batch);
}

absl::Status Transformer::Embed(const Batch& batch) {
  staging_.resize(int64_t{batch.rows} * config_.hidden_size);
  std::span<float> rest = staging_;
  for (const BatchEntry& entry : batch.entries) {
    for (const int32_t token : entry.tokens) {
      PSA_RETURN_IF_ERROR(
          embeddings_.Read(token, rest.first(config_.hidden_size)));
      rest = rest.subspan(config_.hidden_size);
    }
  }
  for (float& value : staging_) value *= config_.embedding_scale;
  backend_.Upload(staging_, residual_.get());
  rope_.Upload(batch);
  const kernels::Rows embeddings = {residual_.get(), batch.rows,
                                    config_.hidden_size};
  embedding_norm_(embeddings, embeddings);
  if (mtp_input_) mtp_input_->Forward(batch, embeddings);
  return layers_->Begin(batch, embeddings);
}

absl::Status Transformer::RunLayer(LayerPass pass) {
  pass.residual = {residual_.get(), pass.batch.rows, config_.hidden_size};
  return layers_->Forward(
      pass, {hidden_.get(), pass.batch.rows, config_.hidden_size});
}

absl::Status Transformer::WriteHiddenStates(const Batch& batch) {
  const kernels::Rows residual = {residual_.get(), batch.rows,
                                  config_.hidden_size};
  for (const BatchEntry& entry : batch.entries) {
    if (!entry.wants_hidden_states) continue;
    const kernels::Rows normed = {hidden_.get(), entry.rows(), residual.width};
    output_norm_(residual.Slice(entry.first_row, normed.count), normed);
    entry.output->hidden_states.resize(normed.size());
    PSA_RETURN_IF_ERROR(
        backend_.Download(normed.data, entry.output->hidden_states));
  }
  return absl::OkStatus();
}

absl::Status Transformer::WriteLogits(const Batch& batch) {
  const int vocabulary = config_.vocabulary_size;
  std::vector<int> rows;
  for (const BatchEntry& entry : batch.entries) {
    for (int first = 0; entry.each_logits && first < entry.rows();
         first += logits_rows_) {
      rows.resize(std::min(logits_rows_, entry.rows() - first));
      std::iota(rows.begin(), rows.end(), entry.first_row + first);
      PSA_ASSIGN_OR_RETURN(const std::span<float> logits,
                           LogitsOf(rows, vocabulary));
      for (int i = 0; i < std::ssize(rows); ++i)
        entry.each_logits(first + i,
                          logits.subspan(i * vocabulary, vocabulary));
    }
  }

  rows.clear();
  int top = 0;
  for (const BatchEntry& entry : batch.entries) {
    if (entry.logit_rows == 0) continue;
    for (int row = entry.rows() - entry.logit_rows; row < entry.rows(); ++row)
      rows.push_back(entry.first_row + row);
    top = std::max(top, entry.top_logits > 0 ? entry.top_logits : vocabulary);
  }
  PSA_ASSIGN_OR_RETURN(std::span<float> rest, LogitsOf(rows, top));
  for (const BatchEntry& entry : batch.entries) {
    entry.output->logits = rest.first(int64_t{entry.logit_rows} * vocabulary);
    rest = rest.subspan(entry.output->logits.size());
  }
  return absl::OkStatus();
}

absl::StatusOr<std::span<float>> Transformer::LogitsOf(
    std::span<const int> rows, int top) {
  const int width = config_.hidden_size;
  kernels::Rows normed = {hidden_.get(), 0, width};
  while (normed.count < std::ssize(rows)) {
    // Neighbours go together, as all of a decode step's rows are.
    const std::span<const int> rest = rows.subspan(normed.count);
    int count = 1;
    while (count < std::ssize(rest) && rest[count] == rest[0] + count) ++count;
    output_norm_({residual_.get() + int64_t{rest[0]} * width, count, width},
                 normed.Slice(normed.count, count));
    normed.count += count;
  }
  return ApplyOutput(normed, top);
}

absl::StatusOr<std::span<float>> Transformer::ComputeLogits(
    std::span<const float> hidden_state) {
  backend_.Upload(hidden_state, hidden_.get());
  return ApplyOutput({hidden_.get(), 1, config_.hidden_size},
                     config_.vocabulary_size);
}

absl::StatusOr<std::span<float>> Transformer::ApplyOutput(
    const kernels::Rows& normed, int top) {
  const kernels::Rows logits = {logits_.get(), normed.count,
                                config_.vocabulary_size};
  // Rounding this input to 8 bits would cost more than rounding all the others.
  const kernels::Product product = {output_.get(), logits, /*precise=*/true};
  if (logits.count > 0) backend_.MatMul(normed, logits.count, {&product, 1});

  if (std::ssize(host_logits_) < logits.size())
    host_logits_.resize(logits.size());
  const std::span<float> host = std::span(host_logits_).first(logits.size());
  PSA_RETURN_IF_ERROR(backend_.DownloadTopK(
      logits, top + std::ssize(config_.suppressed_tokens), host));
  if (const float cap = config_.logit_softcap; cap > 0) {
    for (float& logit : host) logit = Capped(logit, cap);
  }
  // Finite, since JSON could not carry an infinite log-probability.
  constexpr float kSuppressed = -1e4;
  for (int64_t at = 0; at < logits.size(); at += logits.width) {
    for (const int token : config_.suppressed_tokens)
      host[at + token] = kSuppressed;
  }
  return host;
}

}  // namespace psa::worker
