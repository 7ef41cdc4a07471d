// Writes a tiny model with random weights, for the whole-system tests that need
// no sense in their replies, and prints its path. It goes under $TEST_TMPDIR.
//
//   write_tiny_model SEED      a GGUF file
//   write_tiny_model folder    a Hugging Face folder in two shards
//   write_tiny_model split     a GGUF file in two parts
//   write_tiny_model NAME      one of recorded_model.h

#include <cstdint>
#include <iostream>
#include <string>

#include "absl/strings/numbers.h"
#include "base/test_files.h"
#include "model/testing/recorded_model.h"
#include "model/testing/tiny_model.h"

namespace psa::model {
namespace {

std::string Write(const std::string& kind) {
  TinyModel tiny = {.max_context = 32768};
  if (uint64_t seed = 0; absl::SimpleAtoi(kind, &seed)) {
    tiny.seed = seed;
    return WriteGguf(tiny);
  }
  if (kind == "folder") return WriteHuggingFaceFolder(tiny, /*shards=*/2);
  if (kind != "split") return WriteRecordedModel(kind);
  const std::string stem = NewTestFolder() + "/tiny-0000";
  const auto parts = ToGguf(tiny).Split(2);
  WriteTestFile(stem + "2-of-00002.gguf", parts[1].Bytes());
  return WriteTestFile(stem + "1-of-00002.gguf", parts[0].Bytes());
}

}  // namespace
}  // namespace psa::model

int main(int argc, char** argv) {
  if (argc != 2) return 2;
  std::cout << psa::model::Write(argv[1]) << std::flush;
  return std::cout ? 0 : 1;
}
