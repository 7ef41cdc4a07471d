#include "bench/baselines/pool_baselines.h"

#include <algorithm>
#include <map>

#include "worker/cache/block_loader.h"
#include "worker/cache/eviction.h"
#include "worker/cache/tiers/disk_io.h"

namespace psa::bench {
namespace {

class PerLayerEvictor final : public worker::Evictor {
 public:
  PerLayerEvictor(std::unique_ptr<worker::EvictionPolicy> policy, int layers)
      : Evictor(std::move(policy)), layers_(layers) {}

  bool IsOverQuota(double share) const override { return share * layers_ >= 1; }

 private:
  // A slot that no layer asks for comes from the layer with the most.
  Queue& QueueOf(std::optional<int> layer) override {
    if (layer || queues_.empty()) return queues_[layer.value_or(0)];
    return std::ranges::max_element(
               queues_, {},
               [](const auto& entry) { return entry.second.size(); })
        ->second;
  }

  const int layers_;
  std::map<int, Queue> queues_;
};

class BlockingIo final : public worker::DiskIo {
 public:
  explicit BlockingIo(std::unique_ptr<DiskIo> inner)
      : inner_(std::move(inner)) {}

  void Submit(std::span<worker::DiskRequest* const> requests) override {
    inner_->Submit(requests);
    under_way_ += requests.size();
  }

  void Reap(bool /*wait*/, std::vector<worker::DiskRequest*>& ended) override {
    const size_t all = ended.size() + std::exchange(under_way_, 0);
    while (ended.size() < all) inner_->Reap(/*wait=*/true, ended);
  }

 private:
  const std::unique_ptr<DiskIo> inner_;
  size_t under_way_ = 0;
};

}  // namespace

void UsePoolPerLayer(int layers, worker::CacheOptions& options) {
  options.new_evictor =
      [layers](std::unique_ptr<worker::EvictionPolicy> policy) {
        return std::make_unique<PerLayerEvictor>(std::move(policy), layers);
      };
}

void UseBlockingLoads(worker::CacheOptions& options) {
  options.max_blocks_ahead = worker::BlockLoader::kGranule;
  options.wrap_io = [](std::unique_ptr<worker::DiskIo> io) {
    return std::make_unique<BlockingIo>(std::move(io));
  };
}

}  // namespace psa::bench
