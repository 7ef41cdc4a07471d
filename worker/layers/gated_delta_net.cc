#include "worker/layers/gated_delta_net.h"

#include <utility>
#include <vector>

#include "base/status_macros.h"

namespace psa::worker {
namespace {

class GatedDeltaNet final : public TokenMixer {
 public:
  GatedDeltaNet(const model::GatedDeltaNetConfig& config,
                const model::GatedDeltaNetWeights& weights, WeightLoader& load,
                const LayerResources& resources)
      : shape_{config.key_heads,  config.value_heads, config.key_size,
               config.value_size, config.conv_size,   config.tiled_heads},
        resources_(resources),
        input_(load(weights.input)),
        gate_(load(weights.gate)),
        alpha_(load(weights.alpha)),
        beta_(load(weights.beta)),
        conv_taps_(load(weights.conv_taps)),
        decay_rates_(load(weights.decay_rates)),
        decay_biases_(load(weights.decay_biases)),
        output_norm_(load.Norm(weights.output_norm)),
        output_(load(weights.output)) {
    Workspace& workspace = resources.workspace;
    workspace.Reserve(widths());
    workspace.state_floats = std::max(
        workspace.state_floats, int64_t{shape_.pages()} * shape_.page_floats());
  }

  absl::Status Allocate() {
    PSA_ASSIGN_OR_RETURN(drafts_,
                         resources_.backend.Allocate(
                             int64_t{kMaxDraftRows} *
                             (shape_.channels() + 2 * shape_.value_heads)));
    return absl::OkStatus();
  }

  KvCacheSpec kv_cache_spec() const override {
    return {
        .state_pages = shape_.pages(),
        .page_bytes = shape_.page_floats() * static_cast<int>(sizeof(float))};
  }

  absl::Status Forward(const LayerPass& pass,
                       const kernels::Rows& hidden) override {
    kernels::Backend& backend = resources_.backend;
    const auto [inputs, scratch, gates, outputs, alphas, betas] =
        resources_.workspace.Take(hidden.count, widths());
    const int decode_rows = pass.batch.decode_rows;
    backend.MatMul(hidden, decode_rows,
                   {{{input_.get(), inputs},
                     {gate_.get(), gates},
                     {alpha_.get(), alphas},
                     {beta_.get(), betas}}});
    const kernels::DeltaNetLayer layer = {shape_,
                                          conv_taps_.get(),
                                          decay_rates_.get(),
                                          decay_biases_.get(),
                                          inputs,
                                          scratch,
                                          alphas,
                                          betas,
                                          outputs};
    Recur(pass, layer);
    RecurDrafts(pass, layer);
    if (!pass.output_needed) return absl::OkStatus();

    const kernels::Rows heads = outputs.Reshaped(shape_.value_size);
    output_norm_(heads, heads);
    backend.Gate(gates, outputs, /*gelu=*/false);
    backend.MatMul(gates, decode_rows,
                   {{kernels::Product{output_.get(), hidden}}});
    return absl::OkStatus();
  }

  // Takes the state through the draft rows that were kept.
  void Commit(const Batch& batch, int layer) override {
    sequences_.clear();
    int saved = 0;
    for (const BatchEntry& entry : batch.decodes()) {
      if (entry.kept > 1) {
        sequences_.push_back({saved, entry.kept - 1, /*starts=*/false,
                              entry.sequence->state().pages(layer),
                              /*token_by_token=*/true});
      }
      saved += entry.rows() - 1;
    }
    if (sequences_.empty()) return;
    const auto [inputs, alphas, betas] = SavedDrafts();
    const auto rows = resources_.workspace.Take(saved, widths());
    resources_.backend.GatedDeltaRule(
        {shape_, conv_taps_.get(), decay_rates_.get(), decay_biases_.get(),
         inputs, /*scratch=*/rows[1], alphas, betas, /*outputs=*/rows[3]},
        sequences_);
  }

 private:
  std::array<int, 6> widths() const {
    const int values = shape_.value_heads * shape_.value_size;
    return {shape_.channels(),  shape_.channels(), values, values,
            shape_.value_heads, shape_.value_heads};
  }

  // The inputs, alphas and betas of the step's draft rows.
  std::array<kernels::Rows, 3> SavedDrafts() const {
    const kernels::Rows inputs = {drafts_.get(), kMaxDraftRows,
                                  shape_.channels()};
    const kernels::Rows alphas = {inputs.row(kMaxDraftRows), kMaxDraftRows,
                                  shape_.value_heads};
    return {inputs, alphas, alphas.Slice(kMaxDraftRows, kMaxDraftRows)};
  }

  // A decode's rows after the first are drafts, which may be taken back. They
  // run on a copy of the state, and their inputs are saved for Commit.
  void RecurDrafts(const LayerPass& pass, const kernels::DeltaNetLayer& layer) {
    kernels::Backend& backend = resources_.backend;
    const std::array from = {layer.inputs, layer.alphas, layer.betas},
                     to = SavedDrafts();
    int saved = 0;
    for (const BatchEntry& entry : pass.batch.decodes()) {
      const int first = entry.first_row + 1, count = entry.rows() - 1;
      if (count == 0) continue;
      for (size_t i = 0; i < from.size(); ++i)
        backend.Copy(from[i].row(first), sizeof(float) * count * from[i].width,
                     to[i].row(saved));
      saved += count;
      std::vector<float*> pages;
      for (const float* page : entry.sequence->state().pages(pass.layer)) {
        pages.push_back(resources_.workspace.state.get() +
                        pages.size() * shape_.page_floats());
        backend.Copy(page, sizeof(float) * shape_.page_floats(), pages.back());
      }
      backend.GatedDeltaRule(
          layer,
          {{{first, count, /*starts=*/false, pages, /*token_by_token=*/true}}});
    }
  }

  // Runs the prefills, and the first row of each decode. A sequence with
  // checkpoints goes up to each by itself. Then all go on together.
  void Recur(const LayerPass& pass, const kernels::DeltaNetLayer& layer) {
    kernels::Backend& backend = resources_.backend;
    sequences_.clear();
    for (const BatchEntry& entry : pass.batch.entries) {
      const Sequence& sequence = *entry.sequence;
      int position = sequence.length();
      const auto up_to = [&](int end) {
        const int begin = std::exchange(position, end);
        return kernels::DeltaNetSequence{
            entry.first_row + begin - sequence.length(), end - begin,
            begin == 0, sequence.state().pages(pass.layer)};
      };
      for (const StateCheckpoint& checkpoint : sequence.checkpoints()) {
        backend.GatedDeltaRule(layer, {{up_to(checkpoint.length)}});
        sequence.state().Save(sequence.state().pages(pass.layer), checkpoint,
                              backend);
      }
      const int end =
          entry.decode ? sequence.length() + 1 : entry.end_position();
      if (position < end) sequences_.push_back(up_to(end));
    }
    backend.GatedDeltaRule(layer, sequences_);
  }

  const kernels::DeltaNetShape shape_;
  const LayerResources resources_;
  const std::unique_ptr<kernels::Matrix> input_, gate_, alpha_, beta_;
  const kernels::DeviceFloats conv_taps_, decay_rates_, decay_biases_;
  const RmsNorm output_norm_;
  const std::unique_ptr<kernels::Matrix> output_;
  kernels::DeviceFloats drafts_;
  // Kept for its memory.
  std::vector<kernels::DeltaNetSequence> sequences_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<TokenMixer>> NewTokenMixer(
    const model::GatedDeltaNetConfig& config,
    const model::GatedDeltaNetWeights& weights, WeightLoader& load,
    const LayerResources& resources) {
  PSA_RETURN_IF_ERROR(CheckWidth("recurrent key size", config.key_size));
  PSA_RETURN_IF_ERROR(CheckWidth("recurrent value size", config.value_size));
  auto mixer =
      std::make_unique<GatedDeltaNet>(config, weights, load, resources);
  PSA_RETURN_IF_ERROR(mixer->Allocate());
  return mixer;
}

}  // namespace psa::worker
