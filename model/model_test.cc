#include "model/model.h"

#include <filesystem>
#include <random>
#include <string>

#include "absl/strings/str_format.h"
#include "absl/strings/str_replace.h"
#include "base/test_files.h"
#include "base/testing.h"
#include "model/chat_template.h"
#include "model/testing/tiny_model.h"

namespace psa::model {
namespace {

namespace fs = std::filesystem;

using ::testing::ElementsAre;
using ::testing::HasSubstr;

constexpr auto kInvalid = absl::StatusCode::kInvalidArgument;
constexpr auto kNotFound = absl::StatusCode::kNotFound;
constexpr auto kUnsupported = absl::StatusCode::kUnimplemented;

// Opens the model and its tokenizer.
absl::Status Load(const std::string& path) {
  PSA_ASSIGN_OR_RETURN(const auto model, Model::Open(path));
  return model->LoadTokenizer().status();
}

absl::Status LoadBytes(absl::string_view bytes) {
  static const std::string path = NewTestFolder() + "/model.gguf";
  return Load(WriteTestFile(path, bytes));
}

std::string FingerprintOf(const std::string& path) {
  const auto model = Model::Open(path);
  EXPECT_EQ(model.status(), absl::OkStatus());
  return model.ok() ? (*model)->Fingerprint() : "";
}

absl::string_view BytesIn(const Tensor& tensor) {
  return {reinterpret_cast<const char*>(tensor.data),
          static_cast<size_t>(tensor.bytes())};
}

void ReplaceInFile(const std::string& path, absl::string_view old_text,
                   absl::string_view new_text) {
  std::string bytes = ReadTestFile(path);
  ASSERT_GT(absl::StrReplaceAll({{old_text, new_text}}, &bytes), 0);
  WriteTestFile(path, bytes);
}

TEST(ModelTest, OpensTheDemoModel) {
  PSA_ASSERT_OK_AND_ASSIGN(const auto model, Model::Open(DemoModelPath()));
  EXPECT_EQ(model->name(), "SmolLM2-135M-Instruct.Q4_1");
  const ModelConfig& config = model->config();
  EXPECT_EQ(config.layers.size(), 30);
  EXPECT_EQ(config.vocabulary_size, 49152);
  EXPECT_EQ(config.max_context, 8192);
  const auto& attention = std::get<AttentionConfig>(config.layers[29].mixer);
  EXPECT_EQ(attention.kv_heads, 3);
  EXPECT_EQ(attention.head_size, 64);
  EXPECT_EQ(
      std::get<MlpWeights>(model->weights().layers[29].feed_forward).down.type,
      TensorType::kQ4_1);
  EXPECT_EQ(model->weights().output.data, model->weights().embedding.data);
  EXPECT_THAT(model->chat_template(), HasSubstr("<|im_start|>"));
}

TEST(ModelTest, FingerprintFollowsWeightsAndSettingsButNotThePath) {
  for (const auto write :
       {+[](const TinyModel& model) { return WriteHuggingFaceFolder(model); },
        WriteGguf}) {
    const std::string usual = FingerprintOf(write({}));
    EXPECT_EQ(FingerprintOf(write({})), usual);
    EXPECT_NE(FingerprintOf(write({.seed = 2})), usual);
    EXPECT_NE(FingerprintOf(write({.rope_base = 20000})), usual);
  }
}

TEST(ModelTest, ReleasingPagesLosesNothing) {
  PSA_ASSERT_OK_AND_ASSIGN(const auto model, Model::Open(WriteGguf({})));
  const Tensor mapped = model->weights().embedding;
  const std::string copy(BytesIn(mapped));
  Tensor on_heap = mapped;
  on_heap.data = reinterpret_cast<const std::byte*>(copy.data());
  model->ReleasePages(mapped.view());
  model->ReleasePages(on_heap.view());
  EXPECT_TRUE(BytesIn(mapped) == copy);
}

TEST(GgufTest, SaysWhatAFileIsNot) {
  EXPECT_THAT(Load("/no/such.gguf"), FailsWith(kNotFound, "/no/such.gguf"));
  EXPECT_THAT(Load("/dev/null"), FailsWith(kInvalid, "not a regular file"));
  EXPECT_THAT(LoadBytes(""), FailsWith(kInvalid, "model.gguf: not a GGUF"));
  EXPECT_THAT(LoadBytes("<html>"), FailsWith(kInvalid, "not a GGUF file"));
  EXPECT_THAT(LoadBytes("version https://git-lfs.github.com/spec/v1\n"),
              FailsWith(kInvalid, "git lfs pull"));
  std::string bytes = ToGguf({}).Bytes();
  bytes[4] = 1;
  EXPECT_THAT(LoadBytes(bytes), FailsWith(kUnsupported, "GGUF version 1"));
}

constexpr auto kSmallest = [] {
  return TinyModel{
      .layers = 1, .hidden_size = 8, .feed_forward_size = 8, .head_size = 2};
};

TEST(GgufTest, EveryTruncationIsReported) {
  const std::string bytes = ToGguf(kSmallest()).Bytes();
  for (size_t size = bytes.size() - 1; size > 16; size -= 13) {
    ASSERT_THAT(LoadBytes(bytes.substr(0, size)),
                FailsWith(kInvalid, "truncated"))
        << size;
  }
}

TEST(GgufTest, ACorruptFileIsRefusedOrSafeToUse) {
  const std::string sound = ToGguf(kSmallest()).Bytes();
  const std::string path = NewTestFolder() + "/corrupt.gguf";
  const size_t tables = sound.find("token_embd.weight") + 50;
  std::mt19937 random(1);
  int refused = 0;
  for (int round = 0; round < 2000; ++round) {
    std::string bytes = sound;
    bytes[random() % tables] = static_cast<char>(random());
    const auto model = Model::Open(WriteTestFile(path, bytes));
    if (!model.ok()) {
      ++refused;
      continue;
    }
    EXPECT_THAT(bytes,
                HasSubstr(std::string(BytesIn((*model)->weights().output))));
    if (const auto tokenizer = (*model)->LoadTokenizer(); tokenizer.ok()) {
      PSA_ASSERT_OK((*tokenizer)->Encode("the <s>\u00e9\n", {}));
    }
  }
  EXPECT_GT(refused, 500);
}

TEST(GgufTest, NamesWhatItDoesNotSupport) {
  const auto with_string = [](const char* key, const char* value) {
    GgufWriter file = ToGguf({});
    file.SetString(key, value);
    return LoadBytes(file.Bytes());
  };
  EXPECT_THAT(with_string("general.architecture", "mamba"),
              FailsWith(kUnsupported, "architecture \"mamba\""));
  EXPECT_THAT(with_string("general.architecture", "a\n\x1b"),
              FailsWith(kUnsupported, R"("a\n\x1b")"));
  EXPECT_THAT(with_string("llama.rope.scaling.type", "longrope"),
              FailsWith(kUnsupported, "longrope"));
  EXPECT_THAT(with_string("tokenizer.ggml.model", "bert"),
              FailsWith(kUnsupported, "bert"));
  EXPECT_THAT(with_string("tokenizer.ggml.pre", "falcon"),
              FailsWith(kUnsupported, "falcon"));

  for (const char* key : {"llama.logit_scale", "llama.rope.dimension_count",
                          "llama.final_logit_softcapping"}) {
    GgufWriter file = ToGguf({});
    file.SetCount(key, 8);
    EXPECT_THAT(LoadBytes(file.Bytes()), FailsWith(kUnsupported, key));
  }

  GgufWriter file = ToGguf({});
  file.tensors()["blk.1.attn_output.bias"] =
      file.tensors()["output_norm.weight"];
  EXPECT_THAT(LoadBytes(file.Bytes()),
              FailsWith(kUnsupported, "blk.1.attn_output.bias"));
  file.tensors()["blk.0.ffn_up.weight"].type = 34;
  EXPECT_THAT(LoadBytes(file.Bytes()),
              FailsWith(kUnsupported, "TQ1_0 in tensor \"blk.0.ffn_up"));
}

TEST(GgufTest, NamesWhatDoesNotAddUp) {
  const auto with_count = [](const char* key, uint32_t value) {
    GgufWriter file = ToGguf({});
    file.SetCount(key, value);
    return LoadBytes(file.Bytes());
  };
  EXPECT_THAT(with_count("llama.block_count", 3),
              FailsWith(kInvalid, "\"blk.2.attn_norm.weight\" is missing"));
  EXPECT_THAT(with_count("llama.feed_forward_length", 96),
              FailsWith(kInvalid,
                        "[160, 128], but the configuration calls "
                        "for [96, 128]"));
  EXPECT_THAT(with_count("llama.attention.head_count_kv", 3),
              FailsWith(kInvalid, "4 heads cannot share 3"));
  EXPECT_THAT(with_count("llama.attention.head_count", 0),
              FailsWith(kInvalid, "number of heads is 0"));
  EXPECT_THAT(with_count("llama.rope.freq_base", 0),
              FailsWith(kInvalid, "RoPE"));
  EXPECT_THAT(with_count("tokenizer.ggml.bos_token_id", 999),
              FailsWith(kInvalid, "999"));
  GgufWriter file = ToGguf({});
  file.Erase("llama.embedding_length");
  EXPECT_THAT(LoadBytes(file.Bytes()),
              FailsWith(kInvalid, "lacks llama.embedding_length"));
}

TEST(GgufTest, OpensASplitModelByAnyPart) {
  const std::string folder = NewTestFolder();
  std::vector<std::string> paths;
  for (const GgufWriter& part : ToGguf({}).Split(3)) {
    paths.push_back(WriteTestFile(
        absl::StrFormat("%s/big-%05d-of-00003.gguf", folder, paths.size() + 1),
        part.Bytes()));
  }
  PSA_ASSERT_OK_AND_ASSIGN(const auto whole, Model::Open(WriteGguf({})));
  for (const std::string& path : paths) {
    PSA_ASSERT_OK_AND_ASSIGN(const auto split, Model::Open(path));
    EXPECT_EQ(split->name(), "big");
    EXPECT_TRUE(
        BytesIn(
            std::get<MlpWeights>(split->weights().layers[1].feed_forward).up) ==
        BytesIn(
            std::get<MlpWeights>(whole->weights().layers[1].feed_forward).up));
    PSA_ASSERT_OK(split->LoadTokenizer());
  }
  fs::rename(paths[1], folder + "/renamed.gguf");
  EXPECT_THAT(Load(paths[0]), FailsWith(kNotFound, paths[1]));
  EXPECT_THAT(Load(folder + "/renamed.gguf"),
              FailsWith(kInvalid, "must end in -00002-of-00003.gguf"));
}

TEST(FolderTest, OpensShardsThroughTheLinksOfTheHubsCache) {
  const fs::path blobs = WriteHuggingFaceFolder({}, /*shards=*/3);
  const fs::path snapshot =
      blobs.parent_path() / "models--owner--Tiny-1.5" / "snapshots" / "0a1b";
  fs::create_directories(snapshot);
  for (const fs::path& blob : fs::directory_iterator(blobs)) {
    fs::create_symlink(fs::relative(blob, snapshot),
                       snapshot / blob.filename());
  }
  PSA_ASSERT_OK_AND_ASSIGN(const auto model, Model::Open(snapshot / ""));
  EXPECT_EQ(model->name(), "Tiny-1.5");
  EXPECT_EQ(model->Fingerprint(), FingerprintOf(WriteHuggingFaceFolder({})));

  fs::remove(blobs / "tokenizer_config.json");
  EXPECT_THAT(Load(snapshot), FailsWith(kNotFound, "tokenizer_config.json"));
  fs::remove(blobs / "model-00002-of-00003.safetensors");
  EXPECT_THAT(Load(snapshot), FailsWith(kNotFound, "model-00002-of-00003"));
}

TEST(FolderTest, NamesTheFileAtFault) {
  EXPECT_THAT(Load(NewTestFolder()), FailsWith(kNotFound, "no config.json"));
  const std::string folder = WriteHuggingFaceFolder({});
  WriteTestFile(folder + "/generation_config.json", R"({"eos_token_id": "x"})");
  EXPECT_THAT(Load(folder),
              FailsWith(kInvalid, "generation_config.json: `eos_token_id`"));
  WriteTestFile(folder + "/tokenizer.json", "{");
  EXPECT_THAT(Load(folder),
              FailsWith(kInvalid, "tokenizer.json: invalid JSON"));
  const std::string weights = folder + "/model.safetensors";
  fs::resize_file(weights, fs::file_size(weights) - 1);
  EXPECT_THAT(Load(folder),
              FailsWith(kInvalid, "model.safetensors: the file is truncated"));
  ReplaceInFile(weights, "\"F32\"", "\"I32\"");
  EXPECT_THAT(Load(folder), FailsWith(kUnsupported, "tensor type \"I32\""));
  fs::rename(weights, folder + "/pytorch_model.bin");
  EXPECT_THAT(Load(folder), FailsWith(kNotFound, "no model.safetensors"));
  WriteTestFile(weights + ".index.json", R"({"weight_map": {"a": "../b"}})");
  EXPECT_THAT(Load(folder), FailsWith(kInvalid, "not in the model's folder"));
}

TEST(FolderTest, TiesTheOutputOnlyWhenItIsLeftOutAndTheConfigurationSaysSo) {
  const std::string tied = WriteHuggingFaceFolder({.tied_output = true});
  ReplaceInFile(tied + "/config.json", "true", "false");
  EXPECT_THAT(Load(tied), FailsWith(kInvalid, "\"lm_head.weight\" is missing"));

  const std::string stored_twice = WriteHuggingFaceFolder({});
  ReplaceInFile(stored_twice + "/config.json", "false", "true");
  PSA_ASSERT_OK_AND_ASSIGN(const auto model, Model::Open(stored_twice));
  EXPECT_NE(model->weights().output.view(), model->weights().embedding.view());
}

TEST(FolderTest, EveryListedEndTokenEndsGeneration) {
  const std::string folder = WriteHuggingFaceFolder({});
  WriteTestFile(folder + "/generation_config.json",
                R"({"eos_token_id": [7, 9]})");
  PSA_ASSERT_OK_AND_ASSIGN(const auto model, Model::Open(folder));
  PSA_ASSERT_OK_AND_ASSIGN(const auto tokenizer, model->LoadTokenizer());
  std::vector<int> ends;
  for (int token = 0; token < model->config().vocabulary_size; ++token) {
    if (tokenizer->EndsGeneration(token)) ends.push_back(token);
  }
  EXPECT_THAT(ends, ElementsAre(7, 9, 259));
}

TEST(FolderTest, FindsTheChatTemplateInEachOfItsPlaces) {
  const std::string folder = WriteHuggingFaceFolder({});
  const auto prompt = [&](const char* tools) -> std::string {
    const auto model = Model::Open(folder).value();
    if (model->chat_template().empty()) return "none";
    const auto tokenizer = model->LoadTokenizer().value();
    return tokenizer->Decode(
        ChatTemplate::Parse(model->chat_template(), *tokenizer)
            .value()
            ->Encode({.tools_json = tools})
            .value());
  };
  fs::remove(folder + "/chat_template.jinja");
  WriteTestFile(folder + "/tokenizer_config.json", "{}");
  EXPECT_EQ(prompt(""), "none");
  WriteTestFile(folder + "/chat_template.json", R"({"chat_template": "a"})");
  EXPECT_EQ(prompt(""), "a");
  WriteTestFile(folder + "/tokenizer_config.json", R"({"chat_template": "b"})");
  EXPECT_EQ(prompt(""), "b");
  WriteTestFile(folder + "/tokenizer_config.json", R"({"chat_template": [
      {"name": "tool_use", "template": "\nc\n \n"},
      {"name": "default", "template": "  {% set d = 1 %}d\n"}]})");
  EXPECT_EQ(prompt("[1]"), "\nc\n ");
  EXPECT_EQ(prompt(""), "d");
  WriteTestFile(folder + "/chat_template.jinja", "e");
  EXPECT_EQ(prompt("[1]"), "e");
  WriteTestFile(folder + "/additional_chat_templates/tool_use.jinja", "f");
  EXPECT_EQ(prompt("[1]"), "f");
  EXPECT_EQ(prompt(""), "e");
}

}  // namespace
}  // namespace psa::model
