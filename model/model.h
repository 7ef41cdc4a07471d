#ifndef PSA_MODEL_MODEL_H_
#define PSA_MODEL_MODEL_H_

#include <cstddef>
#include <cstdint>
#include <memory>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "model/config.h"
#include "model/rope_overrides.h"
#include "model/tokenizer.h"
#include "model/weights.h"

namespace psa::model {

struct Checkpoint;

// Reads the tables of a GGUF file or a Hugging Face folder, and does not check
// that its tensors make a model.
absl::StatusOr<Checkpoint> OpenCheckpoint(const std::string& path);

// An open model. Its files are mapped, not read, so opening is quick and a
// process that never touches the weights never pays for them. Thread-safe.
class Model {
 public:
  // Opens a GGUF file or a Hugging Face folder. An error names the path and the
  // cause, such as the architecture or tensor type that is not supported.
  static absl::StatusOr<std::unique_ptr<Model>> Open(
      const std::string& path, const RopeOverrides& rope = {});

  virtual ~Model() = default;

  // The file's or folder's name, without extension.
  virtual const std::string& name() const = 0;
  virtual const ModelConfig& config() const = 0;
  // Valid for as long as this object lives.
  virtual const ModelWeights& weights() const = 0;

  // The paths of its files.
  virtual std::vector<std::string> files() const = 0;
  // Fails if one of them has been written to or replaced. What was read from
  // the model can be trusted only if this passes afterwards.
  virtual absl::Status CheckUnchanged() const = 0;
  // Copies what the file now has in one row of a tensor. Unlike the tensor's
  // view, this is safe whatever has happened to the file.
  virtual absl::Status ReadRow(const Tensor& tensor, int64_t row,
                               std::byte* to) const = 0;

  // Tells models apart, in hexadecimal: a hash of the metadata and of samples
  // of every tensor. It is computed at the first call.
  virtual const std::string& Fingerprint() const = 0;

  // Lets the system drop a part of its files from this process, once a back end
  // has made its own copy. The view stays valid.
  virtual void ReleasePages(absl::string_view part) const = 0;

  // The result does not refer to this object.
  virtual absl::StatusOr<std::unique_ptr<Tokenizer>> LoadTokenizer() const = 0;

  // The model's multi-token prediction (MTP) head, as a model of one layer that
  // reads the same files; or null if it has none. See ModelWeights::mtp_input.
  virtual absl::StatusOr<std::unique_ptr<Model>> OpenMtpHead() const = 0;

  // The Jinja source of the model's chat template; empty if it has none.
  virtual const std::string& chat_template() const = 0;
};

}  // namespace psa::model

#endif  // PSA_MODEL_MODEL_H_
