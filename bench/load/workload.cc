#include "bench/load/workload.h"

#include <algorithm>
#include <random>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_format.h"
#include "base/status_macros.h"
#include "base/text/utf8.h"

namespace psa::bench {

absl::StatusOr<Workload> Workload::Make(client::Client& client,
                                        const std::vector<Dataset>& datasets,
                                        int documents, int context) {
  Workload workload(client, context);
  for (const Dataset& dataset : datasets) {
    PSA_RETURN_IF_ERROR(workload.AddDataset(dataset, documents));
  }
  return workload;
}

absl::Status Workload::AddDataset(const Dataset& dataset, size_t documents) {
  // More than real text takes, so that a whole book need not be sent.
  constexpr size_t kBytesPerToken = 8;
  const size_t windows = dataset.task == &TextTask() ? documents : 1;
  std::vector<Document>& added = datasets_.emplace_back();
  for (const Case& item : dataset.cases) {
    if (added.size() == documents) break;
    const size_t bytes =
        CharacterStart(item.document, windows * context_ * kBytesPerToken);
    PSA_ASSIGN_OR_RETURN(const std::vector<int32_t> tokens,
                         Tokenize(item.document.substr(0, bytes), false));
    std::vector<std::string> questions;
    questions.reserve(item.questions.size());
    for (const std::string& question : item.questions) {
      questions.push_back(absl::StrCat(dataset.task->bridge, question));
    }
    const size_t length = std::min(context_, tokens.size());
    const size_t count =
        std::clamp(tokens.size() / context_, size_t{1}, windows);
    for (size_t window = 0; window < count; ++window) {
      const auto begin = tokens.begin() + window * length;
      added.push_back({{begin, begin + length}, questions});
    }
  }
  return absl::OkStatus();
}

std::vector<int> Workload::sizes() const {
  std::vector<int> sizes;
  sizes.reserve(datasets_.size());
  for (const auto& documents : datasets_) sizes.push_back(documents.size());
  return sizes;
}

absl::StatusOr<std::vector<int32_t>> Workload::NextPrompt(int dataset,
                                                          int document,
                                                          bool cold) {
  Document& source = datasets_[dataset][document];
  const std::string& question =
      source.questions[source.asked++ % source.questions.size()];
  const std::string tag = absl::StrFormat("\n[%08x]\n", std::random_device()());
  PSA_ASSIGN_OR_RETURN(std::vector<int32_t> prompt,
                       Tokenize(cold ? tag : "\n", true));
  PSA_ASSIGN_OR_RETURN(
      const std::vector<int32_t> ending,
      Tokenize(absl::StrCat(cold ? "" : tag, question, "\nAnswer:"), false));
  const size_t frame = prompt.size() + ending.size();
  if (frame >= context_) {
    return absl::InvalidArgumentError(absl::StrCat(
        "a context of ", context_,
        " tokens leaves no room for a document beside a question of ", frame));
  }
  const auto begin = source.tokens.begin();
  prompt.insert(prompt.end(), begin,
                begin + std::min(source.tokens.size(), context_ - frame));
  prompt.insert(prompt.end(), ending.begin(), ending.end());
  return prompt;
}

absl::StatusOr<std::vector<int32_t>> Workload::Tokenize(const std::string& text,
                                                        bool add_bos) const {
  v1::TokenizeRequest request;
  request.set_text(text);
  request.set_add_bos(add_bos);
  PSA_ASSIGN_OR_RETURN(const v1::TokenizeResponse response,
                       client_->Tokenize(request));
  return std::vector<int32_t>(response.tokens().begin(),
                              response.tokens().end());
}

}  // namespace psa::bench
