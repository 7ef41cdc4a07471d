#include "kernels/cuda/experts.h"

#include "base/status_macros.h"
#include "kernels/cuda/device/copies.h"
#include "kernels/cuda/device/selection.h"
#include "kernels/grouped_experts.h"

namespace psa::kernels::cuda {
namespace {

class CudaExperts final : public Experts {
 public:
  CudaExperts(Backend& backend, Stream& stream, Multiplier& multiplier,
              const ExpertLayer& layer)
      : stream_(stream),
        multiplier_(multiplier),
        grouped_(NewGroupedExperts(backend, layer)),
        route_{.used = layer.used, .normalize = layer.normalize} {}

  absl::Status Load(const ExpertLayer& layer) {
    if (!layer.router_bias.empty())
      route_.biases = biases_.Fill(layer.router_bias);
    if (!layer.scales.empty()) route_.scales = scales_.Fill(layer.scales);
    PSA_ASSIGN_OR_RETURN(gate_, multiplier_.Stack(layer.gate));
    PSA_ASSIGN_OR_RETURN(up_, multiplier_.Stack(layer.up));
    PSA_ASSIGN_OR_RETURN(down_, multiplier_.Stack(layer.down));
    return stream_.status();
  }

  absl::Status ProjectUp(const ExpertRows& rows) override {
    if (rows.decode_rows < rows.hidden.count) return grouped_->ProjectUp(rows);
    route_.logits = rows.logits.data;
    route_.chosen = chosen_.Reserve(rows.visits.count);
    route_.weights = weights_.Reserve(rows.visits.count);
    route_.tokens = rows.logits.count;
    route_.experts = rows.logits.width;
    stream_.Run(route_, "choosing experts");
    multiplier_.MultiplyFew(
        rows.hidden, route_.chosen,
        {{{gate_.get(), rows.gates}, {up_.get(), rows.ups}}});
    return absl::OkStatus();
  }

  void ProjectDown(const ExpertRows& rows) override {
    if (rows.decode_rows < rows.hidden.count)
      return grouped_->ProjectDown(rows);
    multiplier_.MultiplyFew(rows.gates, route_.chosen,
                            {{Product{down_.get(), rows.visits}}});
    stream_.Run(MixRowsArgs{.input = rows.visits.data,
                            .weights = route_.weights,
                            .shared = rows.shared.width > 0 ? rows.shared.data
                                                            : nullptr,
                            .shared_logits = rows.shared_logits.data,
                            .output = rows.hidden.data,
                            .terms = route_.used,
                            .rows = rows.hidden.count,
                            .width = rows.hidden.width},
                "mixing experts");
  }

 private:
  Stream& stream_;
  Multiplier& multiplier_;
  const std::unique_ptr<Experts> grouped_;
  RouteArgs route_;
  std::unique_ptr<Matrix> gate_, up_, down_;
  Scratch<float> biases_{stream_}, scales_{stream_}, weights_{stream_};
  Scratch<int32_t> chosen_{stream_};
};

}  // namespace

absl::StatusOr<std::unique_ptr<Experts>> NewExperts(Backend& backend,
                                                    Stream& stream,
                                                    Multiplier& multiplier,
                                                    const ExpertLayer& layer) {
  auto experts =
      std::make_unique<CudaExperts>(backend, stream, multiplier, layer);
  PSA_RETURN_IF_ERROR(experts->Load(layer));
  return experts;
}

}  // namespace psa::kernels::cuda
