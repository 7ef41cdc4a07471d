#include "worker/layers/transformer.h"

#include <algorithm>
#include <cmath>

#include "base/status_macros.h"

namespace psa::worker {

absl::StatusOr<std::unique_ptr<Transformer>> Transformer::Create(
    const model::Model& model, kernels::Backend& backend,
    const EngineOptions& options) {
  // First, since loading the weights lets go of the table's pages.
  EmbeddingTable embeddings(model);
  PSA_ASSIGN_OR_RETURN(DeviceWeights weights,
                       DeviceWeights::Load(model, backend));
  PSA_RETURN_IF_ERROR(model.CheckUnchanged());
  std::unique_ptr<Transformer> transformer(new Transformer(
      model.config(), backend, std::move(embeddings), std::move(weights)));
  PSA_RETURN_IF_ERROR(transformer->AllocateActivations(options));
  return transformer;
}

Transformer::Transformer(const model::ModelConfig& config,
                         kernels::Backend& backend, EmbeddingTable embeddings,
                         DeviceWeights weights)
    : config_(config),
      backend_(backend),
      embeddings_(std::move(embeddings)),
      weights_(std::move(weights)),
      turns_(config_.ropes.size()) {}

absl::Status Transformer::AllocateActivations(const EngineOptions& options) {
  const auto shape = [&](int width,
                         std::initializer_list<kernels::Rows*> buffers) {
    for (kernels::Rows* rows : buffers) {
      *rows = {.count = options.max_step_tokens, .width = width};
      token_rows_.push_back(rows);
    }
  };
  shape(config_.hidden_size, {&residual_, &branch_});
  shape(config_.feed_forward_size, {&gate_, &up_});
  shape(config_.query_heads * config_.head_size,
        {&heads_.queries, &heads_.outputs, &heads_.scratch});
  shape(config_.kv_heads * config_.head_size, {&heads_.keys, &heads_.values});
  for (kernels::Rows& turns : turns_) shape(2 * config_.head_size, {&turns});
  logits_ = {.count = options.max_sequences, .width = config_.vocabulary_size};

  std::vector<kernels::Rows*> all = token_rows_;
  all.push_back(&logits_);
  for (kernels::Rows* rows : all) {
    PSA_ASSIGN_OR_RETURN(kernels::DeviceFloats memory,
                         backend_.Allocate(rows->size()));
    rows->data = memory_.emplace_back(std::move(memory)).get();
  }
  return absl::OkStatus();
}

absl::Status Transformer::Rehearse() {
  for (const kernels::Rows* rows : token_rows_) {
    staging_.assign(rows->size(), 0);
    backend_.Upload(staging_, rows->data);
  }
  const Batch nobody;
  Project(0, nobody);
  MergeHeads(weights_.layers[0], nobody);
  FeedForward(weights_.layers[0], nobody);
  return backend_.Download(residual_.data, std::span(staging_).first(1));
}

absl::Status Transformer::Forward(const Batch& batch,
                                  CachedAttention& attention) {
  for (kernels::Rows* rows : token_rows_) rows->count = batch.rows;
  PSA_RETURN_IF_ERROR(Embed(batch));
  for (size_t i = 0; i < turns_.size(); ++i)
    UploadTurns(batch, config_.ropes[i], turns_[i]);
  // In the middle of a prompt, nothing reads what the last layer puts out.
  const bool only_stores =
      batch.decode_count == 0 &&
      std::ranges::none_of(batch.entries, &BatchEntry::want_logits);
  const int layers = std::ssize(weights_.layers);
  for (int layer = 0; layer < layers; ++layer) {
    Project(layer, batch);
    attention.Store(layer, batch, heads_);
    if (only_stores && layer == layers - 1) break;
    PSA_RETURN_IF_ERROR(attention.Attend(layer, batch, heads_));
    MergeHeads(weights_.layers[layer], batch);
    FeedForward(weights_.layers[layer], batch);
  }
  return Predict(batch);
}

absl::Status Transformer::Embed(const Batch& batch) {
  staging_.resize(residual_.size());
  std::span<float> rest = staging_;
  for (const BatchEntry& entry : batch.entries) {
    for (const int32_t token : entry.tokens) {
      PSA_RETURN_IF_ERROR(
          embeddings_.Read(token, rest.first(config_.hidden_size)));
      rest = rest.subspan(config_.hidden_size);
    }
  }
  for (float& value : staging_) value *= config_.embedding_scale;
  backend_.Upload(staging_, residual_.data);
  return absl::OkStatus();
}

void Transformer::UploadTurns(const Batch& batch, const model::RopeConfig& rope,
                              const kernels::Rows& turns) {
  const int size = config_.head_size;
  staging_.resize(turns.size());
  float* cosines = staging_.data();
  for (const BatchEntry& entry : batch.entries) {
    for (int position = entry.cache->length(); position < entry.end_position();
         ++position) {
      float* sines = cosines + size;
      for (int pair = 0; pair < size / 2; ++pair) {
        const int first = config_.rope_interleaved ? 2 * pair : pair;
        const int second = first + (config_.rope_interleaved ? 1 : size / 2);
        // In single precision, as the models were trained.
        const float angle =
            static_cast<float>(position) * rope.frequencies[pair];
        cosines[first] = cosines[second] = std::cos(angle) * rope.magnitude;
        sines[second] = std::sin(angle) * rope.magnitude;
        sines[first] = -sines[second];
      }
      cosines += turns.width;
    }
  }
  backend_.Upload(staging_, turns.data);
}

void Transformer::Project(int index, const Batch& batch) {
  const DeviceWeights::Layer& layer = weights_.layers[index];
  Norm(residual_, layer.attention_norm, branch_);
  backend_.MatMul(branch_, batch.decode_count,
                  {{{layer.query.get(), heads_.queries},
                    {layer.key.get(), heads_.keys},
                    {layer.value.get(), heads_.values}}});
  AddBias(layer.query_bias, heads_.queries);
  AddBias(layer.key_bias, heads_.keys);
  AddBias(layer.value_bias, heads_.values);
  const kernels::Rows each_query = heads_.queries.Reshaped(config_.head_size);
  const kernels::Rows each_key = heads_.keys.Reshaped(config_.head_size);
  Norm(each_query, layer.query_norm, each_query);
  Norm(each_key, layer.key_norm, each_key);
  const kernels::Rows& turns = turns_[config_.layers[index].rope];
  backend_.Rope(heads_.queries, turns, config_.rope_interleaved);
  backend_.Rope(heads_.keys, turns, config_.rope_interleaved);
}

void Transformer::MergeHeads(const DeviceWeights::Layer& layer,
                             const Batch& batch) {
  backend_.MatMul(heads_.outputs, batch.decode_count,
                  {{kernels::Product{layer.attention_output.get(), branch_}}});
  Norm(branch_, layer.post_attention_norm, branch_);
  backend_.Add(branch_, residual_);
}

void Transformer::FeedForward(const DeviceWeights::Layer& layer,
                              const Batch& batch) {
  Norm(residual_, layer.feed_forward_norm, branch_);
  backend_.MatMul(branch_, batch.decode_count,
                  {{{layer.gate.get(), gate_}, {layer.up.get(), up_}}});
  backend_.Gate(gate_, up_, config_.gelu);
  backend_.MatMul(gate_, batch.decode_count,
                  {{kernels::Product{layer.down.get(), branch_}}});
  Norm(branch_, layer.post_feed_forward_norm, branch_);
  backend_.Add(branch_, residual_);
}

absl::Status Transformer::Predict(const Batch& batch) {
  const int width = config_.hidden_size;
  int count = 0;
  for (const BatchEntry& entry : batch.entries) {
    if (!entry.want_logits) continue;
    const int last_row = entry.first_row + std::ssize(entry.tokens) - 1;
    Norm({residual_.row(last_row), 1, width}, weights_.output_norm,
         {branch_.row(count++), 1, width});
  }
  logits_.count = count;
  if (count > 0)
    backend_.MatMul({branch_.data, count, width}, count,
                    {{kernels::Product{weights_.output.get(), logits_}}});

  if (std::ssize(host_logits_) < logits_.size())
    host_logits_.resize(logits_.size());
  std::span<float> rest = std::span(host_logits_).first(logits_.size());
  PSA_RETURN_IF_ERROR(backend_.Download(logits_.data, rest));
  for (const BatchEntry& entry : batch.entries) {
    if (!entry.want_logits) continue;
    entry.output->logits = rest.first(logits_.width);
    rest = rest.subspan(logits_.width);
  }
  return absl::OkStatus();
}

void Transformer::Norm(const kernels::Rows& input,
                       const kernels::DeviceFloats& weight,
                       const kernels::Rows& output) {
  if (weight != nullptr)
    backend_.RmsNorm(input, weight.get(), config_.norm_epsilon, output);
}

void Transformer::AddBias(const kernels::DeviceFloats& bias,
                          const kernels::Rows& rows) {
  if (bias != nullptr) backend_.Add({bias.get(), 1, rows.width}, rows);
}

}  // namespace psa::worker
