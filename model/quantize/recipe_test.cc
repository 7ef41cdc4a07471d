#include "model/quantize/recipe.h"

#include <map>

#include "absl/strings/str_cat.h"
#include "base/test_files.h"
#include "base/testing.h"
#include "base/text/json_field.h"

namespace psa::model {
namespace {

using enum TensorType;
using Types = std::map<std::string, TensorType>;

Types Plan(const Checkpoint& checkpoint, Quantization quantization) {
  Types types;
  for (const PlannedTensor& tensor : PlanTensors(checkpoint, quantization))
    types[tensor.name] = tensor.type;
  return types;
}

TEST(RecipeTest, ChoosesTheTypesThatLlamaCppDoes) {
  PSA_ASSERT_OK_AND_ASSIGN(
      const JsonField models,
      JsonField::Parse(ReadTestFile("model/quantize/testdata/recipes.json")));
  ASSERT_EQ(models->size(), 2);
  for (const JsonField& model : models.Items()) {
    Checkpoint checkpoint;
    checkpoint.description.tied_output = !model["tensors"]["output.weight"];
    checkpoint.description.layer_count =
        model["tensors"]["attn_v.weight"]["types"]->size();
    Types expected;
    for (const JsonField& kind : model["tensors"].Members()) {
      const auto types = kind["types"]->get<std::vector<TensorType>>();
      for (size_t layer = 0; layer < types.size(); ++layer) {
        const std::string name = absl::StrCat(
            types.size() > 1 ? absl::StrCat("blk.", layer, ".") : "",
            kind.key());
        checkpoint.tensors[name].shape =
            kind["shape"]->get<std::vector<int64_t>>();
        expected[name] = types[layer];
      }
    }
    EXPECT_EQ(Plan(checkpoint, Quantization::kQ4KM), expected)
        << *model["name"];
  }
}

TEST(RecipeTest, KnowsAFoldersNamesAndLeavesWhatItShould) {
  Checkpoint checkpoint;
  checkpoint.description.layer_count = 16;
  const Types expected = {{"lm_head.weight", kQ6_K},
                          {"model.embed_tokens.weight", kQ4_K},
                          {"model.layers.1.mlp.down_proj.weight", kQ6_K},
                          {"model.layers.2.mlp.down_proj.weight", kQ4_K},
                          {"model.layers.4.self_attn.v_proj.weight", kQ6_K},
                          {"model.layers.4.mlp.gate_proj.weight", kQ4_K},
                          {"model.layers.4.mlp.gate.weight", kF32}};
  for (const auto& [name, type] : expected)
    checkpoint.tensors[name].shape = {8, 256};
  EXPECT_EQ(Plan(checkpoint, Quantization::kQ4KM), expected);

  checkpoint.tensors = {{"matrix", {kBF16, {8, 32}}},
                        {"odd", {kBF16, {8, 40}}},
                        {"quantised", {kQ4_1, {8, 256}}},
                        {"vector", {kF16, {256}}}};
  EXPECT_EQ(Plan(checkpoint, Quantization::kQ8), (Types{{"matrix", kQ8_0},
                                                        {"odd", kBF16},
                                                        {"quantised", kQ4_1},
                                                        {"vector", kF16}}));
}

}  // namespace
}  // namespace psa::model
