#include "worker/layers/inkling/stack.h"

#include <algorithm>
#include <array>
#include <deque>
#include <utility>
#include <variant>
#include <vector>

#include "absl/container/inlined_vector.h"
#include "base/check.h"
#include "base/divide_up.h"
#include "base/status_macros.h"
#include "kernels/host/host_ops.h"
#include "worker/layers/inkling/message_gate.h"
#include "worker/layers/inkling/relative_attention.h"
#include "worker/layers/inkling/short_conv.h"
#include "worker/layers/moe.h"

namespace psa::worker {
namespace {

using kernels::Rows;

// A layer's inputs are those of its queries, keys, values and experts.
constexpr int kAttentionInputs = 3, kInputs = 4;

// One stored layer.
struct Layer {
  Layer(const model::ModelConfig& model, const model::InklingConfig& inkling,
        const model::LayerConfig& config, const model::LayerWeights& weights,
        const model::InklingLayerWeights& own, WeightLoader& load,
        const LayerResources& resources)
      : mixed_inputs(std::ssize(own.attention_queries) / model.hidden_size),
        attention_queries(load(own.attention_queries)),
        feed_forward_query(load(own.feed_forward_query)),
        message_queries(load(own.message_queries)),
        input_norms{load.Norm(weights.mixer_norm),
                    load.Norm(own.key_input_norm),
                    load.Norm(own.value_input_norm)},
        feed_forward_norm(load.Norm(weights.feed_forward_norm)),
        attention(inkling, std::get<model::AttentionConfig>(config.mixer),
                  std::get<model::AttentionWeights>(weights.mixer), own, load,
                  resources),
        attention_conv(own.attention_conv.taps, inkling.conv_size,
                       attention.end_page(), load, resources.backend),
        feed_forward_conv(own.feed_forward_conv.taps, inkling.conv_size,
                          attention_conv.end_page(), load, resources.backend) {
    for (const model::MessageGateWeights& gate : own.message_gates)
      message_gates.emplace_back(gate, model.norm_epsilon, load, resources);
  }

  bool has_three_norms() const { return input_norms[1].weight != nullptr; }

  // The rows of `attention_queries`.
  const int mixed_inputs;
  const kernels::DeviceFloats attention_queries, feed_forward_query,
      message_queries;
  const std::array<RmsNorm, kAttentionInputs> input_norms;
  const RmsNorm feed_forward_norm;
  RelativeAttention attention;
  ShortConv attention_conv, feed_forward_conv;
  std::vector<MessageGate> message_gates;
  std::unique_ptr<FeedForward> experts;
};

// During a pass, the residual stream is that of the block which is running.
// `streams_[b]` is what block b began with: the embeddings, or the stream of
// the block before it. In a later pass of the loop, `last_pass_[b]` is the
// stream with which the loop's block b ended in the pass before.
class InklingStack final : public LayerStack {
 public:
  InklingStack(const model::Model& model, WeightLoader& load,
               const LayerResources& resources)
      : model_(model),
        inkling_(model.config().inkling.value()),
        loop_(inkling_.loop),
        load_(load),
        resources_(resources),
        ops_(*resources.backend.host_ops()) {}

  absl::Status Load(const model::LayerWeights& weights,
                    const LayerResources& for_feed_forward) override {
    const int index = std::ssize(layers_);
    const model::LayerConfig& config = ConfigOf(loop_.FirstRunOf(index));
    PSA_RETURN_IF_ERROR(CheckHeadSize(
        std::get<model::AttentionConfig>(config.mixer).head_size));
    PSA_RETURN_IF_ERROR(CheckWidth("message gates' rank", inkling_.gate_rank));
    const int64_t before = load_.bytes_per_step();
    Layer& layer =
        layers_.emplace_back(model_.config(), inkling_, config, weights,
                             weights.inkling.value(), load_, resources_);
    PSA_ASSIGN_OR_RETURN(
        layer.experts,
        NewFeedForward(std::get<model::MoeConfig>(config.feed_forward),
                       std::get<model::MoeWeights>(weights.feed_forward), load_,
                       for_feed_forward));
    if (loop_.Contains(index))
      load_.NoteReread((loop_.passes - 1) * (load_.bytes_per_step() - before));
    return absl::OkStatus();
  }

  absl::Status Finish(int max_rows) override {
    output_query_ = load_(model_.weights().output_query);
    streams_.resize(DivideUp(std::ssize(layers_), inkling_.block_layers));
    last_pass_.resize(loop_.length() / inkling_.block_layers);
    inputs_.resize(kAttentionInputs);
    messages_.resize(loop_.passes > 1 ? kInputs : 0);
    for (std::vector<Rows>* list :
         {&streams_, &last_pass_, &inputs_, &messages_}) {
      for (Rows& rows : *list) {
        rows = {nullptr, max_rows, model_.config().hidden_size};
        PSA_ASSIGN_OR_RETURN(memory_.emplace_back(),
                             resources_.backend.Allocate(rows.size()));
        rows.data = memory_.back().get();
        // The profiling run skips the layers that would write them.
        std::fill_n(rows.data, rows.size(), 0);
      }
    }
    return absl::OkStatus();
  }

  KvCacheSpec kv_cache_spec(int layer) const override {
    const auto& heads = std::get<model::AttentionConfig>(ConfigOf(layer).mixer);
    return {heads.kv_heads, heads.head_size, heads.sliding_window,
            layers_[loop_.StoredLayerOf(layer)].feed_forward_conv.end_page(),
            ShortConv::kPageFloats * sizeof(float)};
  }

  absl::Status Begin(const Batch& batch, const Rows& /*residual*/) override {
    for (std::vector<Rows>* list :
         {&streams_, &last_pass_, &inputs_, &messages_}) {
      for (Rows& rows : *list) rows.count = batch.rows;
    }
    return absl::OkStatus();
  }

  // The last layer's convolutions keep its outputs, so it runs whole even if
  // nothing else reads them.
  absl::Status Forward(const LayerPass& pass, const Rows& hidden) override {
    PSA_DCHECK(streams_[0].count == hidden.count);
    const int stored = loop_.StoredLayerOf(pass.layer);
    Layer& layer = layers_[stored];
    const bool repeats = loop_.PassOf(pass.layer) > 0;
    if (repeats && stored == loop_.start) BeginPass(pass.residual);
    if (repeats)
      ops_.AttendOverDepth(last_pass_, layer.message_queries.get(), messages_);

    const int block = stored / inkling_.block_layers;
    const bool begins_block = stored % inkling_.block_layers == 0;
    PSA_RETURN_IF_ERROR(layer.attention.Forward(
        pass,
        AttentionInputs(pass, layer, begins_block ? block : block + 1, repeats),
        hidden));
    if (begins_block) {
      Copy(pass.residual, streams_[block]);
      layer.attention_conv.Forward(pass, hidden, {}, pass.residual);
    } else {
      ConvolveAndAdd(pass, layer.attention_conv, hidden);
    }

    Mix(block + 1, pass.residual, layer.feed_forward_query, {&hidden, 1});
    if (repeats)
      layer.message_gates.back().Forward(pass, hidden, messages_.back(),
                                         hidden);
    layer.feed_forward_norm(hidden, hidden);
    PSA_RETURN_IF_ERROR(layer.experts->Forward(pass, hidden));
    ConvolveAndAdd(pass, layer.feed_forward_conv, hidden);

    if (pass.layer + 1 == std::ssize(model_.config().layers)) {
      Mix(block + 1, pass.residual, output_query_, {&hidden, 1});
      Copy(hidden, pass.residual);
    }
    return absl::OkStatus();
  }

  void Commit(const Batch& batch) override {
    for (int index = 0; index < std::ssize(model_.config().layers); ++index) {
      Layer& layer = layers_[loop_.StoredLayerOf(index)];
      layer.attention.Commit(batch, index);
      layer.attention_conv.Commit(batch, index);
      layer.feed_forward_conv.Commit(batch, index);
    }
  }

 private:
  const model::LayerConfig& ConfigOf(int layer) const {
    return model_.config().layers[layer];
  }

  void Copy(const Rows& from, const Rows& to) const {
    resources_.backend.Copy(from.data, from.size() * sizeof(float), to.data);
  }

  // Mixes the first `streams` of `streams_` and the running one.
  void Mix(int streams, const Rows& running,
           const kernels::DeviceFloats& queries,
           std::span<const Rows> outputs) const {
    absl::InlinedVector<Rows, 16> sources(streams_.begin(),
                                          streams_.begin() + streams);
    sources.push_back(running);
    ops_.AttendOverDepth(sources, queries.get(), outputs);
  }

  // Keeps what the last pass made, and goes back to what it began with.
  void BeginPass(const Rows& residual) {
    const size_t first = loop_.start / inkling_.block_layers;
    for (size_t i = 0; i + 1 < last_pass_.size(); ++i)
      std::swap(last_pass_[i], streams_[first + 1 + i]);
    Copy(residual, last_pass_.back());
    Copy(streams_[first], residual);
  }

  // One input serves queries, keys and values, where they do not differ.
  std::span<const Rows> AttentionInputs(const LayerPass& pass,
                                        const Layer& layer, int streams,
                                        bool repeats) const {
    if (layer.mixed_inputs > 0)
      Mix(streams, pass.residual, layer.attention_queries,
          std::span(inputs_).first(layer.mixed_inputs));
    const int count = repeats || layer.has_three_norms() ? kAttentionInputs : 1;
    // Backwards, since all may come from the first.
    for (int i = count - 1; i >= 0; --i) {
      Rows input = layer.mixed_inputs == 0 ? pass.residual
                                           : inputs_[i % layer.mixed_inputs];
      if (repeats) {
        layer.message_gates[i].Forward(pass, input, messages_[i], inputs_[i]);
        input = inputs_[i];
      }
      layer.input_norms[layer.has_three_norms() ? i : 0](input, inputs_[i]);
    }
    return std::span(inputs_).first(count);
  }

  void ConvolveAndAdd(const LayerPass& pass, ShortConv& conv,
                      const Rows& hidden) const {
    conv.Forward(pass, hidden, {}, inputs_[0]);
    resources_.backend.Add(inputs_[0], pass.residual);
  }

  const model::Model& model_;
  const model::InklingConfig inkling_;
  const model::LayerLoop loop_;
  WeightLoader& load_;
  const LayerResources resources_;
  kernels::HostOps& ops_;
  std::deque<Layer> layers_;
  kernels::DeviceFloats output_query_;
  // All are as large as the residual stream, and lie in `memory_`.
  std::vector<Rows> streams_, last_pass_, inputs_, messages_;
  std::vector<kernels::DeviceFloats> memory_;
};

}  // namespace

std::unique_ptr<LayerStack> NewInklingStack(const model::Model& model,
                                            WeightLoader& load,
                                            const LayerResources& resources) {
  return std::make_unique<InklingStack>(model, load, resources);
}

}  // namespace psa::worker
