#include "model/huggingface/config.h"

#include <vector>

#include "absl/strings/str_cat.h"
#include "base/test_files.h"
#include "base/testing.h"

namespace psa::model {
namespace {

absl::StatusOr<ModelConfig> Resolve(const JsonField& config) {
  PSA_ASSIGN_OR_RETURN(const ModelDescription model,
                       DescribeFromConfig(config));
  return ResolveConfig(model);
}

AttentionConfig AttentionOf(const ModelConfig& config, int layer) {
  return std::get<AttentionConfig>(config.layers.at(layer).mixer);
}

// The last mention of a key wins, so `settings` overrides the rest.
absl::StatusOr<ModelConfig> ResolveWith(absl::string_view settings) {
  PSA_ASSIGN_OR_RETURN(const JsonField config,
                       JsonField::Parse(absl::StrCat(R"({
      "model_type": "qwen2", "num_hidden_layers": 2, "vocab_size": 300,
      "hidden_size": 64, "intermediate_size": 64, "num_attention_heads": 2,
      "max_position_embeddings": 40960, )",
                                                     settings, "}")));
  return Resolve(config);
}

// tools/reference/config_cases.py asked transformers about each configuration.
TEST(ConfigTest, AgreesWithTransformers) {
  PSA_ASSERT_OK_AND_ASSIGN(const JsonField rows,
                           JsonField::Parse(ReadTestFile(
                               "model/huggingface/testdata/expected.json")));
  int count = 0;
  for (const JsonField& row : rows.Items()) {
    SCOPED_TRACE(count++);
    PSA_ASSERT_OK_AND_ASSIGN(const ModelConfig config, Resolve(row["config"]));
    EXPECT_EQ(AttentionOf(config, 0).head_size, row["head_size"].Count());
    EXPECT_EQ(AttentionOf(config, 0).kv_heads, row["kv_heads"].Count());
    EXPECT_FLOAT_EQ(AttentionOf(config, 0).scale,
                    row["attention_scale"].Number());
    std::vector<int> windows;
    for (const JsonField& window : row["windows"].Items())
      windows.push_back(window.Count());
    ASSERT_EQ(config.layers.size(), windows.size());
    for (size_t i = 0; i < windows.size(); ++i) {
      EXPECT_EQ(AttentionOf(config, i).sliding_window, windows[i]) << i;
    }
    for (const JsonField& expected : row["ropes"].Items()) {
      const RopeConfig& rope =
          config.ropes[AttentionOf(config, expected["layer"].Count())
                           .rope.value()];
      EXPECT_FLOAT_EQ(rope.magnitude, expected["magnitude"].Number());
      size_t pair = 0;
      for (const JsonField& frequency : expected["frequencies"].Items()) {
        // transformers works these out in float32.
        EXPECT_NEAR(rope.frequencies.at(pair++) / frequency.Number(), 1, 1e-5);
      }
    }
  }
  PSA_ASSERT_OK(rows.status());
  EXPECT_GT(count, 10);
}

TEST(ConfigTest, YarnLengthensTheContext) {
  EXPECT_EQ(ResolveWith(R"("rope_scaling": {"type": "yarn", "factor": 4,
                           "original_max_position_embeddings": 32768})")
                .value()
                .max_context,
            131072);
}

TEST(ConfigTest, DualChunkAttentionKeepsToTheOriginalContext) {
  EXPECT_EQ(ResolveWith(R"("dual_chunk_attention_config": {"chunk_size": 8192,
      "local_size": 64, "original_max_position_embeddings": 8192})")
                .value()
                .max_context,
            8192);
}

TEST(ConfigTest, AWindowOfTheWholeContextIsFullAttention) {
  const ModelConfig config =
      ResolveWith(R"("model_type": "mistral", "sliding_window": 40960)")
          .value();
  EXPECT_EQ(AttentionOf(config, 0).sliding_window, 0);
}

TEST(ConfigTest, SmolLm3ListsItsLayersWithRopeOrGivesAnInterval) {
  const auto has_rope = [](const std::string& settings) {
    const ModelConfig config =
        ResolveWith(R"("model_type": "smollm3", "num_hidden_layers": 4,
                       "num_key_value_heads": 2)" +
                    settings)
            .value();
    std::vector<bool> layers(config.layers.size());
    for (size_t i = 0; i < layers.size(); ++i)
      layers[i] = AttentionOf(config, i).rope.has_value();
    return layers;
  };
  EXPECT_EQ(has_rope(""), std::vector({true, true, true, false}));
  EXPECT_EQ(has_rope(R"(, "no_rope_layer_interval": 2)"),
            std::vector({true, false, true, false}));
  EXPECT_EQ(has_rope(R"(, "no_rope_layers": [0, 1, 1, 1])"),
            std::vector({false, true, true, true}));
}

TEST(ConfigTest, NamesWhatItCannotExpress) {
  const std::pair<const char*, const char*> cases[] = {
      {R"("model_type": "mamba")", "architecture \"mamba\""},
      {R"("num_experts": 8)", "num_experts"},
      {R"("final_logit_softcapping": 30.0)", "final_logit_softcapping"},
      {R"("attention_bias": true)", "attention_bias"},
      {R"("partial_rotary_factor": 0.5)", "partial_rotary_factor"},
      {R"("rope_parameters": {"partial_rotary_factor": 0.5})",
       "partial_rotary"},
      {R"("rope_scaling": {"type": "dynamic", "factor": 2})", "dynamic"},
      {R"("rope_scaling": {"type": "yarn", "mrope_section": [1]})", "mrope"},
      {R"("quantization_config": {"bits": 4})", "quantization_config"},
      {R"("hidden_act": "relu")", "relu"},
      {R"("use_sliding_window": true, "layer_types": ["conv"])", "conv"},
      {R"("model_type": "smollm3", "use_sliding_window": true)",
       "use_sliding_window"},
  };
  for (const auto& [settings, named] : cases) {
    EXPECT_THAT(ResolveWith(settings),
                FailsWith(absl::StatusCode::kUnimplemented, named));
  }
}

TEST(ConfigTest, NamesABadValue) {
  const std::pair<const char*, const char*> cases[] = {
      {R"("hidden_size": "64")", "`hidden_size` must be an integer"},
      {R"("vocab_size": null)", "`vocab_size` is required"},
      {R"("head_dim": -1)", "`head_dim` must be an integer in [0, "},
      {R"("rope_scaling": 4)", "`rope_scaling` must be an object"},
      {R"("num_hidden_layers": 2000000000)", "number of layers"},
      {R"("model_type": "smollm3", "no_rope_layers": [1])", "no_rope_layers"},
      {R"("rope_scaling": {"type": "linear", "factor": 0})", "RoPE"},
  };
  for (const auto& [settings, named] : cases) {
    EXPECT_THAT(ResolveWith(settings),
                FailsWith(absl::StatusCode::kInvalidArgument, named));
  }
}

}  // namespace
}  // namespace psa::model
