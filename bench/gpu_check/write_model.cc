// write_model LAYERS KV_HEADS MODEL.gguf TEXT.txt
//
// Writes a model in BF16 that has Llama 3.1 8B's shape with 32 layers and 8 KV
// heads, and a text on which its attention is peaked. All layers share the
// first's bytes in the file, and each has its own copy on a device.
//
// The text is runs of one letter, so a block's keys are alike, and so are
// neighbouring queries. The layers add little to the residual stream, which
// keeps that true at any depth.

#include <bit>
#include <cmath>
#include <iostream>
#include <random>
#include <string>
#include <utility>

#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "base/text/output_file.h"
#include "model/synthetic/tiny_model.h"

namespace psa::bench {
namespace {

constexpr int kHeadSize = 128, kGroup = 4;
// The deviation of q·k at which decode reads about a third of the blocks.
constexpr float kScoreSpread = 2.8;

std::string RandomWeights(int64_t count, float deviation, int seed) {
  // No row's length divides this prime, so the rows differ.
  constexpr int64_t kPeriod = 1'000'003;
  std::mt19937 random(seed);
  std::normal_distribution<float> normal(0, deviation);
  std::string period, bytes;
  for (int64_t i = 0; i < kPeriod; ++i)
    period +=
        model::BytesOf<uint16_t>(std::bit_cast<uint32_t>(normal(random)) >> 16);
  while (std::ssize(bytes) < 2 * count) bytes += period;
  bytes.resize(2 * count);
  return bytes;
}

model::GgufWriter MakeModel(int layers, int kv_heads) {
  const int keys = kv_heads * kHeadSize, hidden = kGroup * keys;
  const int inner = hidden / 2 * 7, vocabulary = 16032 * kv_heads;
  model::GgufWriter file = model::ToGguf({.layers = 0,
                                          .vocabulary_size = vocabulary,
                                          .max_context = 256 << 10,
                                          .hidden_size = 32,
                                          .feed_forward_size = inner,
                                          .query_heads = kGroup * kv_heads,
                                          .kv_heads = kv_heads,
                                          .head_size = kHeadSize,
                                          .tied_output = true,
                                          .rope_base = 500000});
  file.SetCount("llama.block_count", layers);
  file.SetCount("llama.embedding_length", hidden);

  using TensorData = model::GgufWriter::TensorData;
  constexpr auto kBfloat = static_cast<uint32_t>(TensorType::kBF16);
  int seed = 0;
  // The matrix turns inputs of size 1 into outputs of size `gain`.
  const auto matrix = [&](int64_t rows, int64_t columns, float gain) {
    return TensorData{
        kBfloat,
        {rows, columns},
        RandomWeights(rows * columns, gain / std::sqrt(columns), ++seed)};
  };
  TensorData norm = {.shape = {hidden}};
  for (int i = 0; i < hidden; ++i) norm.bytes += model::BytesOf(1.0f);
  // The query heads of a group are equal, where a real model's are alike.
  const TensorData one_each = matrix(keys, hidden, kScoreSpread);
  TensorData queries = {kBfloat, {hidden, hidden}};
  const size_t head_bytes = one_each.bytes.size() / kv_heads;
  for (int head = 0; head < kGroup * kv_heads; ++head)
    queries.bytes.append(one_each.bytes, head / kGroup * head_bytes,
                         head_bytes);

  auto& tensors = file.tensors();
  const auto add = [&](absl::string_view role, TensorData tensor) {
    const std::string first = absl::StrCat("blk.0.", role, ".weight");
    for (int layer = 1; layer < layers; ++layer) {
      tensors[absl::StrCat("blk.", layer, ".", role, ".weight")] = {
          .type = tensor.type, .shape = tensor.shape, .alias = first};
    }
    tensors[first] = std::move(tensor);
  };
  add("attn_norm", norm);
  add("attn_q", std::move(queries));
  add("attn_k", matrix(keys, hidden, 1));
  add("attn_v", matrix(keys, hidden, 1));
  add("attn_output", matrix(hidden, hidden, 0.01));
  add("ffn_norm", norm);
  add("ffn_gate", matrix(inner, hidden, 1));
  add("ffn_up", matrix(inner, hidden, 1));
  add("ffn_down", matrix(hidden, inner, 0.01));
  tensors["output_norm.weight"] = norm;
  tensors["token_embd.weight"] = matrix(vocabulary, hidden, std::sqrt(hidden));
  return file;
}

// This is enough for eight streams of 128K, at a token for each byte.
std::string MakeText() {
  constexpr size_t kBytes = 1200 << 10;
  std::mt19937 random(1);
  std::string text;
  while (text.size() < kBytes) {
    const auto letter = static_cast<char>('#' + random() % 88);
    text.append(64 + random() % 128, letter).push_back('\n');
  }
  return text;
}

}  // namespace
}  // namespace psa::bench

int main(int argc, char** argv) {
  int layers = 0, kv_heads = 0;
  if (argc != 5 || !absl::SimpleAtoi(argv[1], &layers) ||
      !absl::SimpleAtoi(argv[2], &kv_heads) || layers < 1 || layers > 128 ||
      kv_heads < 1 || kv_heads > 8) {
    std::cerr << "usage: write_model LAYERS KV_HEADS MODEL.gguf TEXT.txt\n";
    return 2;
  }
  absl::Status status = psa::WriteOutputFile(
      argv[3], psa::bench::MakeModel(layers, kv_heads).Bytes());
  status.Update(psa::WriteOutputFile(argv[4], psa::bench::MakeText()));
  if (!status.ok()) std::cerr << status.message() << "\n";
  return status.ok() ? 0 : 1;
}
