#include "model/huggingface/safetensors.h"

#include <string>

#include "absl/strings/str_cat.h"
#include "base/testing.h"
#include "model/synthetic/gguf_writer.h"

namespace psa::model {
namespace {

using ::testing::ElementsAre;
using ::testing::Key;

std::string File(const std::string& header) {
  return BytesOf<uint64_t>(header.size()) + header + "12345678";
}

TEST(SafetensorsTest, TakesOnlyTheLanguageModel) {
  std::string header = R"({"__metadata__": {"format": "pt"})";
  for (const char* name :
       {"language_model.model.a", "model.language_model.b",
        "language_model.lm_head.weight", "vision_tower.c",
        "model.multi_modal_projector.d", "model.e.rotary_emb.inv_freq"}) {
    absl::StrAppend(
        &header, ", \"", name,
        R"(": {"dtype": "BF16", "shape": [2], "data_offsets": [3, 7]})");
  }
  const std::string file = File(header + "}");
  StoredTensors tensors;
  PSA_ASSERT_OK(AddSafetensors(file, tensors));
  EXPECT_THAT(tensors, ElementsAre(Key("lm_head.weight"), Key("model.a"),
                                   Key("model.b")));
  EXPECT_EQ(tensors["model.a"].bytes, "4567");
}

TEST(SafetensorsTest, ABadEntryOfTheMtpHeadFailsOnlyTheHead) {
  const std::string file = File(R"({
      "mtp.a": {"dtype": 5, "shape": [2], "data_offsets": [3, 7]},
      "z": {"dtype": "BF16", "shape": [2], "data_offsets": [3, 7]}})");
  StoredTensors tensors;
  absl::StatusOr<StoredTensors> head = StoredTensors();
  PSA_ASSERT_OK(AddSafetensors(file, tensors, false, &head));
  EXPECT_THAT(tensors, ElementsAre(Key("z")));
  EXPECT_THAT(head.status(),
              FailsWith(absl::StatusCode::kInvalidArgument, "dtype"));
}

TEST(SafetensorsTest, ChecksEveryBound) {
  const std::pair<const char*, const char*> cases[] = {
      {R"("shape": [3], "data_offsets": [0, 12])", "truncated"},
      {R"("shape": [1], "data_offsets": [-4, 0])", "truncated"},
      {R"("shape": [1], "data_offsets": [0, 8])", "do not fit"},
      {R"("shape": [1], "data_offsets": [])", "do not fit"},
      {R"("shape": [-1, -1], "data_offsets": [0, 4])", "impossible"},
      {R"("shape": [4294967296, 4294967296], "data_offsets": [0, 0])",
       "impossible"},
  };
  for (const auto& [entry, named] : cases) {
    StoredTensors tensors;
    EXPECT_THAT(AddSafetensors(File(absl::StrCat(R"({"a": {"dtype": "F32", )",
                                                 entry, "}}")),
                               tensors),
                FailsWith(absl::StatusCode::kInvalidArgument, named));
  }
}

}  // namespace
}  // namespace psa::model
