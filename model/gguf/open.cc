#include "model/gguf/open.h"

#include <algorithm>
#include <filesystem>
#include <utility>

#include "absl/strings/numbers.h"
#include "absl/strings/str_format.h"
#include "absl/strings/strip.h"
#include "base/status_macros.h"
#include "model/errors.h"
#include "model/gguf/file.h"
#include "model/gguf/metadata.h"
#include "model/gguf/tokenizer.h"

namespace psa::model {
namespace {

bool IsInMtpHead(absl::string_view name, const ModelDescription& model) {
  int layer = 0;
  return absl::ConsumePrefix(&name, "blk.") &&
         absl::SimpleAtoi(name.substr(0, name.find('.')), &layer) &&
         layer >= model.layer_count &&
         layer - model.layer_count < model.draft_layers;
}

// Whether a tensor is for images, for sound, or for drafting tokens.
bool IsBesideTextModel(absl::string_view name, const ModelDescription& model) {
  const absl::string_view part = name.substr(0, name.find('.'));
  return part == "v" || part == "a" || part == "mm" || part == "mtp" ||
         IsInMtpHead(name, model);
}

// Adds one file's part to `checkpoint`. The first has the metadata.
absl::Status AddPart(const GgufFile& file, bool first, Checkpoint& checkpoint) {
  if (first) {
    PSA_ASSIGN_OR_RETURN(checkpoint.description, DescribeFromMetadata(file));
    PSA_ASSIGN_OR_RETURN(checkpoint.chat_template, ReadChatTemplate(file));
    PSA_ASSIGN_OR_RETURN(const absl::string_view tool_template,
                         file.String("tokenizer.chat_template.tool_use", ""));
    checkpoint.tool_template = std::string(tool_template);
  }
  checkpoint.metadata.push_back(file.tables());
  if (checkpoint.mtp_tensors.ok()) {
    const absl::Status status =
        file.AddTensorsTo(*checkpoint.mtp_tensors, [&](absl::string_view name) {
          return !IsInMtpHead(name, checkpoint.description);
        });
    if (!status.ok()) checkpoint.mtp_tensors = status;
  }
  return file.AddTensorsTo(checkpoint.tensors, [&](absl::string_view name) {
    return IsBesideTextModel(name, checkpoint.description);
  });
}

struct Part {
  std::unique_ptr<MappedFile> mapping;
  GgufFile file;
};

absl::StatusOr<Part> OpenPart(const std::string& path) {
  PSA_ASSIGN_OR_RETURN(auto mapping, MappedFile::Open(path));
  absl::StatusOr<GgufFile> file = GgufFile::Parse(mapping->bytes());
  if (!file.ok()) return Locate(path, file.status());
  return Part{std::move(mapping), *std::move(file)};
}

}  // namespace

std::string GgufPartSuffix(int index, int count) {
  return absl::StrFormat("-%05d-of-%05d.gguf", int64_t{index} + 1, count);
}

absl::Status CheckGgufStart(absl::string_view start) {
  PSA_ASSIGN_OR_RETURN(const GgufFile file, GgufFile::Parse(start));
  PSA_ASSIGN_OR_RETURN(const ModelDescription model,
                       DescribeFromMetadata(file));
  PSA_RETURN_IF_ERROR(file.CheckTensorTypes(
      [&](absl::string_view name) { return IsBesideTextModel(name, model); }));
  return ReadGgufTokenizer(file).status();
}

absl::StatusOr<Checkpoint> OpenGguf(const std::string& path) {
  PSA_ASSIGN_OR_RETURN(Part named, OpenPart(path));
  const int count = std::max(named.file.Count("split.count").value_or(1), 1);
  const int named_index =
      count > 1 ? named.file.Count("split.no").value_or(0) : 0;
  absl::string_view stem = path;
  if (count == 1) {
    absl::ConsumeSuffix(&stem, ".gguf");
  } else if (!absl::ConsumeSuffix(&stem, GgufPartSuffix(named_index, count))) {
    return Malformed(path, ": this is one of ", count,
                     " parts, so its name must end in ",
                     GgufPartSuffix(named_index, count));
  }

  Checkpoint checkpoint;
  checkpoint.name = std::filesystem::path(std::string(stem)).filename();
  for (int index = 0; index < count; ++index) {
    const std::string part_path =
        count == 1 ? path : absl::StrCat(stem, GgufPartSuffix(index, count));
    Part part;
    if (index == named_index) {
      std::swap(part, named);
    } else {
      PSA_ASSIGN_OR_RETURN(part, OpenPart(part_path));
    }
    checkpoint.files.push_back(std::move(part.mapping));
    if (index == 0) {
      checkpoint.read_tokenizer = [file = part.file, part_path] {
        absl::StatusOr<TokenizerSpec> spec = ReadGgufTokenizer(file);
        if (!spec.ok()) spec = Locate(part_path, spec.status());
        return spec;
      };
    }
    const absl::Status status = AddPart(part.file, index == 0, checkpoint);
    if (!status.ok()) return Locate(part_path, status);
  }
  const absl::Status status =
      DescribeFromTensors(checkpoint.tensors, checkpoint.description);
  if (!status.ok()) return Locate(path, status);
  return checkpoint;
}

}  // namespace psa::model
