#include "model/quantize/weights_file.h"

#include <unistd.h>

#include <algorithm>
#include <cmath>
#include <string>
#include <thread>
#include <vector>

#include "base/divide_up.h"
#include "base/status_macros.h"
#include "base/text/json.h"
#include "model/errors.h"
#include "model/gguf/file.h"
#include "model/gguf/head.h"
#include "model/hub/cache_files.h"
#include "model/quantize/encode.h"

namespace psa::model {
namespace {

// What a thread converts at a time. It is a whole number of runs of any type.
constexpr int64_t kPieceBytes = 2 << 20;

absl::StatusOr<std::string> HeadOfGguf(const Checkpoint& checkpoint,
                                       std::span<const PlannedTensor> plan,
                                       Quantization quantization) {
  PSA_ASSIGN_OR_RETURN(const GgufFile source,
                       GgufFile::Parse(checkpoint.files.front()->bytes()));
  GgufValues values = source.EncodedValues();
  std::erase_if(values, [](const auto& value) {
    return value.first.starts_with("split.") ||
           value.first == "general.alignment";
  });
  // The numbers are llama.cpp's.
  values["general.file_type"] =
      EncodeCount(quantization == Quantization::kQ8 ? 7 : 15);
  values["general.quantization_version"] = EncodeCount(2);
  std::vector<GgufTensorEntry> entries;
  for (const PlannedTensor& tensor : plan) {
    entries.push_back({tensor.name, tensor.source->shape,
                       static_cast<uint32_t>(tensor.type),
                       static_cast<uint64_t>(tensor.offset)});
  }
  return GgufHead(values, entries);
}

std::string HeadOfSafetensors(std::span<const PlannedTensor> plan) {
  Json header;
  for (const PlannedTensor& tensor : plan) {
    const TensorTypeInfo info =
        tensor.source->raw ? kRawBytes : InfoOf(tensor.type);
    header[tensor.name] = {
        {"dtype", std::string(info.name)},
        {"shape", tensor.source->shape},
        {"data_offsets", {tensor.offset, tensor.offset + tensor.bytes()}}};
  }
  std::string text = DumpJson(header);
  const auto with_size = static_cast<int64_t>(sizeof(uint64_t) + text.size());
  text.append(-with_size & (kGgufAlignment - 1), ' ');
  return BytesOf<uint64_t>(text.size()) + text;
}

// Gives the bytes that `piece` of the tensor's source has in the copy.
absl::StatusOr<std::string> Convert(const MappedFile& file,
                                    const PlannedTensor& tensor,
                                    absl::string_view piece) {
  // Reading the mapping would make the source count as this process's memory.
  std::string stored(piece.size(), '\0');
  PSA_RETURN_IF_ERROR(
      file.Read(piece, reinterpret_cast<std::byte*>(stored.data())));
  if (!tensor.changes()) return stored;
  PSA_ASSIGN_OR_RETURN(
      const std::vector<float> weights,
      ReadFloats({.type = tensor.source->type, .bytes = stored}));
  for (const float weight : weights) {
    if (!(std::abs(weight) <= kLargestWeight)) {
      return Malformed(file.path(), ": tensor ", Quoted(tensor.name),
                       " has the weight ", weight,
                       ", which cannot be quantised");
    }
  }
  const TensorTypeInfo info = InfoOf(tensor.type);
  std::string bytes(weights.size() / info.run_weights * info.run_bytes, '\0');
  EncodeWeights(tensor.type, weights,
                reinterpret_cast<std::byte*>(bytes.data()));
  return bytes;
}

// Converts up to one piece for each thread, and takes them off `rest`.
std::vector<absl::StatusOr<std::string>> ConvertNext(
    const MappedFile& file, const PlannedTensor& tensor, int threads,
    absl::string_view& rest) {
  std::vector<absl::StatusOr<std::string>> results(
      std::min<int64_t>(threads, DivideUp(std::ssize(rest), kPieceBytes)));
  {
    std::vector<std::jthread> converters;
    for (absl::StatusOr<std::string>& result : results) {
      const absl::string_view piece = rest.substr(0, kPieceBytes);
      rest.remove_prefix(piece.size());
      converters.emplace_back(
          [&, piece] { result = Convert(file, tensor, piece); });
    }
  }
  return results;
}

}  // namespace

absl::Status WriteWeightsFile(const Checkpoint& checkpoint,
                              std::span<const PlannedTensor> plan,
                              Quantization quantization, int threads,
                              const std::filesystem::path& path,
                              const std::function<void(double)>& on_progress) {
  PSA_ASSIGN_OR_RETURN(const std::string head,
                       checkpoint.description.format == FileFormat::kGguf
                           ? HeadOfGguf(checkpoint, plan, quantization)
                           : HeadOfSafetensors(plan));
  const int64_t total = plan.back().offset + plan.back().bytes();
  PSA_ASSIGN_OR_RETURN(const FileDescriptor output, OpenToAppend(path));
  PSA_RETURN_IF_ERROR(
      CheckRoom(path, std::ssize(head) + total, "XDG_CACHE_HOME"));
  PSA_RETURN_IF_ERROR(Append(output, path, head));
  int64_t written = 0;
  for (const PlannedTensor& tensor : plan) {
    absl::string_view rest = tensor.source->bytes;
    const MappedFile& file = **std::ranges::find_if(
        checkpoint.files, [&](const auto& one) { return one->Holds(rest); });
    while (!rest.empty()) {
      for (const auto& bytes : ConvertNext(file, tensor, threads, rest)) {
        PSA_RETURN_IF_ERROR(bytes.status());
        PSA_RETURN_IF_ERROR(Append(output, path, *bytes));
        written += std::ssize(*bytes);
      }
      on_progress(static_cast<double>(written) / total);
    }
    const std::string padding(-written & (kGgufAlignment - 1), '\0');
    PSA_RETURN_IF_ERROR(Append(output, path, padding));
    written += std::ssize(padding);
  }
  return fsync(output.get()) == 0 ? absl::OkStatus() : FileError("write", path);
}

}  // namespace psa::model
