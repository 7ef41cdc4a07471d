#include "worker/attention/decode_runner.h"

namespace psa::worker {
namespace {

class HostDecodeRunner final : public DecodeRunner {
 public:
  HostDecodeRunner(kernels::DecodeAttention& attention, BlockLoader& loader)
      : attention_(attention), loader_(loader) {}

  absl::Status Run(DecodePass& pass) override {
    progress_ = attention_.Begin(pass.shape, pass.heads);
    loader_.Start(pass.heads.size(), /*scan=*/false);
    while (true) {
      demands_.clear();
      for (size_t i = 0; i < pass.heads.size(); ++i) {
        demands_.push_back({pass.sources[i].blocks, progress_[i].likely,
                            static_cast<int>(progress_[i].wanted.size())});
      }
      const BlockLoader::Round round = loader_.Take(demands_);
      if (round.empty()) return loader_.status();
      Read(pass, round);
    }
  }

  bool runs_ahead() const override { return false; }
  std::span<const kernels::HeadProgress> Progress(
      const DecodePass& /*pass*/) override {
    return progress_;
  }

 private:
  void Read(const DecodePass& pass, BlockLoader::Round round) {
    views_.clear();
    for (size_t i = 0; i < round.size(); ++i) {
      const DecodePass::Source& source = pass.sources[i];
      const int32_t* block = progress_[i].wanted.data();
      for (const std::byte* address : round[i])
        views_.push_back(source.View(*block++, address));
    }
    rounds_.clear();
    const kernels::BlockView* next = views_.data();
    for (const auto& addresses : round) {
      rounds_.emplace_back(next, addresses.size());
      next += addresses.size();
    }
    progress_ = attention_.Read(rounds_, [this] { loader_.Settle(); });
  }

  kernels::DecodeAttention& attention_;
  BlockLoader& loader_;
  std::span<const kernels::HeadProgress> progress_;

  // Kept from step to step, for their memory.
  std::vector<BlockLoader::Demand> demands_;
  std::vector<kernels::BlockView> views_;
  std::vector<std::span<const kernels::BlockView>> rounds_;
};

}  // namespace

std::unique_ptr<DecodeRunner> NewHostDecodeRunner(
    kernels::DecodeAttention& attention, BlockLoader& loader) {
  return std::make_unique<HostDecodeRunner>(attention, loader);
}

}  // namespace psa::worker
