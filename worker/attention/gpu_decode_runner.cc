#include <algorithm>
#include <bit>

#include "base/status_macros.h"
#include "worker/attention/decode_runner.h"

namespace psa::worker {
namespace {

using kernels::PagedPool;

constexpr int kEntryWords = kernels::PagedHead::kEntryWords;

// A sequence's table is [block][head][kEntryWords]; see PagedHead.
int StrideOf(Sequence& sequence) {
  return kEntryWords * std::ssize(sequence.tables().all());
}

class GpuDecodeRunner final : public DecodeRunner {
 public:
  GpuDecodeRunner(kernels::Backend& backend, kernels::PagedDecode& decode,
                  BlockPool& pool, BlockLoader& loader)
      : backend_(backend), decode_(decode), pool_(pool), loader_(loader) {}

  absl::Status BeginStep(const Batch& batch) override {
    PSA_RETURN_IF_ERROR(AddMoves());
    for (const BatchEntry& entry : batch.decodes())
      PSA_RETURN_IF_ERROR(AddNewBlocks(entry));
    Write();
    if (batch.decode_count == 0) return absl::OkStatus();
    if (reads_.words == nullptr) {
      const int64_t slots = pool_.slots().capacity();
      PSA_RETURN_IF_ERROR(reads_.Grow(backend_, slots));
      backend_.Upload(std::vector<uint32_t>(slots), reads_.words.get());
    }
    taken_reads_ =
        decode_.TakeReads(reads_.words.get() + next_slot_,
                          std::min<int64_t>(kernels::PagedDecode::kMostReads,
                                            std::ssize(owners_) - next_slot_));
    return absl::OkStatus();
  }

  absl::Status Run(DecodePass& pass) override {
    tables_.clear();
    for (const DecodePass::Source& source : pass.sources) {
      Sequence& sequence = *source.entry->sequence;
      const int stride = StrideOf(sequence);
      tables_.push_back(
          {sequence.device_table().words.get() +
               int64_t{source.first_block} * stride +
               kEntryWords * (source.table - sequence.tables().all().data()),
           stride, source.table->offset, source.first_token});
    }
    PSA_RETURN_IF_ERROR(WriteMoves());
    const bool may_miss =
        std::ranges::any_of(pass.sources, [&](const DecodePass::Source& head) {
          return !head.blocks.empty() && !pool_.HasLayerOf(head.blocks[0]);
        });
    pass.call =
        decode_.Attend(pass.shape, Pool(), pass.heads, tables_, may_miss);
    while (may_miss && Load(pass)) {
      const absl::Status written = WriteMoves();
      if (written.ok()) decode_.Resume(Pool());
      // This unpins. The mover lets those kernels finish before a slot is
      // reused.
      demands_.assign(demands_.size(), {});
      loader_.Next(demands_);
      PSA_RETURN_IF_ERROR(written);
    }
    return loader_.status();
  }

  bool runs_ahead() const override { return true; }
  std::span<const kernels::HeadProgress> Progress(
      const DecodePass& pass) override {
    return decode_.Await(pass.call);
  }

  // The counts of reads come back a fixed number at a time, as a sweep over the
  // slots, so that a longer context costs the host nothing.
  void EndStep() override {
    decode_.Reset();
    if (taken_reads_.empty()) return;
    for (const uint32_t count : std::exchange(taken_reads_, {}))
      pool_.CountHits(owners_[next_slot_++], count);
    if (next_slot_ < std::ssize(owners_)) return;
    next_slot_ = 0;
    pool_.policy().OnStep();
  }

 private:
  PagedPool Pool() const {
    return {pool_.slots().data(0), pool_.slots().slot_bytes(),
            slots_.words.get(), reads_.words.get()};
  }

  absl::Status AddMoves() {
    const std::vector<kvstore::BlockId> moves = pool_.TakeMoves();
    uint64_t ids = pool_.slots().capacity();
    for (const kvstore::BlockId block : moves)
      ids = std::max<uint64_t>(ids, block + 1);
    PSA_RETURN_IF_ERROR(slots_.Grow(backend_, std::bit_ceil(ids)));
    for (const kvstore::BlockId block : moves) {
      kvstore::SlotId slot = PagedPool::kNoSlot;
      if (pool_.Has(block)) {
        slot = (pool_.Address(block) - Pool().base) / Pool().slot_bytes;
        owners_.resize(std::max<size_t>(owners_.size(), slot + 1));
        owners_[slot] = block;
      }
      writes_.push_back({slots_.words.get() + block, slot});
    }
    return absl::OkStatus();
  }

  absl::Status AddNewBlocks(const BatchEntry& entry) {
    constexpr int kSpareBlocks = 64;
    DeviceTable& table = entry.sequence->device_table();
    const int64_t stride = StrideOf(*entry.sequence);
    const int blocks = entry.end_position() / kernels::kBlockTokens;
    if (table.capacity <= blocks * stride)
      PSA_RETURN_IF_ERROR(
          table.Grow(backend_, (blocks + blocks / 2 + kSpareBlocks) * stride));
    for (; table.blocks < blocks; ++table.blocks) {
      uint32_t* entries = table.words.get() + table.blocks * stride;
      for (const BlockTable& head : entry.sequence->tables().all()) {
        const int index = table.blocks - head.first_block;
        if (index >= 0) AddEntry(head, index, entries);
        entries += kEntryWords;
      }
    }
    return absl::OkStatus();
  }

  void AddEntry(const BlockTable& head, int index, uint32_t* entry) {
    writes_.push_back({entry, head.blocks[index]});
    if (const auto summaries = head.ranking(); !summaries.empty())
      writes_.push_back({entry + 1, Pool().PlaceOf(summaries[index])});
    if (const std::byte* sketch = head.SketchOf(index))
      writes_.push_back({entry + 2, Pool().PlaceOf(sketch)});
  }

  void Write() {
    decode_.Write(writes_);
    writes_.clear();
  }

  absl::Status WriteMoves() {
    PSA_RETURN_IF_ERROR(AddMoves());
    if (!writes_.empty()) Write();
    return absl::OkStatus();
  }

  // Returns false if no head lacks a block. Else some that they lack have come,
  // and are pinned.
  bool Load(const DecodePass& pass) {
    const std::span<const kernels::HeadProgress> progress = Progress(pass);
    demands_.clear();
    for (size_t i = 0; i < progress.size(); ++i) {
      demands_.push_back({pass.sources[i].blocks, progress[i].wanted,
                          static_cast<int>(progress[i].wanted.size())});
    }
    loader_.Start(demands_.size(), /*scan=*/false);
    return !loader_.Next(demands_).empty();
  }

  kernels::Backend& backend_;
  kernels::PagedDecode& decode_;
  BlockPool& pool_;
  BlockLoader& loader_;
  // The tables of PagedPool.
  DeviceTable slots_, reads_;
  // By slot, the block that had it last.
  std::vector<kvstore::BlockId> owners_;
  // The counts that this step takes, from this slot on.
  std::span<const uint32_t> taken_reads_;
  kvstore::SlotId next_slot_ = 0;

  // Kept from step to step, for their memory.
  std::vector<kernels::TableWrite> writes_;
  std::vector<kernels::PagedHead> tables_;
  std::vector<BlockLoader::Demand> demands_;
};

}  // namespace

std::unique_ptr<DecodeRunner> NewGpuDecodeRunner(kernels::Backend& backend,
                                                 kernels::PagedDecode& decode,
                                                 BlockPool& pool,
                                                 BlockLoader& loader) {
  return std::make_unique<GpuDecodeRunner>(backend, decode, pool, loader);
}

}  // namespace psa::worker
