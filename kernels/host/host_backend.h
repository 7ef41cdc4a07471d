#ifndef PSA_KERNELS_HOST_HOST_BACKEND_H_
#define PSA_KERNELS_HOST_HOST_BACKEND_H_

#include "kernels/backend.h"
#include "kernels/grouped_experts.h"
#include "kernels/host/host_ops.h"
#include "kernels/thread_team.h"

namespace psa::kernels {

// What the back ends that compute in host memory have in common: that memory,
// the writing of KV blocks and their summaries, and the kernels that take too
// little of a step to be worth tuning.
class HostBackend : public Backend {
 public:
  void Copy(const void* from, size_t bytes, void* to) override;

  void AppendKv(const BlockLayout& layout,
                std::span<const KvAppend> appends) override;
  void Summarize(const BlockLayout& layout,
                 std::span<const SummaryBuild> builds) override;
  void Hadamard(const Rows& rows) override;
  void PropagateNan(std::span<const Rows> inputs, const Rows& output) override;

  absl::StatusOr<std::unique_ptr<Experts>> LoadExperts(
      const ExpertLayer& layer) override {
    return NewGroupedExperts(*this, layer);
  }
  void GatherRows(const Rows& input, std::span<const int32_t> indices,
                  const Rows& output) override;
  void CombineRows(const Rows& input, std::span<const int32_t> indices,
                   std::span<const float> weights, const Rows& output) override;
  void Scale(const Rows& rows, float factor) override;
  void SigmoidGate(const Rows& gate, const Rows& values) override;
  void ClampedGate(const Rows& gate, const Rows& up, float alpha,
                   float limit) override;
  void PartialRope(const Rows& heads, int head_size,
                   const Rows& cos_sin) override;
  HostOps* host_ops() override { return &ops_; }

 protected:
  explicit HostBackend(int threads) : team_(threads), ops_(team_) {}

  ThreadTeam& team() { return team_; }
  int threads() const { return team_.threads(); }

  template <typename Body>
  void ForEachRow(const Rows& rows, const Body& body) {
    kernels::ForEachRow(team_, rows, body);
  }

 private:
  absl::StatusOr<DeviceArray<void>> AllocateBytes(int64_t bytes) override;
  void UploadBytes(const void* host, size_t bytes, void* device) override {
    Copy(host, bytes, device);
  }
  absl::Status DownloadBytes(const void* device, size_t bytes,
                             void* host) override {
    Copy(device, bytes, host);
    return absl::OkStatus();
  }

  ThreadTeam team_;
  HostOps ops_;
};

}  // namespace psa::kernels

#endif  // PSA_KERNELS_HOST_HOST_BACKEND_H_
