#include "grammar/compiler.h"

#include <algorithm>
#include <exception>
#include <utility>

#include "absl/strings/str_cat.h"
#include "base/prefix_hash.h"
#include "grammar/child_process.h"
#include "grammar/xgrammar_log.h"
#include "xgrammar/compiler.h"

namespace psa::grammar {
namespace {

constexpr size_t kMaxSourceBytes = size_t{1} << 20;
constexpr size_t kMaxCompiledBytes = size_t{64} << 20;
constexpr size_t kMaxWaiting = 256;
constexpr ChildLimits kLimits = {.time = std::chrono::seconds(20),
                                 .memory_bytes = size_t{1} << 30};

absl::StatusOr<std::string> Serialize(const std::string& source,
                                      const xgrammar::TokenizerInfo& tokens) {
  std::string serialized;
  try {
    serialized = xgrammar::GrammarCompiler(tokens, /*max_threads=*/1)
                     .CompileStructuralTag(source)
                     .SerializeJSON();
  } catch (const std::exception& error) {
    return absl::InvalidArgumentError(error.what());
  }
  // XGrammar only warns of a constraint that it drops.
  if (const std::string warning = TakeWarning(); !warning.empty())
    return absl::InvalidArgumentError(warning);
  if (serialized.size() <= kMaxCompiledBytes) return serialized;
  return absl::InvalidArgumentError(absl::StrCat(
      "the result has more than ", kMaxCompiledBytes >> 20, " MiB"));
}

}  // namespace

Compiler::Compiler(const Vocabulary& vocabulary)
    : vocabulary_(vocabulary),
      thread_([this](const std::stop_token& stop) { Work(stop); }) {}

void Compiler::Compile(std::string source,
                       const std::shared_ptr<Waiter>& waiter) {
  if (source.size() > kMaxSourceBytes) {
    return waiter->OnCompiled(absl::InvalidArgumentError(
        absl::StrCat("it has more than ", kMaxSourceBytes >> 20, " MiB")));
  }
  std::string key(BytesOf(ExtendHash(PrefixHash(), source)));
  Result result = absl::ResourceExhaustedError(absl::StrCat(
      kMaxWaiting, " requests already wait for their grammars to compile"));
  {
    const MutexLock lock(mutex_);
    std::erase_if(queue_, [](const Job& job) { return job.waiter.expired(); });
    if (const Result* cached = cache_.Find(key)) {
      result = *cached;
    } else if (queue_.size() < kMaxWaiting) {
      queue_.push_back({std::move(key), std::move(source), waiter});
      return has_job_.notify_one();
    }
  }
  waiter->OnCompiled(result);
}

void Compiler::Work(const std::stop_token& stop) {
  const auto has_job = [this] {
    mutex_.AssumeHeld();
    return !queue_.empty();
  };
  while (true) {
    MutexLock lock(mutex_);
    has_job_.wait(mutex_, stop, has_job);
    if (stop.stop_requested()) return;
    const Job job = std::move(queue_.front());
    queue_.pop_front();
    lock.Unlock();
    if (job.waiter.expired()) continue;
    const Result result = Run(job, stop);
    if (const auto waiter = job.waiter.lock()) waiter->OnCompiled(result);
  }
}

bool Compiler::IsWanted(const Job& job) {
  const MutexLock lock(mutex_);
  return !job.waiter.expired() ||
         std::ranges::any_of(queue_, [&](const Job& other) {
           return other.key == job.key && !other.waiter.expired();
         });
}

Compiler::Result Compiler::Run(const Job& job, const std::stop_token& stop) {
  {
    const MutexLock lock(mutex_);
    if (const Result* cached = cache_.Find(job.key)) return *cached;
  }
  const xgrammar::TokenizerInfo& tokens = vocabulary_.info();
  absl::StatusOr<std::string> serialized =
      RunInChild([&] { return Serialize(job.source, tokens); }, kLimits,
                 [&] { return !stop.stop_requested() && IsWanted(job); });
  const MutexLock lock(mutex_);
  if (!serialized.ok()) {
    const absl::Status& error = serialized.status();
    if (stop.stop_requested())
      return absl::UnavailableError("the server is shutting down");
    // The machine may only have been busy, so this refusal is not kept.
    if (absl::IsDeadlineExceeded(error))
      return absl::InvalidArgumentError(error.message());
    if (!absl::IsInvalidArgument(error)) return error;
    return *cache_.Add(job.key, error, error.message().size());
  }
  const size_t bytes = serialized->size();
  return *cache_.Add(
      job.key,
      std::make_shared<Compiled>(Compiled{job.key, *std::move(serialized)}),
      bytes);
}

}  // namespace psa::grammar
