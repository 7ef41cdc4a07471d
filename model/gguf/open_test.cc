// GGUF files as people have them, from many converters.

#include <map>
#include <string>
#include <tuple>

#include "base/test_files.h"
#include "base/testing.h"
#include "model/chat_template.h"
#include "model/model.h"
#include "model/testing/recorded_model.h"
#include "model/testing/tiny_model.h"

namespace psa::model {
namespace {

std::unique_ptr<Model> Open(const GgufWriter& file,
                            const RopeOverrides& rope = {}) {
  return Model::Open(
             WriteTestFile(NewTestFolder() + "/model.gguf", file.Bytes()), rope)
      .value();
}

std::vector<int32_t> Encode(const GgufWriter& file, absl::string_view text) {
  return Open(file)
      ->LoadTokenizer()
      .value()
      ->Encode(text, {.add_bos = false})
      .value();
}

TEST(GgufOpenTest, TheRopeFlagsGiveWhatTheSameSettingsInAFileDo) {
  const GgufWriter plain = ToGguf({.max_context = 64});
  for (const char* scaling : {"yarn", "linear"}) {
    const auto flagged =
        Open(plain, {.scaling = scaling, .scale = 4, .freq_base = 5e4});
    const auto stored = Open(ToGguf({.max_context = 256,
                                     .rope_base = 5e4,
                                     .rope_scaling = scaling,
                                     .rope_factor = 4}));
    EXPECT_EQ(flagged->config().ropes[0].frequencies,
              stored->config().ropes[0].frequencies);
    EXPECT_EQ(flagged->config().ropes[0].magnitude,
              stored->config().ropes[0].magnitude);
    EXPECT_EQ(flagged->config().max_context, 256);
    // Or it would be served the plain model's cache.
    EXPECT_NE(flagged->Fingerprint(), Open(plain)->Fingerprint());
  }
}

TEST(GgufOpenTest, NamesABadRopeFlag) {
  const std::string path = WriteGguf({});
  const std::pair<RopeOverrides, const char*> cases[] = {
      {{.scaling = "ntk"}, "--rope-scaling must be"},
      {{.scaling = "yarn"}, "needs a --rope-scale"},
      {{.scale = -1}, "--rope-scale must lie"},
      {{.scale = 2, .freq_scale = 0.5}, "not both"},
      {{.yarn_orig_ctx = 64}, "--yarn-orig-ctx needs"}};
  for (const auto& [rope, cause] : cases)
    EXPECT_THAT(Model::Open(path, rope),
                FailsWith(absl::StatusCode::kInvalidArgument, cause));
}

// DeepSeek-R1-0528-Qwen3-8B, for which llama.cpp and transformers use 1.139.
TEST(GgufOpenTest, YarnAttnFactorDoesNotReplaceTheMagnitude) {
  GgufWriter file = ToGguf({.rope_scaling = "yarn", .rope_factor = 4});
  file.SetFloat("llama.rope.scaling.yarn_attn_factor", 0.878);
  EXPECT_NEAR(Open(file)->config().ropes[0].magnitude, 1.139, 0.001);
}

TEST(GgufOpenTest, ReadsOllamasNamesForYarn) {
  const GgufWriter plain = ToGguf({.rope_scaling = "yarn", .rope_factor = 16});
  GgufWriter usual = plain, ollamas = plain;
  for (const auto [key, ollamas_key, value] :
       {std::tuple("attention.temperature_scale", "rope.scaling_beta", 0.1),
        {"rope.scaling.yarn_log_multiplier", "rope.scaling.mscale_all_dim", 1},
        {"rope.scaling.yarn_beta_fast", "rope.scaling.beta_fast", 4}}) {
    usual.SetFloat(std::string("llama.") + key, value);
    ollamas.SetFloat(std::string("llama.") + ollamas_key, value);
  }
  const auto expected = Open(usual)->config().ropes[0];
  const auto rope = Open(ollamas)->config().ropes[0];
  EXPECT_EQ(rope.frequencies, expected.frequencies);
  EXPECT_NE(rope.frequencies, Open(plain)->config().ropes[0].frequencies);
  EXPECT_EQ(rope.magnitude, 1);
  EXPECT_FLOAT_EQ(rope.temperature, 0.1);
}

TEST(GgufOpenTest, JoinsTheTokensOfOllamasGemma4ByItsMerges) {
  GgufWriter file = ToGguf({});
  file.SetString("tokenizer.ggml.model", "llama");
  file.SetString("tokenizer.ggml.pre", "gemma4");
  EXPECT_THAT(Encode(file, "th"), testing::SizeIs(1));
  file.SetStrings("tokenizer.ggml.merges", {});
  EXPECT_THAT(Encode(file, "th"), testing::SizeIs(2));
}

TEST(GgufOpenTest, ReadsOllamasGemma3) {
  TinyModel tiny = TinyGemma3();
  tiny.max_context = 131072;
  tiny.rope_base = 5e5;
  GgufWriter file = ToGguf(tiny);
  const auto usual = Open(file);
  file.EraseAll("gemma3.rope.");
  file.Erase("gemma3.attention.layer_norm_rms_epsilon");
  file.Erase("tokenizer.chat_template");
  file.SetFloat("gemma3.rope.global.freq_base", 5e5);
  file.SetFloat("gemma3.rope.local.freq_base", 1e4);
  file.SetFloat("gemma3.final_logit_softcapping", 30);
  for (const char* name :
       {"v.blk.0.attn_q.weight", "mm.mm_soft_emb_norm.weight"})
    file.tensors()[name] = file.tensors()["output_norm.weight"];

  const auto ollamas = Open(file);
  for (const int rope : {0, 1})
    EXPECT_EQ(ollamas->config().ropes.at(rope).frequencies,
              usual->config().ropes.at(rope).frequencies);
  EXPECT_EQ(ollamas->config().logit_softcap, 30);
  EXPECT_FLOAT_EQ(ollamas->config().norm_epsilon, 1e-6);
  const auto tokenizer = ollamas->LoadTokenizer().value();
  const auto chat =
      ChatTemplate::Parse(ollamas->chat_template(), *tokenizer).value();
  EXPECT_THAT(
      tokenizer->Decode(
          chat->Encode({.messages = {{"system", "Be brief."}, {"user", "Hi"}}})
              .value()),
      testing::EndsWith("<start_of_turn>user\nBe "
                        "brief.\n\nHi<end_of_turn>\n<start_of_turn>model\n"));
}

TEST(GgufOpenTest, GemmaAddsNoSpaceUnlessTheFileSaysSo) {
  for (const auto& [tiny, first] :
       {std::pair(TinyGemma3(), 4), {TinyModel(), 5}}) {
    GgufWriter file = ToGguf(tiny);
    file.EraseAll("tokenizer.ggml.");
    file.SetString("tokenizer.ggml.model", "llama");
    file.SetStrings("tokenizer.ggml.tokens",
                    {"<unk>", "<s>", "</s>", "\u2581", "a", "\u2581a"});
    file.SetIntegers("tokenizer.ggml.token_type", {2, 3, 3, 1, 1, 1});
    file.SetIntegers("tokenizer.ggml.scores", {0, 0, 0, 0, 0, 0});
    EXPECT_THAT(Encode(file, "a"), testing::ElementsAre(first));
  }
}

TEST(GgufOpenTest, TakesAPreTokenizerThatIsMissingOrHasAnotherName) {
  GgufWriter file = ToGguf({});
  const std::vector<int32_t> tokens = Encode(file, "a, 12");
  for (const char* name : {"default", "pixtral", "qwen35", "gpt-4o"}) {
    file.SetString("tokenizer.ggml.pre", name);
    EXPECT_EQ(Encode(file, "a, 12"), tokens);
  }
  file.Erase("tokenizer.ggml.pre");
  EXPECT_EQ(Encode(file, "a, 12"), tokens);
}

TEST(GgufOpenTest, EndDoesNotEndAReplyOfGptOss) {
  for (const auto& [other, ends] :
       {std::pair("<|return|>", false), {"<|user|>", true}}) {
    GgufWriter file = ToGguf({});
    file.EraseAll("tokenizer.ggml.");
    file.SetString("tokenizer.ggml.model", "gpt2");
    file.SetStrings("tokenizer.ggml.tokens", {"a", "<|end|>", other});
    file.SetIntegers("tokenizer.ggml.token_type", {1, 3, 3});
    file.SetStrings("tokenizer.ggml.merges", {});
    EXPECT_EQ(Open(file)->LoadTokenizer().value()->EndsGeneration(1), ends);
  }
}

TEST(GgufOpenTest, AReplyOfMuseGlimmerEndsWithItsTurnAndNotWithAMessage) {
  GgufWriter file = ToGguf({});
  file.EraseAll("tokenizer.ggml.");
  file.SetString("tokenizer.ggml.model", "gpt2");
  file.SetString("tokenizer.ggml.pre", "llama4");
  file.SetStrings("tokenizer.ggml.tokens",
                  {"a", "<|eom|>", "<|eot|>", "<|message|>"});
  file.SetIntegers("tokenizer.ggml.token_type", {1, 3, 3, 3});
  file.SetStrings("tokenizer.ggml.merges", {});
  file.SetCount("tokenizer.ggml.eom_token_id", 1);
  const auto tokenizer = Open(file)->LoadTokenizer().value();
  EXPECT_FALSE(tokenizer->EndsGeneration(1));
  EXPECT_TRUE(tokenizer->EndsGeneration(2));
}

TEST(GgufOpenTest, RefusesAnInklingWhoseSettingsAreImpossible) {
  const struct {
    const char* key;
    int value;
    const char* error;
  } cases[] = {{"loop.start", 0, "start of the loop"},
               {"loop.start", 3, "whole blocks"},
               {"loop.end", 10, "end of the loop"},
               {"loop.count", 1000, "number of passes"},
               {"attn_res.block_size", 0, "layers in a block"},
               {"shortconv.l_cache", 1, "convolution"},
               {"vocab_size_unpadded", 289, "padded vocabulary"},
               {"vocab_size", 0, "padded vocabulary"},
               {"attention.relative_extent", 71, "attn_rel_bias"},
               {"expert_gating_func", 1, "expert_gating_func"}};
  for (const auto& [key, value, error] : cases) {
    GgufWriter file = RecordedGguf("inkling2_loop.gguf");
    file.SetCount(std::string("inkling2_loop.") + key, value);
    const auto model =
        Model::Open(WriteTestFile(NewTestFolder() + "/m.gguf", file.Bytes()));
    EXPECT_THAT(std::string(model.status().message()),
                testing::HasSubstr(error));
  }
}

TEST(GgufOpenTest, RefusesAnInklingWhoseLayerTypesDoNotFitItsTensors) {
  GgufWriter file = RecordedGguf("inkling2_loop.gguf");
  // The settings say that the layer slides, but only a full one has this name.
  auto norm = file.tensors().extract("blk.0.attn_norm.weight");
  ASSERT_FALSE(norm.empty());
  norm.key() = "blk.0.attn_q_inp_norm.weight";
  file.tensors().insert(std::move(norm));
  const auto model =
      Model::Open(WriteTestFile(NewTestFolder() + "/m.gguf", file.Bytes()));
  EXPECT_THAT(std::string(model.status().message()),
              testing::HasSubstr("blk.0.attn_norm.weight"));
}

TEST(GgufOpenTest, SkipsDraftLayersWhateverTheirType) {
  GgufWriter file = RecordedGguf("qwen35.gguf");
  file.SetCount("qwen35.block_count", 5);
  file.SetCount("qwen35.nextn_predict_layers", 1);
  file.tensors()["blk.4.nextn.eh_proj.weight"] = {
      34, {256}, std::string(54, 0)};
  const auto model = Open(file);
  EXPECT_EQ(model->config().layers.size(), 4);
  EXPECT_THAT(
      model->OpenMtpHead().status(),
      FailsWith(absl::StatusCode::kUnimplemented, "blk.4.nextn.eh_proj"));
}

TEST(GgufOpenTest, TheBlockAfterTheLastLayerIsTheMtpHead) {
  GgufWriter file = RecordedGguf("qwen35.gguf");
  EXPECT_EQ(Open(file)->OpenMtpHead().value(), nullptr);
  file.SetCount("qwen35.block_count", 5);
  file.SetCount("qwen35.nextn_predict_layers", 1);
  EXPECT_EQ(Open(file)->OpenMtpHead().value(), nullptr);

  auto& tensors = file.tensors();
  for (const auto& [name, tensor] : std::map(tensors)) {
    if (name.starts_with("blk.3.")) tensors["blk.4." + name.substr(6)] = tensor;
  }
  EXPECT_THAT(Open(file)->OpenMtpHead().status(),
              FailsWith(absl::StatusCode::kInvalidArgument, "is missing"));

  tensors["blk.4.nextn.eh_proj.weight"] = {
      0, {64, 128}, std::string(64 * 128 * 4, 0)};
  tensors["blk.4.nextn.enorm.weight"] = tensors["blk.0.attn_norm.weight"];
  tensors["blk.4.nextn.hnorm.weight"] = tensors["blk.1.attn_norm.weight"];
  tensors["blk.4.nextn.shared_head_norm.weight"] =
      tensors["blk.2.attn_norm.weight"];
  const auto model = Open(file);
  const auto head = model->OpenMtpHead().value();
  const std::vector<LayerWeights>& layers = model->weights().layers;
  const MtpInputWeights input =
      head->weights().mtp_input.value_or(MtpInputWeights());
  EXPECT_EQ(input.embedding_norm, layers[0].mixer_norm);
  EXPECT_EQ(input.hidden_norm, layers[1].mixer_norm);
  EXPECT_EQ(head->weights().output_norm, layers[2].mixer_norm);
  EXPECT_EQ(head->weights().layers.at(0).mixer_norm, layers[3].mixer_norm);
}

// Replaces tensors by one that has their rows, in each of `groups` equal parts.
void Join(GgufWriter& file, const std::string& first, const std::string& second,
          const std::string& both, size_t groups = 1) {
  const GgufWriter::TensorData a =
      file.tensors().extract(first + ".weight").mapped();
  const GgufWriter::TensorData b =
      file.tensors().extract(second + ".weight").mapped();
  GgufWriter::TensorData& joined =
      file.tensors()[both + ".weight"] = {a.type, a.shape};
  joined.shape.end()[-2] += b.shape.end()[-2];
  for (size_t i = 0; i < groups; ++i) {
    for (const std::string& bytes : {a.bytes, b.bytes})
      joined.bytes +=
          bytes.substr(i * bytes.size() / groups, bytes.size() / groups);
  }
}

TEST(GgufOpenTest, PartsMatricesThatTheConverterJoined) {
  GgufWriter file = RecordedGguf("qwen35_moe.gguf");
  const auto apart = Open(file);
  Join(file, "blk.0.attn_qkv", "blk.0.attn_gate", "blk.0.attn_qkv_gate");
  Join(file, "blk.0.ssm_beta", "blk.0.ssm_alpha", "blk.0.ssm_beta_alpha");
  Join(file, "blk.0.ffn_gate_exps", "blk.0.ffn_up_exps",
       "blk.0.ffn_gate_up_exps", /*groups=*/4);
  const auto matrices = [](const Model& model) {
    const LayerWeights& layer = model.weights().layers[0];
    const auto& net = std::get<GatedDeltaNetWeights>(layer.mixer);
    const MlpWeights& expert =
        std::get<MoeWeights>(layer.feed_forward).experts[2];
    return std::vector{net.input.view(), net.gate.view(),    net.alpha.view(),
                       net.beta.view(),  expert.gate.view(), expert.up.view()};
  };
  EXPECT_TRUE(matrices(*Open(file)) == matrices(*apart));
}

TEST(GgufOpenTest, ReadsSamplingSettings) {
  GgufWriter file = ToGguf({});
  file.SetFloat("general.sampling.temp", 0.5);
  file.SetCount("general.sampling.top_k", 20);
  const SamplingDefaults sampling = Open(file)->config().sampling;
  EXPECT_EQ(sampling.temperature, 0.5);
  EXPECT_EQ(sampling.top_k, 20);
  EXPECT_EQ(sampling.top_p, std::nullopt);
}

}  // namespace

}  // namespace psa::model
