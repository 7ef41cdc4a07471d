#ifndef PSA_BENCH_LOAD_WORKLOAD_H_
#define PSA_BENCH_LOAD_WORKLOAD_H_

#include <cstdint>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "bench/dataset.h"
#include "client/client.h"

namespace psa::bench {

// Makes prompts from documents, with a server's own tokenizer.
class Workload {
 public:
  // Takes at most `documents` from each dataset; plain text gives consecutive
  // windows. Prompts have at most `context` tokens. `client` must outlive this.
  static absl::StatusOr<Workload> Make(client::Client& client,
                                       const std::vector<Dataset>& datasets,
                                       int documents, int context);

  // How many documents each dataset gave.
  std::vector<int> sizes() const;

  // The document and its next question. No prompt comes twice, in this run or
  // another. A cold one differs from its first tokens on, so that no prefix
  // cache can help; any other differs only after the document.
  absl::StatusOr<std::vector<int32_t>> NextPrompt(int dataset, int document,
                                                  bool cold);

 private:
  struct Document {
    std::vector<int32_t> tokens;
    std::vector<std::string> questions;
    size_t asked = 0;
  };

  Workload(client::Client& client, int context)
      : client_(&client), context_(context) {}

  absl::StatusOr<std::vector<int32_t>> Tokenize(const std::string& text,
                                                bool add_bos) const;
  absl::Status AddDataset(const Dataset& dataset, size_t documents);

  client::Client* client_;
  size_t context_;
  std::vector<std::vector<Document>> datasets_;
};

}  // namespace psa::bench

#endif  // PSA_BENCH_LOAD_WORKLOAD_H_
