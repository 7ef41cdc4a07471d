#include <cstring>
#include <deque>

#include "base/testing.h"
#include "kvstore/client/local_link.h"
#include "model/testing/altered_model.h"
#include "model/testing/tiny_model.h"
#include "worker/engine/engine.h"

namespace psa::worker {
namespace {

// The same function as `base`, with other shapes in its second layer: a KV head
// for each query head, heads twice as large, and a wider MLP. All that is added
// is a copy or zero.
class ReshapedModel final : public model::AlteredModel {
 public:
  explicit ReshapedModel(const model::Model& base) : AlteredModel(base) {
    auto& heads = std::get<model::AttentionConfig>(config_.layers[1].mixer);
    auto& attention =
        std::get<model::AttentionWeights>(weights_.layers[1].mixer);
    const int size = heads.head_size, width = 2 * size * heads.query_heads;
    const auto channel_of = [size](int group) {
      return [=](int i) {
        return i % (2 * size) < size ? i / (2 * size) / group * size + i % size
                                     : -1;
      };
    };
    const int group = heads.query_heads / heads.kv_heads;
    Gather(attention.query, width, channel_of(1), /*rows=*/true);
    Gather(attention.key, width, channel_of(group), /*rows=*/true);
    Gather(attention.value, width, channel_of(group), /*rows=*/true);
    Gather(attention.output, width, channel_of(1), /*rows=*/false);
    heads.kv_heads = heads.query_heads;
    heads.head_size *= 2;
    heads.rope = 1;
    config_.ropes.push_back(base.config().ropes[0]);
    config_.ropes[1].frequencies.resize(size);

    int& inner =
        std::get<model::MlpConfig>(config_.layers[1].feed_forward).size;
    auto& mlp = std::get<model::MlpWeights>(weights_.layers[1].feed_forward);
    const auto unit_of = [](int i) { return i - 32; };
    inner += 32;
    Gather(mlp.gate, inner, unit_of, /*rows=*/true);
    Gather(mlp.up, inner, unit_of, /*rows=*/true);
    Gather(mlp.down, inner, unit_of, /*rows=*/false);
  }

 private:
  // Gives `matrix` `count` rows or columns. Number i is its old source(i), or
  // zeros if that is negative.
  template <typename Source>
  void Gather(Tensor& matrix, int count, Source source, bool rows) {
    const Tensor old = matrix;
    (rows ? matrix.rows : matrix.columns) = count;
    auto& floats = storage_.emplace_back(matrix.rows * matrix.columns);
    for (int i = 0; i < std::ssize(floats); ++i) {
      int row = i / matrix.columns, column = i % matrix.columns;
      int& moved = rows ? row : column;
      moved = source(moved);
      if (moved >= 0) std::memcpy(&floats[i], old.row(row) + 4 * column, 4);
    }
    matrix.data = reinterpret_cast<const std::byte*>(floats.data());
  }

  std::deque<std::vector<float>> storage_;
};

// The logits after a prompt, after its cached prefix, and after a decode step
// of a fork that ranks its blocks.
std::vector<float> Logits(const model::Model& model, int64_t pool_bytes) {
  const auto link = kvstore::NewLocalLink({.pool_bytes = pool_bytes,
                                           .spill_dir = testing::TempDir()})
                        .value();
  const auto engine = Engine::Create(model,
                                     {.device = "cpu",
                                      .threads = 2,
                                      .kv_type = "f16",
                                      .max_context = 1024,
                                      .max_step_tokens = 64},
                                     link.get())
                          .value();
  std::vector<int32_t> prompt(1000);
  for (int i = 0; i < std::ssize(prompt); ++i) prompt[i] = i * i % 251;

  std::vector<float> all;
  const auto step = [&](const StepInput& input) {
    const auto logits = engine->Step({&input, 1}).value()[0].logits;
    all.insert(all.end(), logits.begin(), logits.end());
  };
  std::unique_ptr<Sequence> sequence;
  for (const int cached : {0, 992}) {
    sequence.reset();
    sequence = engine->NewSharingSequence({}, "", prompt).value();
    EXPECT_EQ(sequence->length(), cached);
    for (int at = cached; at < std::ssize(prompt); at += 64)
      step({sequence.get(),
            std::span(prompt).subspan(at, std::min(64, 1000 - at))});
  }
  const auto fork =
      engine->Fork(*sequence, {.threshold = 0.9999, .always_dense_blocks = 0})
          .value();
  step({fork.get(), std::span(prompt).first(1), /*decode=*/true});
  return all;
}

TEST(LayerShapesTest, EachLayerHasItsOwnShapes) {
  PSA_ASSERT_OK_AND_ASSIGN(const auto base,
                           model::Model::Open(model::WriteGguf({})));
  const ReshapedModel reshaped(*base);
  const std::vector<float> logits = Logits(reshaped, 64 << 20);
  // Keys that differ in their last bits can round to different halves.
  EXPECT_THAT(logits, testing::Pointwise(testing::FloatNear(5e-3),
                                         Logits(*base, 64 << 20)));
  // The prompt's blocks take 1.5 MiB.
  EXPECT_EQ(Logits(reshaped, 1 << 20), logits);
}

}  // namespace
}  // namespace psa::worker
