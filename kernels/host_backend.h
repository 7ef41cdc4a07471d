#ifndef PSA_KERNELS_HOST_BACKEND_H_
#define PSA_KERNELS_HOST_BACKEND_H_

#include "kernels/backend.h"
#include "kernels/thread_team.h"

namespace psa::kernels {

// What the back ends that compute in host memory have in common: that memory,
// and the writing of KV blocks and their summaries.
class HostBackend : public Backend {
 public:
  absl::StatusOr<DeviceFloats> Allocate(int64_t floats) override;
  void Upload(std::span<const float> host, float* device) override;
  absl::Status Download(const float* device, std::span<float> host) override;
  void Copy(const void* from, size_t bytes, void* to) override;

  void AppendKv(const BlockLayout& layout,
                std::span<const KvAppend> appends) override;
  void Summarize(const BlockLayout& layout,
                 std::span<const SummaryBuild> builds) override;

 protected:
  explicit HostBackend(int threads) : team_(threads) {}

  ThreadTeam& team() { return team_; }
  int threads() const { return team_.threads(); }

 private:
  ThreadTeam team_;
};

}  // namespace psa::kernels

#endif  // PSA_KERNELS_HOST_BACKEND_H_
