// Work for a stream, kept so that it can be compared with earlier work.

#ifndef PSA_KERNELS_CUDA_COMMANDS_H_
#define PSA_KERNELS_CUDA_COMMANDS_H_

#include <cuda_runtime_api.h>

#include <cstddef>
#include <list>
#include <memory>
#include <typeinfo>
#include <vector>

#include "absl/status/statusor.h"

namespace psa::kernels::cuda {

struct CopyArgs {
  bool operator==(const CopyArgs&) const = default;
  void* to;
  const void* from;
  size_t bytes;
  cudaMemcpyKind kind;
};
inline cudaError_t Launch(const CopyArgs& args, cudaStream_t stream) {
  return cudaMemcpyAsync(args.to, args.from, args.bytes, args.kind, stream);
}

class Command {
 public:
  explicit Command(const char* doing) : doing_(doing) {}
  virtual ~Command() = default;

  virtual cudaError_t Queue(cudaStream_t stream) const = 0;
  virtual bool Equals(const Command& other) const = 0;
  // What the command does, for the message of a failure.
  const char* doing() const { return doing_; }

 private:
  const char* doing_;
};

template <typename Args>
class CommandOf final : public Command {
 public:
  CommandOf(const Args& args, const char* doing)
      : Command(doing), args_(args) {}

  cudaError_t Queue(cudaStream_t stream) const override {
    return Launch(args_, stream);
  }
  bool Equals(const Command& other) const override {
    return typeid(other) == typeid(*this) &&
           static_cast<const CommandOf&>(other).args_ == args_;
  }

 private:
  const Args args_;
};

using Commands = std::vector<std::unique_ptr<Command>>;

// Stops at the first failure.
absl::Status QueueEach(const Commands& commands, cudaStream_t stream);

// Makes a CUDA graph of the commands that come a second time. A graph takes
// milliseconds to make, and then replaces hundreds of launches with one.
class GraphCache {
 public:
  absl::Status Queue(Commands commands, cudaStream_t stream);

 private:
  struct DestroyGraph {
    void operator()(cudaGraphExec_t graph) const;
  };
  using Graph = std::unique_ptr<CUgraphExec_st, DestroyGraph>;
  struct Entry {
    Commands commands;
    Graph graph;
  };

  static absl::StatusOr<Graph> Capture(const Commands& commands,
                                       cudaStream_t stream);

  // The latest first. Those seen only once have no graph, and displace none.
  std::list<Entry> captured_, seen_;
};

}  // namespace psa::kernels::cuda

#endif  // PSA_KERNELS_CUDA_COMMANDS_H_
