#ifndef PSA_MODEL_TESTING_ALTERED_MODEL_H_
#define PSA_MODEL_TESTING_ALTERED_MODEL_H_

#include <memory>
#include <string>
#include <vector>

#include "model/model.h"

namespace psa::model {

// Another model's files, with a configuration and weights that a test changes.
class AlteredModel : public Model {
 public:
  // `base` must outlive this object.
  explicit AlteredModel(const Model& base)
      : config_(base.config()), weights_(base.weights()), base_(base) {}

  const ModelConfig& config() const override { return config_; }
  const ModelWeights& weights() const override { return weights_; }
  const std::string& name() const override { return base_.name(); }
  std::vector<std::string> files() const override { return base_.files(); }
  absl::Status CheckUnchanged() const override {
    return base_.CheckUnchanged();
  }
  absl::Status ReadRow(const Tensor& tensor, int64_t row,
                       std::byte* to) const override {
    return base_.ReadRow(tensor, row, to);
  }
  const std::string& Fingerprint() const override {
    return base_.Fingerprint();
  }
  void ReleasePages(absl::string_view /*part*/) const override {}
  absl::StatusOr<std::unique_ptr<Tokenizer>> LoadTokenizer() const override {
    return base_.LoadTokenizer();
  }
  absl::StatusOr<std::unique_ptr<Model>> OpenMtpHead() const override {
    return base_.OpenMtpHead();
  }
  const std::string& chat_template() const override {
    return base_.chat_template();
  }

 protected:
  ModelConfig config_;
  ModelWeights weights_;

 private:
  const Model& base_;
};

}  // namespace psa::model

#endif  // PSA_MODEL_TESTING_ALTERED_MODEL_H_
