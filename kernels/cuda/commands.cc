#include "kernels/cuda/commands.h"

#include <algorithm>
#include <utility>

#include "base/status_macros.h"
#include "kernels/cuda/errors.h"

namespace psa::kernels::cuda {
namespace {

// Fewer commands are not worth a graph.
constexpr size_t kFewestCommands = 8;
// Steps differ by their number of sequences, and by how many of those seal a
// block or are audited. A step that waits in each layer, for loads or for the
// CPU's experts, has a graph for each.
constexpr size_t kMostEntries = 512;

}  // namespace

absl::Status QueueEach(const Commands& commands, cudaStream_t stream) {
  for (const auto& command : commands)
    PSA_RETURN_IF_ERROR(ToStatus(command->Queue(stream), command->doing()));
  return absl::OkStatus();
}

void GraphCache::DestroyGraph::operator()(cudaGraphExec_t graph) const {
  ReportIfFailed(cudaGraphExecDestroy(graph), "destroying a graph");
}

absl::StatusOr<GraphCache::Graph> GraphCache::Capture(const Commands& commands,
                                                      cudaStream_t stream) {
  constexpr char kDoing[] = "making a graph";
  // The mover's thread goes on meanwhile.
  PSA_RETURN_IF_ERROR(
      ToStatus(cudaStreamBeginCapture(stream, cudaStreamCaptureModeThreadLocal),
               kDoing));
  absl::Status status = QueueEach(commands, stream);
  cudaGraph_t graph = nullptr;
  status.Update(ToStatus(cudaStreamEndCapture(stream, &graph), kDoing));
  cudaGraphExec_t runnable = nullptr;
  if (status.ok())
    status = ToStatus(cudaGraphInstantiate(&runnable, graph, 0), kDoing);
  if (graph != nullptr) ReportIfFailed(cudaGraphDestroy(graph), kDoing);
  PSA_RETURN_IF_ERROR(status);
  return Graph(runnable);
}

absl::Status GraphCache::Queue(Commands commands, cudaStream_t stream) {
  if (commands.size() < kFewestCommands) return QueueEach(commands, stream);
  const auto matches = [&commands](const Entry& entry) {
    return std::ranges::equal(
        entry.commands, commands,
        [](const auto& a, const auto& b) { return a->Equals(*b); });
  };
  if (const auto found = std::ranges::find_if(captured_, matches);
      found != captured_.end()) {
    captured_.splice(captured_.begin(), captured_, found);
  } else if (const auto seen = std::ranges::find_if(seen_, matches);
             seen != seen_.end()) {
    absl::StatusOr<Graph> graph = Capture(commands, stream);
    // Nothing has run yet, and it all can without a graph.
    if (absl::IsResourceExhausted(graph.status()))
      return QueueEach(commands, stream);
    PSA_ASSIGN_OR_RETURN(seen->graph, std::move(graph));
    captured_.splice(captured_.begin(), seen_, seen);
    if (captured_.size() > kMostEntries) captured_.pop_back();
  } else {
    if (seen_.size() == kMostEntries) seen_.pop_back();
    return QueueEach(seen_.emplace_front(std::move(commands)).commands, stream);
  }
  return ToStatus(cudaGraphLaunch(captured_.front().graph.get(), stream),
                  "launching a graph");
}

}  // namespace psa::kernels::cuda
