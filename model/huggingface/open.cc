#include "model/huggingface/open.h"

#include <filesystem>
#include <set>
#include <system_error>
#include <utility>
#include <vector>

#include "absl/strings/match.h"
#include "absl/strings/str_split.h"
#include "base/status_macros.h"
#include "base/text/json_field.h"
#include "base/text/text_file.h"
#include "model/errors.h"
#include "model/huggingface/config.h"
#include "model/huggingface/safetensors.h"
#include "model/huggingface/tokenizer.h"

namespace psa::model {
namespace {

namespace fs = std::filesystem;

// A link that leads nowhere counts: it is a broken download, which should be
// reported, and not a file that the model does without.
bool Exists(const fs::path& path) {
  std::error_code ignored;
  return fs::exists(fs::symlink_status(path, ignored));
}

// The hub's cache keeps a model in models--OWNER--NAME/snapshots/COMMIT.
std::string NameOf(const fs::path& folder) {
  std::error_code ignored;
  const fs::path normal =
      (fs::absolute(folder, ignored) / "").lexically_normal().parent_path();
  const std::vector<std::string> parts = absl::StrSplit(
      normal.parent_path().parent_path().filename().string(), "--");
  const bool cached = normal.parent_path().filename() == "snapshots" &&
                      parts.size() > 1 && parts[0] == "models";
  return cached ? parts.back() : normal.filename().string();
}

// A mapped JSON file, or "{}" for an optional one that is not there.
struct JsonFile {
  // Calls `read` with the document, and puts the path before any error.
  template <typename Read>
  absl::Status Visit(Read read) const {
    const absl::StatusOr<JsonField> json = JsonField::Parse(bytes);
    absl::Status status = json.ok() ? read(*json) : json.status();
    if (status.ok()) status = json->status();
    return status.ok() ? status : Locate(path, status);
  }

  std::string path;
  absl::string_view bytes = "{}";
};

struct TokenizerFiles {
  absl::StatusOr<TokenizerSpec> Read() const {
    TokenizerSpec spec;
    PSA_RETURN_IF_ERROR(
        tokenizer.Visit([&](const JsonField& json) -> absl::Status {
          PSA_ASSIGN_OR_RETURN(spec, ReadTokenizerJson(json));
          return absl::OkStatus();
        }));
    PSA_RETURN_IF_ERROR(settings.Visit([&](const JsonField& json) {
      return ApplyTokenizerConfig(json, spec);
    }));
    for (const JsonFile* file : {&generation, &config}) {
      PSA_RETURN_IF_ERROR(file->Visit(
          [&](const JsonField& json) { return ApplyTokenIds(json, spec); }));
    }
    return spec;
  }

  JsonFile tokenizer, settings, generation, config;
};

class FolderReader {
 public:
  explicit FolderReader(fs::path folder) : folder_(std::move(folder)) {}

  absl::StatusOr<Checkpoint> Read() && {
    if (!Exists(folder_ / "config.json")) {
      return absl::NotFoundError(absl::StrCat(
          folder_.string(),
          " has no config.json; name a Hugging Face folder or a GGUF file"));
    }
    checkpoint_.name = NameOf(folder_);
    TokenizerFiles files;
    PSA_ASSIGN_OR_RETURN(files.config, MapJson("config.json"));
    PSA_RETURN_IF_ERROR(
        files.config.Visit([&](const JsonField& json) -> absl::Status {
          PSA_ASSIGN_OR_RETURN(checkpoint_.description,
                               DescribeFromConfig(json));
          return absl::OkStatus();
        }));
    PSA_RETURN_IF_ERROR(ReadTensors());

    PSA_ASSIGN_OR_RETURN(files.tokenizer, MapJson("tokenizer.json"));
    PSA_ASSIGN_OR_RETURN(files.settings,
                         MapOptionalJson("tokenizer_config.json"));
    PSA_ASSIGN_OR_RETURN(files.generation,
                         MapOptionalJson("generation_config.json"));
    PSA_RETURN_IF_ERROR(files.generation.Visit([&](const JsonField& json) {
      return ReadGenerationConfig(json, checkpoint_.description.sizes);
    }));
    PSA_RETURN_IF_ERROR(ReadChatTemplates(files.settings));
    checkpoint_.metadata = {files.config.bytes, files.tokenizer.bytes};
    checkpoint_.read_tokenizer = [files] { return files.Read(); };
    return std::move(checkpoint_);
  }

 private:
  absl::StatusOr<absl::string_view> Map(const std::string& name) {
    PSA_ASSIGN_OR_RETURN(auto file, MappedFile::Open(folder_ / name));
    return checkpoint_.files.emplace_back(std::move(file))->bytes();
  }

  absl::StatusOr<std::string> MapText(const std::string& name) {
    PSA_ASSIGN_OR_RETURN(const absl::string_view bytes, Map(name));
    return DecodeText((folder_ / name).string(), bytes);
  }

  absl::StatusOr<JsonFile> MapJson(const std::string& name) {
    PSA_ASSIGN_OR_RETURN(const absl::string_view bytes, Map(name));
    return JsonFile{folder_ / name, bytes};
  }

  absl::StatusOr<JsonFile> MapOptionalJson(const std::string& name) {
    return Exists(folder_ / name) ? MapJson(name) : JsonFile();
  }

  absl::StatusOr<std::set<std::string>> ListShards() {
    for (const char* whole : {kWholeWeights, kQuantizedWeights}) {
      if (Exists(folder_ / whole)) return std::set<std::string>{whole};
    }
    if (!Exists(folder_ / kShardIndex)) {
      return absl::NotFoundError(absl::StrCat(
          folder_.string(), " has no ", kWholeWeights,
          " and no index of shards;",
          " convert weights in other formats with save_pretrained"));
    }
    PSA_ASSIGN_OR_RETURN(const JsonFile index, MapJson(kShardIndex));
    absl::StatusOr<std::set<std::string>> shards = ReadShardIndex(index.bytes);
    if (!shards.ok()) return Locate(index.path, shards.status());
    return shards;
  }

  absl::Status ReadTensors() {
    PSA_ASSIGN_OR_RETURN(const std::set<std::string> shards, ListShards());
    for (const std::string& shard : shards) {
      PSA_ASSIGN_OR_RETURN(const absl::string_view bytes, Map(shard));
      const absl::Status status =
          AddSafetensors(bytes, checkpoint_.tensors,
                         /*allow_quantized=*/shard == kQuantizedWeights,
                         &checkpoint_.mtp_tensors);
      if (!status.ok()) return Locate((folder_ / shard).string(), status);
    }
    return absl::OkStatus();
  }

  // Of the places where a template may be, the later ones here win.
  absl::Status ReadChatTemplates(const JsonFile& tokenizer_settings) {
    PSA_ASSIGN_OR_RETURN(const JsonFile processor_settings,
                         MapOptionalJson("chat_template.json"));
    for (const JsonFile* file : {&processor_settings, &tokenizer_settings}) {
      PSA_RETURN_IF_ERROR(file->Visit([&](const JsonField& json) {
        TakeTemplates(json["chat_template"]);
        return absl::OkStatus();
      }));
    }
    if (const char* name = "chat_template.jinja"; Exists(folder_ / name)) {
      PSA_ASSIGN_OR_RETURN(checkpoint_.chat_template, MapText(name));
      checkpoint_.tool_template.clear();
    }
    if (const char* name = "additional_chat_templates/tool_use.jinja";
        Exists(folder_ / name)) {
      PSA_ASSIGN_OR_RETURN(checkpoint_.tool_template, MapText(name));
    }
    return absl::OkStatus();
  }

  // `templates` is one template, or a list of named ones.
  void TakeTemplates(const JsonField& templates) {
    if (templates->is_string()) {
      checkpoint_.chat_template = std::string(templates.String());
      return;
    }
    for (const JsonField& named : templates.Items()) {
      const absl::string_view name = named["name"].String();
      const std::string source(named["template"].String());
      if (name == "default") checkpoint_.chat_template = source;
      if (name == "tool_use") checkpoint_.tool_template = source;
    }
  }

  fs::path folder_;
  Checkpoint checkpoint_;
};

}  // namespace

absl::StatusOr<std::set<std::string>> ReadShardIndex(absl::string_view index) {
  PSA_ASSIGN_OR_RETURN(const JsonField json, JsonField::Parse(index));
  std::set<std::string> shards;
  for (const JsonField& shard : json["weight_map"].Members()) {
    if (absl::StrContains(shard.String(), '/')) {
      return Malformed("the shard ", Quoted(shard.String()),
                       " is not in the model's folder");
    }
    shards.emplace(shard.String());
  }
  PSA_RETURN_IF_ERROR(json.status());
  return shards;
}

absl::StatusOr<Checkpoint> OpenHuggingFaceFolder(const std::string& path) {
  return FolderReader(path).Read();
}

}  // namespace psa::model
