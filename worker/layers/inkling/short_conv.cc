#include "worker/layers/inkling/short_conv.h"

#include <algorithm>

#include "base/divide_up.h"
#include "kernels/host/host_ops.h"

namespace psa::worker {

ShortConv::ShortConv(const std::vector<float>& taps, int size, int first_page,
                     WeightLoader& load, kernels::Backend& backend)
    : backend_(backend),
      taps_(load(taps)),
      size_(size),
      channels_(std::ssize(taps) / size),
      row_pages_(DivideUp(channels_, kPageFloats)),
      first_page_(first_page) {}

std::span<float* const> ShortConv::Pages(const Sequence& sequence,
                                         int layer) const {
  return sequence.state().pages(layer).first(end_page()).subspan(first_page_);
}

template <typename Use>
void ShortConv::ForEachPage(std::span<float* const> pages, int position,
                            const Use& use) const {
  int first = 0;
  for (float* const page :
       pages.subspan(position % (size_ - 1) * row_pages_, row_pages_)) {
    use(page, first, std::min(kPageFloats, channels_ - first));
    first += kPageFloats;
  }
}

void ShortConv::Push(std::span<float* const> pages, int position,
                     const kernels::Rows& inputs) const {
  for (int row = std::max(0, inputs.count + 1 - size_); row < inputs.count;
       ++row) {
    ForEachPage(pages, position + row, [&](float* page, int first, int count) {
      std::copy_n(inputs.row(row) + first, count, page);
    });
  }
}

void ShortConv::Forward(const LayerPass& pass, const kernels::Rows& inputs,
                        const kernels::Rows& dynamic_taps,
                        const kernels::Rows& outputs) {
  std::vector<float>& drafts = drafts_[pass.layer];
  drafts.clear();
  for (const BatchEntry& entry : pass.batch.entries) {
    const Sequence& sequence = *entry.sequence;
    const std::span<float* const> pages = Pages(sequence, pass.layer);
    const int start = sequence.length();
    history_.assign(int64_t{size_ - 1} * channels_, 0);
    const kernels::Rows history = {history_.data(), size_ - 1, channels_};
    for (int back = 1; back < size_ && back <= start; ++back) {
      ForEachPage(pages, start - back, [&](float* page, int first, int count) {
        std::copy_n(page, count, history.row(history.count - back) + first);
      });
    }
    const kernels::Rows own = inputs.Slice(entry.first_row, entry.rows());
    backend_.host_ops()->Convolve(
        {history, own, taps_.get(),
         dynamic_taps.Slice(entry.first_row, own.count),
         outputs.Slice(entry.first_row, own.count)});

    for (const StateCheckpoint& checkpoint : sequence.checkpoints()) {
      Push(pages, start, own.Slice(0, checkpoint.length - start));
      sequence.state().Save(pages, checkpoint, backend_);
    }
    Push(pages, start, own.Slice(0, entry.decode ? 1 : own.count));
    if (entry.decode)
      drafts.insert(drafts.end(), own.row(1), own.row(own.count));
  }
}

void ShortConv::Commit(const Batch& batch, int layer) {
  float* drafts = drafts_[layer].data();
  for (const BatchEntry& entry : batch.decodes()) {
    Push(Pages(*entry.sequence, layer), entry.sequence->length() + 1,
         {drafts, entry.kept - 1, channels_});
    drafts += int64_t{entry.rows() - 1} * channels_;
  }
}

}  // namespace psa::worker
