// The input is a GGUF file.

#include <sys/mman.h>
#include <unistd.h>

#include "absl/strings/str_cat.h"
#include "base/file_descriptor.h"
#include "base/fuzzing/target.h"
#include "model/gguf/file.h"
#include "model/model.h"
#include "model/testing/promises.h"

namespace psa {

std::vector<std::string> FuzzSeeds() {
  std::vector<std::string> seeds;
  for (const model::TinyModel& model : model::SeedModels()) {
    seeds.push_back(model::ToGguf(model).Bytes());
  }
  return seeds;
}

bool Fuzz(absl::string_view input) {
  // AddressSanitizer guards the ends of `input`, and not those of a mapping.
  const absl::StatusOr<model::GgufFile> tables = model::GgufFile::Parse(input);
  model::StoredTensors tensors;
  if (!tables.ok() ||
      !tables->AddTensorsTo(tensors, [](absl::string_view) { return false; })
           .ok())
    return false;
  model::RequireWithin(tensors, input);

  const FileDescriptor file(memfd_create("gguf", MFD_CLOEXEC));
  Require(write(file.get(), input.data(), input.size()) == std::ssize(input),
          "the input can be written");
  const auto model =
      model::Model::Open(absl::StrCat("/proc/self/fd/", file.get()));
  if (!model.ok()) return false;
  model::RequireSound((*model)->config(), (*model)->weights());
  Require(!(*model)->Fingerprint().empty(), "a model has a fingerprint");
  const auto tokenizer = (*model)->LoadTokenizer();
  return tokenizer.ok() && (*tokenizer)->Encode("<s>the end", {}).ok();
}

}  // namespace psa
