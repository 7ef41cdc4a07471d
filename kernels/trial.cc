#include "kernels/trial.h"

#include <algorithm>
#include <bit>
#include <cmath>

#include "kernels/weights/weight_codes.h"

namespace psa::kernels {
namespace {

constexpr float kAllBitsSet = std::bit_cast<float>(~0u);

}  // namespace

double LargestDifference(std::span<const float> a, std::span<const float> b) {
  if (a.empty() || a.size() != b.size()) return INFINITY;
  double largest = 0;
  for (size_t i = 0; i < a.size(); ++i) {
    const double difference = a[i] == b[i] ? 0 : std::abs(a[i] - b[i]);
    largest = std::max(largest, std::isnan(difference) ? INFINITY : difference);
  }
  return largest;
}

double RelativeError(std::span<const float> got,
                     std::span<const float> expected) {
  if (got.size() != expected.size()) return INFINITY;
  double errors = 0, squares = 0;
  for (size_t i = 0; i < got.size(); ++i) {
    errors += std::pow(got[i] - expected[i], 2);
    squares += std::pow(expected[i], 2);
  }
  const double error = std::sqrt(errors / squares);
  return std::isnan(error) ? INFINITY : error;
}

std::vector<float> TrialInputs::Normal(int64_t count, float deviation) {
  std::vector<float> values(count);
  std::normal_distribution<float> normal(0, deviation);
  for (float& value : values) value = normal(random_);
  return values;
}

std::vector<std::byte> TrialInputs::Weights(const TensorTypeInfo& type,
                                            int64_t count) {
  std::vector<std::byte> bytes(count / type.run_weights * type.run_bytes);
  std::vector<float> run(type.run_weights);
  for (size_t at = 0; at < bytes.size(); at += type.run_bytes) {
    do {
      for (int i = 0; i < type.run_bytes; ++i)
        bytes[at + i] = static_cast<std::byte>(random_());
      DequantizeRow({type.type, 1, type.run_weights, &bytes[at]}, 0, run);
    } while (!std::ranges::all_of(
        run, [](float weight) { return std::abs(weight) < 8; }));
  }
  return bytes;
}

TrialTokens TrialInputs::Tokens(int head_size, int count) {
  TrialTokens tokens = {Normal(count * head_size), Normal(count * head_size)};
  const std::vector<float> centres =
      Normal((count / kBlockTokens + 1) * head_size, 2);
  for (size_t i = 0; i < tokens.keys.size(); ++i) {
    tokens.keys[i] +=
        centres[i / head_size / kBlockTokens * head_size + i % head_size];
  }
  return tokens;
}

std::vector<float> TrialInputs::Queries(const AttentionShape& shape,
                                        int tokens) {
  return Normal(tokens * shape.group * shape.layout.head_size);
}

DeviceFloats Trial::Blank(int64_t floats) {
  return Put(std::vector<float>(floats, kAllBitsSet));
}

std::vector<float> Trial::Multiply(const Tensor& tensor,
                                   std::span<const float> input,
                                   int decode_rows, bool precise) {
  const int width = tensor.columns, outputs = tensor.rows;
  const int rows = std::ssize(input) / width;
  const auto matrix = backend_.LoadMatrix(tensor);
  status_.Update(matrix.status());
  // One float more, to show a write past the end.
  const DeviceFloats in = Put(input), out = Blank(rows * outputs + 1);
  if (!status_.ok()) return {};
  backend_.MatMul(
      {in.get(), rows, width}, decode_rows,
      {{Product{matrix->get(), {out.get(), rows, outputs}, precise}}});
  std::vector<float> result = Get(out.get(), rows * outputs + 1);
  if (!status_.ok()) return {};
  if (!std::isnan(result.back()))
    status_ = absl::InternalError("a product wrote past its output");
  result.pop_back();
  return result;
}

std::vector<float> Trial::Apply(std::span<const float> values, int width,
                                std::span<const float> other,
                                Operation operation) {
  const DeviceFloats first = Put(values), second = Put(other);
  if (!status_.ok()) return {};
  operation(backend_,
            {first.get(), static_cast<int>(values.size() / width), width},
            second.get());
  return Get(first.get(), std::ssize(values));
}

std::vector<float> Trial::RunDeltaRule(const DeltaNetShape& shape, int piece) {
  constexpr int kTokens = 77;
  TrialInputs inputs;
  std::vector<DeviceFloats> memory;
  const auto put = [&](const std::vector<float>& host) {
    return memory.emplace_back(Put(host)).get();
  };
  const auto rows = [&](int width) {
    return Rows{put(inputs.Normal(kTokens * width)), kTokens, width};
  };
  // From heads that forget at once to heads that forget nothing.
  std::vector<float> rates(shape.value_heads);
  for (size_t i = 0; i < rates.size(); ++i) rates[i] = -40 * std::pow(0.02, i);
  const DeltaNetLayer layer = {
      .shape = shape,
      .conv_taps = put(inputs.Normal(shape.conv_size * shape.channels())),
      .decay_rates = put(rates),
      .decay_biases = put(inputs.Normal(shape.value_heads)),
      .inputs = rows(shape.channels()),
      .scratch = rows(shape.channels()),
      .alphas = rows(shape.value_heads),
      .betas = rows(shape.value_heads),
      .outputs = rows(shape.value_heads * shape.value_size)};
  std::vector<float*> pages(shape.pages());
  for (float*& page : pages)
    page = memory.emplace_back(Blank(shape.page_floats())).get();
  if (!status_.ok()) return {};
  for (int first = 0; first < kTokens; first += piece) {
    const DeltaNetSequence sequence = {first, std::min(piece, kTokens - first),
                                       first == 0, pages};
    backend_.GatedDeltaRule(layer, {&sequence, 1});
  }
  return Get(layer.outputs.data, layer.outputs.size());
}

TrialHead::TrialHead(Trial& trial, const AttentionShape& shape,
                     const TrialTokens& tokens, const Summary& summary,
                     int chunk)
    : trial_(trial), shape_(shape) {
  const BlockLayout& layout = shape.layout;
  const int size = layout.head_size;
  const int length = std::ssize(tokens.keys) / size;
  const bool stored = summary.IsStoredBy(layout);
  const int64_t record = layout.bytes() + layout.sketch_bytes() +
                         (stored ? 0 : summary.bytes(size));
  sealed_bytes_ = length / kBlockTokens * record;
  memory_ = trial.Blank(sealed_bytes_ / sizeof(float) + layout.elements());
  const DeviceFloats keys = trial.Put(tokens.keys);
  const DeviceFloats values = trial.Put(tokens.values);
  if (!trial.status().ok()) return;

  auto* const start = reinterpret_cast<std::byte*>(memory_.get());
  std::vector<SealedBlock> sealed;
  std::vector<SummaryBuild> builds;
  for (int64_t at = 0; at < sealed_bytes_; at += record) {
    std::byte* const sketch = start + at + layout.bytes();
    std::byte* const built = sketch + layout.sketch_bytes();
    sealed.push_back({start + at, layout.stores_sketch() ? sketch : nullptr});
    blocks_.push_back(layout.View(start + at, sealed.back().sketch));
    if (!stored) builds.push_back({&summary, blocks_.back(), built});
    summaries_.push_back(stored ? sketch : built);
  }
  // The values lie first, for nothing says that they must follow the keys.
  const OpenBlock open = {start + sealed_bytes_ + 2 * layout.elements(),
                          start + sealed_bytes_};
  for (int first = 0; first < length; first += chunk) {
    const int end = std::min(length, first + chunk);
    const KvAppend append = {.keys = keys.get() + first * size,
                             .values = values.get() + first * size,
                             .stride = size,
                             .tokens = end - first,
                             .open = open,
                             .open_rows = first % kBlockTokens,
                             .sealed = std::span(sealed)
                                           .first(end / kBlockTokens)
                                           .subspan(first / kBlockTokens)};
    trial.backend().AppendKv(layout, {&append, 1});
  }
  trial.backend().Summarize(layout, builds);

  open_ = open.View(length % kBlockTokens);
  const std::vector<float> spoiled((kBlockTokens - open_.end_row) * size / 2,
                                   kAllBitsSet);
  for (std::byte* part : {open.keys, open.values}) {
    trial.backend().Upload(
        spoiled, reinterpret_cast<float*>(part) + open_.end_row * size / 2);
  }
}

std::vector<uint32_t> TrialHead::SealedBits() const {
  std::vector<uint32_t> bits;
  for (const float word :
       trial_.Get(memory_.get(), sealed_bytes_ / sizeof(float)))
    bits.push_back(std::bit_cast<uint32_t>(word));
  return bits;
}

std::vector<float> TrialHead::Prefill(std::span<const float> queries,
                                      int window, int piece_blocks,
                                      std::span<const float> sinks,
                                      const Progressive& progressive) const {
  const int64_t floats = std::ssize(queries);
  const DeviceFloats in = trial_.Put(queries);
  const DeviceFloats out = trial_.Blank(floats), carry = trial_.Blank(floats);
  const DeviceFloats device_sinks = sinks.empty() ? nullptr : trial_.Put(sinks);
  const DeviceArray<uint8_t> mask = progressive.mask.empty()
                                        ? nullptr
                                        : trial_.Put<uint8_t>(progressive.mask);
  if (!trial_.status().ok()) return {};
  std::vector<BlockView> views = blocks_;
  if (open_.end_row > 0) views.push_back(open_);
  const int stride = shape_.group * shape_.layout.head_size;
  PrefillHead head{
      .queries = in.get(),
      .outputs = out.get(),
      .carry = carry.get(),
      .stride = stride,
      .tokens = static_cast<int>(floats / stride),
      .length = static_cast<int>(blocks_.size()) * kBlockTokens + open_.end_row,
      .window = window,
      .sinks = device_sinks.get(),
      .bias = progressive.bias,
      .may_round = progressive.may_round,
      .near_blocks = progressive.near_blocks};
  if (!progressive.mask.empty()) {
    head.mask = {mask.get(), shape_.group, static_cast<int>(blocks_.size())};
    // What no query reads must not be touched.
    for (int block = 0; block < head.mask.blocks; ++block) {
      bool read = false;
      for (size_t at = block; at < progressive.mask.size();
           at += blocks_.size())
        read = read || progressive.mask[at] != 0;
      if (!read) views[block] = {};
    }
  }
  if (window > 0) {
    head.first_block =
        std::max(0, head.length - head.tokens + 1 - window) / kBlockTokens;
  }
  while (head.first_block < std::ssize(views)) {
    const int end = std::min<int>(
        views.size(), (head.first_block / piece_blocks + 1) * piece_blocks);
    head.blocks = std::span(views).first(end).subspan(head.first_block);
    trial_.backend().Prefill(shape_, {&head, 1});
    head.first_block = end;
    head.resumes = true;
  }
  return trial_.Get(out.get(), floats);
}

std::vector<uint8_t> TrialHead::Plan(std::span<const float> queries,
                                     double threshold,
                                     std::span<const float> sinks,
                                     const RelativeBias& bias) const {
  const DeviceFloats in = trial_.Put(queries);
  const DeviceFloats device_sinks = sinks.empty() ? nullptr : trial_.Put(sinks);
  const int stride = shape_.group * shape_.layout.head_size;
  const int count = std::ssize(queries) / stride / kBlockTokens;
  const int blocks = std::ssize(blocks_), rows = count * shape_.group;
  // These begin with a value that no plan writes.
  const auto entries =
      trial_.Put<uint8_t>(std::vector<uint8_t>(rows * blocks, UINT8_MAX));
  const auto skipped = trial_.Put<uint32_t>(std::vector(rows, UINT32_MAX));
  if (!trial_.status().ok()) return {};
  std::vector<PrefillRun> runs;
  for (int run = 0, own = blocks - count; run < count; ++run, ++own) {
    runs.push_back({in.get() + run * kBlockTokens * stride, stride,
                    blocks_[own], std::span(summaries_).first(own),
                    device_sinks.get(), /*sink_stride=*/0,
                    bias.From(run * kBlockTokens), threshold,
                    BlockMask{entries.get(), shape_.group, blocks}, run,
                    skipped.get() + run * shape_.group});
  }
  trial_.backend().PlanPrefill(shape_, runs);
  std::vector<uint8_t> mask = trial_.Get(entries.get(), rows * blocks);
  const std::vector<uint32_t> counts = trial_.Get(skipped.get(), rows);
  for (int row = 0; row < std::ssize(counts); ++row) {
    const int own = blocks - count + row / shape_.group;
    if (std::count(&mask[row * blocks], &mask[row * blocks + own], 0) !=
        counts[row])
      trial_.Fail(absl::InternalError("a plan miscounted what it skips"));
  }
  return mask;
}

std::vector<TrialHead::Answer> TrialHead::Decode(
    std::span<const Question> questions, int round_blocks, bool in_turn) {
  TrialDecode decode(questions);
  std::vector<Answer> answers = decode.Run(round_blocks, in_turn);
  for (size_t i = 0; i < answers.size(); ++i)
    answers[i].outputs = decode.Outputs(i);
  return answers;
}

TrialDecode::TrialDecode(std::span<const TrialHead::Question> questions)
    : questions_(questions), trial_(questions[0].head->trial_) {
  const KvAccess access = trial_.backend().kv_access();
  if (const auto* device = std::get_if<DeviceKv>(&access)) {
    gpu_ = device->decode;
  } else {
    host_ = std::get<DecodeAttention*>(access);
  }
  for (const auto& [head, queries, rule, first_row, sinks, weighs_blocks,
                    biases] : questions) {
    heads_.push_back(
        {.queries = memory_.emplace_back(trial_.Put(queries)).get(),
         .outputs =
             memory_.emplace_back(trial_.Blank(std::ssize(queries))).get(),
         .open = head->open_,
         .blocks = static_cast<int>(head->blocks_.size()),
         .summaries = head->summaries_,
         .rule = rule,
         .sinks = sinks.empty() ? nullptr
                                : memory_.emplace_back(trial_.Put(sinks)).get(),
         .weighs_blocks = weighs_blocks,
         .biases = biases});
    if (head->blocks_.empty()) heads_.back().open.first_row = first_row;
  }
  if (gpu_ != nullptr && trial_.status().ok()) MakeTables();
}

void TrialDecode::MakeTables() {
  pool_.slot_bytes = PagedPool::kSummaryUnit;
  for (const TrialHead::Question& question : questions_) {
    const auto* const start =
        reinterpret_cast<std::byte*>(question.head->memory_.get());
    if (pool_.base == nullptr || start < pool_.base) pool_.base = start;
  }
  uint32_t id = 0;
  for (const TrialHead::Question& question : questions_) {
    first_ids_.push_back(id);
    std::vector<uint32_t> words;
    const TrialHead& head = *question.head;
    for (size_t i = 0; i < head.blocks_.size(); ++i) {
      const std::byte* const sketch = head.blocks_[i].sketch;
      words.insert(words.end(),
                   {id++, pool_.PlaceOf(head.summaries_[i]),
                    sketch != nullptr ? pool_.PlaceOf(sketch) : 0});
    }
    table_memory_.push_back(trial_.Put<uint32_t>(words));
    tables_.push_back({table_memory_.back().get(), PagedHead::kEntryWords,
                       /*offset=*/0, question.first_row});
  }
  slots_ = trial_.Put<uint32_t>(std::vector(id, PagedPool::kNoSlot));
  pool_.slots = slots_.get();
}

TableWrite TrialDecode::SlotWrite(size_t head, int block, bool present) const {
  const std::byte* const address =
      questions_[head].head->blocks_.at(block).keys;
  return {slots_.get() + first_ids_[head] + block,
          present
              ? static_cast<uint32_t>((address - pool_.base) / pool_.slot_bytes)
              : PagedPool::kNoSlot};
}

std::span<const HeadProgress> TrialDecode::Begin(bool all_present) {
  const AttentionShape& shape = questions_[0].head->shape_;
  if (gpu_ == nullptr) return host_->Begin(shape, heads_);
  gpu_->Reset();
  if (!all_present || !all_present_) {
    std::vector<TableWrite> writes;
    for (size_t i = 0; i < heads_.size(); ++i) {
      for (int block = 0; block < heads_[i].blocks; ++block)
        writes.push_back(SlotWrite(i, block, all_present));
    }
    gpu_->Write(writes);
  }
  all_present_ = all_present;
  call_ =
      gpu_->Attend(shape, pool_, heads_, tables_, /*may_miss=*/!all_present);
  return gpu_->Await(call_);
}

std::span<const HeadProgress> TrialDecode::Pass(
    std::span<const std::span<const int32_t>> blocks) {
  std::vector<std::vector<BlockView>> views(heads_.size());
  std::vector<TableWrite> writes;
  for (size_t i = 0; i < heads_.size(); ++i) {
    for (const int32_t block : blocks[i]) {
      if (gpu_ != nullptr)
        writes.push_back(SlotWrite(i, block, /*present=*/true));
      views[i].push_back(questions_[i].head->blocks_.at(block));
      if (block == 0) views[i].back().first_row = questions_[i].first_row;
    }
  }
  if (gpu_ == nullptr) {
    return host_->Read(
        std::vector<std::span<const BlockView>>(views.begin(), views.end()),
        [] {});
  }
  gpu_->Write(writes);
  gpu_->Resume(pool_);
  return gpu_->Await(call_);
}

std::vector<TrialHead::Answer> TrialDecode::Run(int round_blocks,
                                                bool in_turn) {
  std::vector<TrialHead::Answer> answers(heads_.size());
  if (!trial_.status().ok()) return answers;
  std::span<const HeadProgress> progress =
      Begin(round_blocks == TrialHead::kAll && !in_turn);
  const auto wants = [](const HeadProgress& head) {
    return !head.wanted.empty();
  };
  for (size_t round = 0; std::ranges::any_of(progress, wants); ++round) {
    std::vector<std::span<const int32_t>> blocks(heads_.size());
    for (size_t i = 0; i < heads_.size(); ++i) {
      if (in_turn && i != round % heads_.size()) continue;
      const std::span<const int32_t> wanted = progress[i].wanted;
      blocks[i] = wanted.first(std::min<size_t>(round_blocks, wanted.size()));
      answers[i].order.insert(answers[i].order.end(), blocks[i].begin(),
                              blocks[i].end());
    }
    progress = Pass(blocks);
  }
  for (size_t i = 0; i < heads_.size(); ++i) {
    const HeadProgress& end = progress[i];
    TrialHead::Answer& answer = answers[i];
    answer.log_mass.assign(end.log_mass.begin(), end.log_mass.end());
    answer.block_weights.assign(end.block_weights.begin(),
                                end.block_weights.end());
    answer.blocks_read = end.blocks_read;
    answer.rows_skipped = end.rows_skipped;
    answer.tokens_read = end.tokens_read;
    answer.estimated_share = end.estimated_share;
  }
  return answers;
}

std::vector<float> TrialDecode::Outputs(size_t head) const {
  return trial_.Get(heads_[head].outputs, std::ssize(questions_[head].queries));
}

}  // namespace psa::kernels
