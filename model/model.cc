#include "model/model.h"

#include <malloc.h>
#include <openssl/sha.h>

#include <filesystem>
#include <mutex>
#include <system_error>
#include <utility>

#include "absl/strings/escaping.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/strip.h"
#include "base/status_macros.h"
#include "model/binding/weights_binder.h"
#include "model/checkpoint.h"
#include "model/errors.h"
#include "model/gguf/open.h"
#include "model/huggingface/open.h"
#include "model/tokenizers/bpe_tokenizer.h"

namespace psa::model {
namespace {

std::string Sha256(absl::string_view bytes) {
  std::string digest(SHA256_DIGEST_LENGTH, '\0');
  SHA256(reinterpret_cast<const unsigned char*>(bytes.data()), bytes.size(),
         reinterpret_cast<unsigned char*>(digest.data()));
  return digest;
}

// One template that chooses between the checkpoint's two, as transformers does.
std::string JoinTemplates(const Checkpoint& checkpoint) {
  if (checkpoint.tool_template.empty()) return checkpoint.chat_template;
  // Each begins a line and loses its last line end, as it would by itself.
  return absl::StrCat(
      "{% if tools %}\n", absl::StripSuffix(checkpoint.tool_template, "\n"),
      "{%+ else %}\n", absl::StripSuffix(checkpoint.chat_template, "\n"),
      "{%+ endif %}");
}

class MappedModel final : public Model {
 public:
  MappedModel(std::string path, std::shared_ptr<Checkpoint> checkpoint)
      : path_(std::move(path)),
        checkpoint_(std::move(checkpoint)),
        chat_template_(JoinTemplates(*checkpoint_)) {}

  absl::Status Bind(const RopeOverrides& rope) {
    ModelDescription& description = checkpoint_->description;
    PSA_RETURN_IF_ERROR(OverrideRope(rope, description));
    PSA_ASSIGN_OR_RETURN(config_, ResolveConfig(description));
    PSA_ASSIGN_OR_RETURN(
        weights_, BindWeights(description, config_, checkpoint_->tensors));
    for (const auto& file : checkpoint_->files) {
      file->ReleasePages(file->bytes());
    }
    return absl::OkStatus();
  }

  const std::string& name() const override { return checkpoint_->name; }
  const ModelConfig& config() const override { return config_; }
  const ModelWeights& weights() const override { return weights_; }
  const std::string& chat_template() const override { return chat_template_; }

  std::vector<std::string> files() const override {
    std::vector<std::string> paths;
    paths.reserve(checkpoint_->files.size());
    for (const auto& file : checkpoint_->files) paths.push_back(file->path());
    return paths;
  }

  absl::Status CheckUnchanged() const override {
    for (const auto& file : checkpoint_->files)
      PSA_RETURN_IF_ERROR(file->CheckUnchanged());
    return absl::OkStatus();
  }

  absl::Status ReadRow(const Tensor& tensor, int64_t row,
                       std::byte* to) const override {
    const absl::string_view part = tensor.Slice(row, 1).view();
    for (const auto& file : checkpoint_->files) {
      if (file->Holds(part)) return file->Read(part, to);
    }
    return absl::InternalError("the tensor is not one of this model's");
  }

  const std::string& Fingerprint() const override {
    std::call_once(fingerprinted_,
                   [this] { fingerprint_ = ComputeFingerprint(); });
    return fingerprint_;
  }

  void ReleasePages(absl::string_view part) const override {
    for (const auto& file : checkpoint_->files) file->ReleasePages(part);
  }

  absl::StatusOr<std::unique_ptr<Tokenizer>> LoadTokenizer() const override {
    const absl::StatusOr<TokenizerSpec> spec = checkpoint_->read_tokenizer();
    for (const absl::string_view metadata : checkpoint_->metadata) {
      ReleasePages(metadata);
    }
    // A parsed tokenizer.json is many small pieces, which malloc would keep.
    malloc_trim(0);
    if (!spec.ok()) return spec.status();
    absl::StatusOr<std::unique_ptr<Tokenizer>> tokenizer =
        MakeBpeTokenizer(*spec);
    if (!tokenizer.ok()) return Locate(path_, tokenizer.status());
    return tokenizer;
  }

  absl::StatusOr<std::unique_ptr<Model>> OpenMtpHead() const override {
    const ModelDescription& description = checkpoint_->description;
    if (!TraitsOf(description.family).recurrent) return nullptr;
    PSA_ASSIGN_OR_RETURN(StoredTensors tensors, checkpoint_->mtp_tensors);
    if (tensors.empty()) return nullptr;
    auto head = std::make_unique<MappedModel>(path_, checkpoint_);
    head->config_ = config_;
    // The head's layer has the shape of the model's last.
    head->config_.layers = {config_.layers.back()};
    PSA_ASSIGN_OR_RETURN(head->weights_,
                         BindMtpHead(description, head->config_,
                                     weights_.embedding, std::move(tensors)));
    return head;
  }

 private:
  std::string ComputeFingerprint() const {
    // Disk caches are filed under the result, so it must never change.
    //
    // Training changes nearly every weight of a tensor that it touches, so a
    // sample tells fine-tunes apart. On a cold disk each one costs a seek.
    constexpr size_t kSampleBytes = 1024;
    std::string summary = checkpoint_->description.reading;
    for (const absl::string_view metadata : checkpoint_->metadata) {
      summary += Sha256(metadata);
    }
    for (const auto& [name, tensor] : checkpoint_->tensors) {
      absl::StrAppend(
          &summary, name, "/", InfoOf(tensor.type).name, "/",
          tensor.bytes.size(), "/",
          tensor.bytes.substr(tensor.bytes.size() / 2, kSampleBytes));
    }
    for (const auto& file : checkpoint_->files) {
      file->ReleasePages(file->bytes());
    }
    return absl::BytesToHexString(Sha256(summary));
  }

  std::string path_;
  // An MTP head shares its model's.
  std::shared_ptr<Checkpoint> checkpoint_;
  std::string chat_template_;
  ModelConfig config_;
  ModelWeights weights_;
  mutable std::once_flag fingerprinted_;
  mutable std::string fingerprint_;
};

}  // namespace

absl::StatusOr<Checkpoint> OpenCheckpoint(const std::string& path) {
  std::error_code ignored;
  return std::filesystem::is_directory(path, ignored)
             ? OpenHuggingFaceFolder(path)
             : OpenGguf(path);
}

absl::StatusOr<std::unique_ptr<Model>> Model::Open(const std::string& path,
                                                   const RopeOverrides& rope) {
  PSA_ASSIGN_OR_RETURN(Checkpoint checkpoint, OpenCheckpoint(path));
  auto model = std::make_unique<MappedModel>(
      path, std::make_shared<Checkpoint>(std::move(checkpoint)));
  if (const absl::Status status = model->Bind(rope); !status.ok()) {
    return Locate(path, status);
  }
  return model;
}

}  // namespace psa::model
