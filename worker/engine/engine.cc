#include "worker/engine/engine.h"

#include <algorithm>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_format.h"
#include "base/check.h"
#include "base/log.h"
#include "base/status_macros.h"
#include "base/system.h"
#include "base/text/progress_bar.h"
#include "kernels/read_rule.h"
#include "kvstore/client/local_link.h"
#include "worker/batch.h"
#include "worker/cache/block_manager.h"
#include "worker/cache/cache_layout.h"
#include "worker/engine/device.h"
#include "worker/engine/prefill_timing.h"
#include "worker/layers/transformer.h"

namespace psa::worker {
namespace {

// An expert's weights are read and unpacked for only a share of a step's
// tokens. Returns a step that gives each of them enough, or 0 for a dense
// model.
int StepTokensForExperts(const model::ModelConfig& config) {
  constexpr int kRowsPerExpert = 32, kLongestStep = 512;
  int tokens = 0;
  for (const model::LayerConfig& layer : config.layers) {
    const auto* moe = std::get_if<model::MoeConfig>(&layer.feed_forward);
    if (const auto* both =
            std::get_if<model::ParallelMoeConfig>(&layer.feed_forward))
      moe = &both->moe;
    if (moe != nullptr)
      tokens =
          std::max(tokens, moe->experts / moe->experts_used * kRowsPerExpert);
  }
  return std::min(tokens, kLongestStep);
}

const model::AttentionConfig* FirstFullAttention(
    const model::ModelConfig& config) {
  for (const model::LayerConfig& layer : config.layers) {
    const auto* heads = std::get_if<model::AttentionConfig>(&layer.mixer);
    if (heads != nullptr && heads->sliding_window == 0) return heads;
  }
  return nullptr;
}

// A pool outlives its worker, so the next one finds less of the GPU free.
absl::StatusOr<int64_t> KeptGpuPoolBytes(kvstore::StoreLink* link) {
  if (link == nullptr) return 0;
  v1::FindCacheRequest request;
  request.set_identity(std::string(BytesOf(PrefixHash())));
  PSA_ASSIGN_OR_RETURN(const v1::FindCacheResponse kept,
                       link->FindCache(request));
  return kept.gpu_pool_bytes();
}

class DeviceEngine : public Engine {
 public:
  DeviceEngine(const model::Model& model, const EngineOptions& options)
      : model_(model), config_(model.config()), options_(options) {}

  absl::Status Start(kvstore::StoreLink* link) {
    PSA_RETURN_IF_ERROR(Validate(options_));
    if (options_.max_context > config_.max_context) {
      return absl::InvalidArgumentError(
          absl::StrCat("--max-context is ", options_.max_context,
                       ", but the model was made for at most ",
                       config_.max_context, " tokens"));
    }
    if (options_.threads == 0) options_.threads = UsableCores();
    PSA_ASSIGN_OR_RETURN(const int64_t pool_bytes, KeptGpuPoolBytes(link));
    PSA_ASSIGN_OR_RETURN(device_, OpenDevice(model_, options_, pool_bytes));
    if (options_.max_step_tokens == 0) {
      options_.max_step_tokens = std::max(
          {options_.max_sequences, efficient_step_tokens(),
           device_.driver != nullptr ? kGpuStepTokens : kCpuStepTokens});
    }
    // Before the pool, which is sized by what is free.
    PSA_ASSIGN_OR_RETURN(transformer_, LoadTransformer());
    if (device_.driver != nullptr) PSA_RETURN_IF_ERROR(ChoosePrefill());
    if (device_.driver != nullptr && options_.attention.max_error > 0)
      Log(LogLevel::kWarning, "a GPU goes by --threshold, not by --max-error");
    PSA_RETURN_IF_ERROR(OpenCache(link));
    return FitContextToPool();
  }

  absl::StatusOr<std::unique_ptr<Sequence>> NewSequence(
      const AttentionSettings& attention) override {
    PSA_DCHECK(batch_.entries.empty());
    PSA_RETURN_IF_ERROR(kernels::Validate(attention));
    if (attention.mode == AttentionMode::kScoreGap && !options_.wrap_decode)
      return absl::UnimplementedError("the score gap is only for evaluation");
    PSA_RETURN_IF_ERROR(block_manager_->MakeRoom(layout_.state_slots));
    PSA_ASSIGN_OR_RETURN(OpenBlockMemory::Lease open, open_memory_->Take());
    return std::make_unique<Sequence>(*block_manager_, layout_, std::move(open),
                                      attention);
  }

  absl::StatusOr<std::unique_ptr<Sequence>> NewSharingSequence(
      const AttentionSettings& attention, absl::string_view salt,
      std::span<const int32_t> tokens) override {
    PSA_ASSIGN_OR_RETURN(std::unique_ptr<Sequence> sequence,
                         NewSequence(attention));
    if (tokens.empty()) return sequence;
    PSA_RETURN_IF_ERROR(
        sequence->SharePrefix(PrefixChain(identity_, salt, tokens), tokens,
                              options_.cache_replies, *device_.backend));
    queried_tokens_ += std::ssize(tokens);
    hit_tokens_ += sequence->length();
    return sequence;
  }

  absl::StatusOr<std::unique_ptr<Sequence>> Fork(
      const Sequence& parent, const AttentionSettings& attention) override {
    PSA_ASSIGN_OR_RETURN(std::unique_ptr<Sequence> fork,
                         NewSequence(attention));
    fork->ForkFrom(parent, *device_.backend);
    return fork;
  }

  absl::StatusOr<StepOutcome> Append(
      std::span<const StepInput> inputs) override {
    PSA_DCHECK(batch_.entries.empty());
    if (absl::Status bad = CheckStep(inputs); !bad.ok())
      return Refusal{std::move(bad)};
    if (inputs.empty()) return std::span<StepOutput>();
    int64_t slots = 0;
    for (const StepInput& input : inputs)
      slots += input.sequence->SlotsToAppend(input.tokens.size());
    const absl::Status room = block_manager_->MakeRoom(slots);
    PSA_RETURN_IF_ERROR(block_manager_->pool().status());
    if (absl::IsResourceExhausted(room)) return Refusal{room};
    PSA_RETURN_IF_ERROR(room);
    MakeBatch(inputs);
    for (const BatchEntry& entry : batch_.entries)
      entry.sequence->Append(entry.rows());
    for (const BatchEntry& entry : batch_.prefills())
      entry.sequence->AddCheckpoints(entry.rows());
    PSA_RETURN_IF_ERROR(attention_->BeginStep(batch_));
    PSA_RETURN_IF_ERROR(transformer_->Forward(batch_, *attention_));
    PSA_RETURN_IF_ERROR(attention_->EndStep());
    for (const BatchEntry& entry : batch_.entries) {
      if (!entry.sequence->tables().damaged()) continue;
      *entry.output = {.status = absl::DataLossError(
                           "a block of the KV cache was damaged on disk")};
    }
    return std::span(outputs_).first(inputs.size());
  }

  absl::Status Commit(std::span<const int> kept) override {
    if (batch_.entries.empty()) return absl::OkStatus();
    PSA_DCHECK(kept.empty() || kept.size() == batch_.entries.size());
    for (BatchEntry& entry : batch_.entries) {
      entry.kept =
          kept.empty() ? entry.rows() : kept[entry.output - outputs_.data()];
      PSA_DCHECK(entry.kept <= entry.rows() &&
                 entry.kept >= (entry.decode ? 1 : entry.rows()));
    }
    transformer_->Commit(batch_);
    for (const BatchEntry& entry : batch_.entries) {
      if (entry.output->status.ok())
        entry.sequence->Commit(entry.tokens.first(entry.kept), entry.decode);
    }
    for (const BatchEntry& entry : batch_.decodes()) {
      if (entry.output->status.ok())
        entry.sequence->CheckpointReply(*device_.backend);
    }
    batch_.entries.clear();
    return block_manager_->EndStep(/*decoded=*/batch_.decode_count > 0);
  }

  absl::StatusOr<std::span<float>> ComputeLogits(
      std::span<const float> hidden_state) override {
    PSA_DCHECK(batch_.entries.empty() && !is_mtp_head());
    PSA_DCHECK(std::ssize(hidden_state) == config_.hidden_size);
    return transformer_->ComputeLogits(hidden_state);
  }

  absl::Status Check(const StepInput& input) const override {
    const int rows = std::ssize(input.tokens);
    PSA_DCHECK(!is_mtp_head() || (input.logit_rows == 0 && !input.each_logits));
    PSA_DCHECK(std::ssize(input.previous_hidden_states) ==
               (is_mtp_head() ? rows * config_.hidden_size : 0));
    if (rows < std::max(1, input.logit_rows) || input.logit_rows < 0) {
      return absl::InvalidArgumentError(
          "an input needs at least one token, and one for each row of logits");
    }
    if (input.decode && rows > MaxDecodeRows(input.sequence->length()))
      return absl::InvalidArgumentError(
          "a decode's rows must lie in one block");
    const int64_t length = input.sequence->length() + std::ssize(input.tokens);
    if (length > options_.max_context) {
      return absl::OutOfRangeError(absl::StrCat(
          "a sequence of ", length, " tokens is longer than the context of ",
          options_.max_context));
    }
    for (const int32_t token : input.tokens) {
      if (token < 0 || token >= config_.vocabulary_size) {
        return absl::InvalidArgumentError(
            absl::StrCat("token ", token, " is outside the vocabulary of ",
                         config_.vocabulary_size));
      }
    }
    return absl::OkStatus();
  }

  absl::Status ReturnSpareSlots() override {
    return block_manager_->ReturnSpareSlots();
  }
  absl::Status FlushWrites() override {
    // A request that arrives meanwhile has to wait.
    return block_manager_->FlushWrites(std::chrono::seconds(2));
  }
  v1::CacheReport Administer(const v1::CacheCommand& command) override {
    return block_manager_->Administer(command);
  }
  void WriteStats(v1::CacheStats& stats) const override {
    block_manager_->WriteStats(stats);
    stats.set_prefix_queried_tokens(queried_tokens_);
    stats.set_prefix_hit_tokens(hit_tokens_);
  }

  const EngineOptions& options() const override { return options_; }
  std::string device() const override { return device_.Describe(); }
  int efficient_step_tokens() const override {
    return StepTokensForExperts(config_);
  }
  int64_t weight_bytes() const override {
    return transformer_->bytes_per_step();
  }
  int64_t pool_used_bytes() const override {
    const BlockPool& pool = block_manager_->pool();
    return (pool.slots().used() - pool.stats().idle_slots) * layout_.slot_bytes;
  }

  PoolBudget budget() const override {
    const BlockPool& pool = block_manager_->pool();
    PoolBudget budget =
        layout_.Budget(options_.max_step_tokens, block_manager_->bytes_behind(),
                       kernels::SummaryFor(options_.attention));
    budget.pool =
        std::max<int64_t>(0, pool.slots().capacity() - pool.read_slots()) *
        layout_.slot_bytes;
    return budget;
  }

 private:
  bool is_mtp_head() const { return model_.weights().mtp_input.has_value(); }

  absl::StatusOr<std::unique_ptr<Transformer>> LoadTransformer() const {
    // Less than this loads in about a second, and needs no progress bar.
    constexpr int64_t kQuickBytes = 512 << 20;
    int64_t bytes = 0;
    for (const Tensor& matrix : model_.weights().matrices)
      bytes += matrix.bytes();
    // A node's workers share a terminal, so only the first draws on it.
    const bool shown = bytes > kQuickBytes && options_.worker_index == 0;
    const std::string stage =
        absl::StrCat("loading ", model_.name(), " (", FormatBytes(bytes), ")");
    ProgressBar bar;
    return Transformer::Load(
        model_, {*device_.backend, device_.cpu.get(), device_.cpu_moe_layers},
        options_.max_step_tokens, options_.max_sequences, [&](double done) {
          if (shown) bar.Callback()(stage, done);
        });
  }

  // A GPU's exact prefill is so quick that planning may not pay. The work that
  // is timed grows with the GPU, to about 32K tokens on the largest.
  absl::Status ChoosePrefill() {
    using kernels::kBlockTokens;
    AttentionSettings& defaults = options_.attention;
    const model::AttentionConfig* const heads = FirstFullAttention(config_);
    const int longest =
        options_.max_context > 0 ? options_.max_context : config_.max_context;
    if (defaults.prefill != PrefillMode::kAuto || heads == nullptr ||
        longest <= defaults.exact_prefill_blocks * kBlockTokens)
      return absl::OkStatus();
    PSA_ASSIGN_OR_RETURN(const auto gpus, device_.driver->List());
    const int blocks =
        std::min(8 * gpus[device_.gpu].processors, longest / kBlockTokens);
    const int runs = std::max(
        1, std::min(blocks / 16, options_.max_step_tokens / kBlockTokens));
    PSA_ASSIGN_OR_RETURN(
        const PrefillTimes times,
        TimePrefill(*device_.backend,
                    {{options_.ParsedKvType(), heads->head_size},
                     heads->query_heads / heads->kv_heads,
                     heads->scale},
                    heads->kv_heads, runs * kBlockTokens,
                    blocks * kBlockTokens));
    defaults.exact_prefill_is_faster = times.exact_ms < times.progressive_ms;
    Log(LogLevel::kInfo,
        absl::StrFormat(
            "--prefill auto took %s: at %d tokens a layer's attention takes "
            "%.2f ms exactly, and %.2f ms progressively",
            defaults.ComputesProgressively() ? "progressive" : "exact",
            blocks * kBlockTokens, times.exact_ms, times.progressive_ms));
    return absl::OkStatus();
  }

  PrefixHash IdentityFor(absl::string_view kv_type) const {
    return ExtendHash(transformer_->weights_hash(), kv_type);
  }

  // A cache serves only its own type, and what users have stored must stay in
  // use.
  absl::Status ChooseKvType(kvstore::StoreLink& link) {
    if (options_.kv_type != "auto") return absl::OkStatus();
    const char* const preferred = InfoOf(kDefaultKvType).name;
    options_.kv_type = preferred;
    for (const kernels::KvType type : kernels::kKvTypes) {
      v1::FindCacheRequest request;
      request.set_identity(
          std::string(BytesOf(IdentityFor(InfoOf(type).name))));
      PSA_ASSIGN_OR_RETURN(const v1::FindCacheResponse cache,
                           link.FindCache(request));
      if (!cache.found()) continue;
      options_.kv_type = InfoOf(type).name;
      break;
    }
    if (options_.kv_type != preferred) {
      Log(LogLevel::kInfo,
          absl::StrCat("--kv-type auto took ", options_.kv_type,
                       ", in which --cache-dir holds this model; --kv-type ",
                       preferred, ", the default, starts a cache of its own"));
    }
    return absl::OkStatus();
  }

  absl::Status OpenCache(kvstore::StoreLink* link) {
    if (link == nullptr) {
      PSA_ASSIGN_OR_RETURN(
          own_link_, kvstore::NewLocalLink({.gpu_driver = device_.driver}));
      link = own_link_.get();
    }
    PSA_RETURN_IF_ERROR(ChooseKvType(*link));
    const kernels::KvType kv_type = options_.ParsedKvType();
    layout_ = CacheLayout(transformer_->KvCacheSpecs(), kv_type);
    identity_ = IdentityFor(options_.kv_type);
    kernels::Backend& backend = *device_.backend;
    // Before the pool, which is sized by what is free.
    open_memory_ =
        std::make_unique<OpenBlockMemory>(backend, layout_.open_bytes);
    PSA_RETURN_IF_ERROR(open_memory_->Reserve(options_.max_sequences));
    const kernels::KvAccess access = backend.kv_access();
    const auto* const gpu = std::get_if<kernels::DeviceKv>(&access);
    PSA_ASSIGN_OR_RETURN(
        block_manager_,
        BlockManager::Open(*link,
                           {.identity = identity_,
                            .block_bytes = layout_.block_bytes,
                            .stripe_layout = layout_.stripe_layout,
                            .gpu_driver = device_.driver,
                            .mover = gpu != nullptr ? gpu->mover : nullptr,
                            .gpu = device_.gpu},
                           options_.cache));
    BlockPool& pool = block_manager_->pool();
    loader_ = std::make_unique<BlockLoader>(pool);
    std::unique_ptr<DecodeRunner> runner =
        gpu != nullptr
            ? NewGpuDecodeRunner(backend, *gpu->decode, pool, *loader_)
            : NewHostDecodeRunner(*std::get<kernels::DecodeAttention*>(access),
                                  *loader_);
    if (options_.wrap_decode)
      runner = options_.wrap_decode(std::move(runner), backend, pool);
    attention_ = std::make_unique<PagedAttention>(backend, pool, *loader_,
                                                  kv_type, std::move(runner));
    return absl::OkStatus();
  }

  // A context that was asked for must fit. The model's own shrinks to fit.
  absl::Status FitContextToPool() {
    const PoolBudget room = budget();
    const bool asked = options_.max_context > 0;
    const int wanted = asked ? options_.max_context
                             : std::min(config_.max_context, kLongestContext);
    const int64_t fits = room.LongestSequence();
    options_.max_context = std::min<int64_t>(wanted, fits);
    if (fits >= wanted) return absl::OkStatus();
    std::string shortage =
        absl::StrCat("a context of ", wanted, " tokens needs a KV pool of ",
                     FormatBytes(room.whole.For(wanted)));
    if (room.behind > 0) {
      absl::StrAppend(
          &shortage, ", or one of ",
          FormatBytes(room.resident.For(wanted) + room.step), " with ",
          FormatBytes(room.whole.For(wanted) - room.resident.For(wanted)),
          " behind it, where there are ", FormatBytes(room.behind));
    }
    absl::StrAppend(&shortage, ", but the pool has ", FormatBytes(room.pool));
    if (asked || fits < kernels::kBlockTokens) {
      return absl::ResourceExhaustedError(
          shortage +
          "; see --pool-size, --cache-size, --max-context and --kv-type");
    }
    Log(LogLevel::kWarning,
        absl::StrCat(shortage, "; the context is limited to ", fits));
    return absl::OkStatus();
  }

  absl::Status CheckStep(std::span<const StepInput> inputs) const {
    int64_t tokens = 0, drafts = 0;
    for (const StepInput& input : inputs) {
      tokens += std::ssize(input.tokens);
      drafts += input.decode ? std::ssize(input.tokens) - 1
                             : std::max(0, input.logit_rows - 1);
    }
    if (drafts > kMaxDraftRows) {
      return absl::InvalidArgumentError(absl::StrCat(
          "a step has ", drafts, " draft rows; the limit is ", kMaxDraftRows));
    }
    if (tokens > options_.max_step_tokens ||
        std::ssize(inputs) > options_.max_sequences) {
      return absl::InvalidArgumentError(
          absl::StrCat("a step has ", tokens, " tokens in ", inputs.size(),
                       " sequences; the limits are ", options_.max_step_tokens,
                       " and ", options_.max_sequences));
    }
    for (const StepInput& input : inputs) {
      if (std::ranges::count(inputs, input.sequence, &StepInput::sequence) >
          1) {
        return absl::InvalidArgumentError(
            "a sequence appears twice in one step");
      }
      PSA_RETURN_IF_ERROR(Check(input));
    }
    return absl::OkStatus();
  }

  void MakeBatch(std::span<const StepInput> inputs) {
    if (outputs_.size() < inputs.size()) outputs_.resize(inputs.size());
    batch_.rows = 0;
    batch_.decode_count = std::ranges::count(inputs, true, &StepInput::decode);
    for (const bool decode : {true, false}) {
      for (size_t i = 0; i < inputs.size(); ++i) {
        const StepInput& input = inputs[i];
        if (input.decode != decode) continue;
        outputs_[i].status = absl::OkStatus();
        outputs_[i].logits = {};
        outputs_[i].hidden_states.clear();
        outputs_[i].reads.clear();
        outputs_[i].block_weights.assign(
            input.weighs_blocks ? input.tokens.size() : 0, {});
        outputs_[i].prefill = {};
        batch_.entries.push_back({input, batch_.rows, &outputs_[i]});
        batch_.rows += std::ssize(input.tokens);
      }
      if (decode) batch_.decode_rows = batch_.rows;
    }
  }

  const model::Model& model_;
  const model::ModelConfig& config_;
  EngineOptions options_;
  CacheLayout layout_;
  Device device_;
  std::unique_ptr<Transformer> transformer_;
  // The hash of the model and the KV format.
  PrefixHash identity_ = {};
  std::unique_ptr<OpenBlockMemory> open_memory_;
  std::unique_ptr<kvstore::StoreLink> own_link_;
  std::unique_ptr<BlockManager> block_manager_;
  std::unique_ptr<BlockLoader> loader_;
  std::unique_ptr<PagedAttention> attention_;
  // It has entries only from Append to Commit.
  Batch batch_;
  std::vector<StepOutput> outputs_;
  int64_t queried_tokens_ = 0;
  int64_t hit_tokens_ = 0;
};

}  // namespace

absl::StatusOr<std::span<StepOutput>> Engine::Step(
    std::span<const StepInput> inputs) {
  PSA_ASSIGN_OR_RETURN(const StepOutcome outcome, Append(inputs));
  if (const auto* refusal = std::get_if<Refusal>(&outcome))
    return refusal->cause;
  PSA_RETURN_IF_ERROR(Commit({}));
  const auto outputs = std::get<std::span<StepOutput>>(outcome);
  for (const StepOutput& output : outputs) PSA_RETURN_IF_ERROR(output.status);
  return outputs;
}

absl::StatusOr<std::unique_ptr<Engine>> Engine::Create(
    const model::Model& model, const EngineOptions& options,
    kvstore::StoreLink* link) {
  auto engine = std::make_unique<DeviceEngine>(model, options);
  PSA_RETURN_IF_ERROR(engine->Start(link));
  return engine;
}

}  // namespace psa::worker
