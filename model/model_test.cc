#include "model/model.h"

#include "base/testing.h"

namespace psa {
namespace {

TEST(ModelTest, OpensTheDemoModel) {
  PSA_ASSERT_OK_AND_ASSIGN(const auto model, Model::Open(DemoModelPath()));
  EXPECT_EQ(model->name(), "SmolLM2-135M-Instruct.Q4_1");
  EXPECT_EQ(model->config().layers.size(), 30);
  EXPECT_EQ(model->weights().output.data, model->weights().embedding.data);
  PSA_ASSERT_OK_AND_ASSIGN(const auto tokenizer, model->LoadTokenizer());
  PSA_ASSERT_OK_AND_ASSIGN(const auto tokens,
                           tokenizer->Encode("Hello world<|im_end|>", {}));
  EXPECT_THAT(tokens, testing::ElementsAre(19556, 905, 2));
}

}  // namespace
}  // namespace psa
