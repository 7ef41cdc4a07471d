#ifndef PSA_MODEL_CHECKPOINT_H_
#define PSA_MODEL_CHECKPOINT_H_

#include <functional>
#include <memory>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "absl/strings/string_view.h"
#include "model/description.h"
#include "model/mapped_file.h"
#include "model/stored_tensor.h"
#include "model/tokenizers/spec.h"

namespace psa::model {

// What a model's files hold, in one form for every file format. The views and
// the function last as long as `files`.
struct Checkpoint {
  std::vector<std::unique_ptr<MappedFile>> files;
  std::string name;
  ModelDescription description;
  StoredTensors tensors;
  // Those of the multi-token prediction (MTP) head. The model runs without
  // them, so neither they nor an error in them bears on opening it.
  absl::StatusOr<StoredTensors> mtp_tensors = StoredTensors();
  // All that bears on the model's results, but for the tensors.
  std::vector<absl::string_view> metadata;
  std::string chat_template;
  // A few models have another template for chats with tools.
  std::string tool_template;
  // Most processes need no tokenizer, so it is read on demand.
  std::function<absl::StatusOr<TokenizerSpec>()> read_tokenizer;
};

}  // namespace psa::model

#endif  // PSA_MODEL_CHECKPOINT_H_
