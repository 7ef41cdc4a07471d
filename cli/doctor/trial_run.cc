#include "cli/doctor/trial_run.h"

#include <cerrno>
#include <cstdlib>
#include <filesystem>
#include <random>
#include <vector>

#include "absl/cleanup/cleanup.h"
#include "base/status_macros.h"
#include "base/text/output_file.h"
#include "cli/flags/local_server.h"
#include "client/client.h"
#include "kvstore/daemon/cache_folder.h"
#include "model/synthetic/tiny_model.h"

namespace psa::cli {
namespace {

// Its blocks take 3 MiB.
constexpr int kPromptTokens = 3000;
constexpr char kRoomyPool[] = "16MiB", kTightPool[] = "2MiB";

struct Reply {
  std::string device;
  std::vector<int32_t> tokens;
};

absl::StatusOr<Reply> Ask(const std::string& model, const char* pool_size) {
  // The user's other settings hold, but no lasting cache gets this model.
  PSA_ASSIGN_OR_RETURN(const auto server,
                       LocalServer::Start({{"PSA_MODEL", model},
                                           {"PSA_POOL_SIZE", pool_size},
                                           {"PSA_CACHE_DIR", ""},
                                           {"PSA_KV_TYPE", "q8"},
                                           {"PSA_MAX_CONTEXT", "4096"},
                                           {"PSA_MAX_SEQUENCES", "1"},
                                           {"PSA_MAX_STEP_TOKENS", "64"}}));
  PSA_ASSIGN_OR_RETURN(
      const auto client,
      client::Client::Dial(server->address(), server->api_key()));
  v1::GenerateRequest request;
  std::mt19937 random(1);
  for (int i = 0; i < kPromptTokens; ++i)
    request.mutable_tokens()->add_ids(random() % 256);
  request.mutable_sampling()->set_temperature(0);
  request.set_max_tokens(40);
  request.set_ignore_eos(true);
  PSA_ASSIGN_OR_RETURN(const v1::GetModelResponse served, client->GetModel());
  Reply reply = {served.device()};
  const auto take = [&reply](const v1::GenerateStreamResponse& event) {
    if (event.has_delta()) reply.tokens.push_back(event.delta().token().id());
    return true;
  };
  PSA_RETURN_IF_ERROR(client->Generate(request, take).status());
  return reply;
}

}  // namespace

absl::StatusOr<std::string> TryServing() {
  std::string folder = kvstore::DefaultSpillFolder() + "/psa-doctor-XXXXXX";
  if (mkdtemp(folder.data()) == nullptr)
    return absl::ErrnoToStatus(errno, "cannot make " + folder);
  const absl::Cleanup remove = [&folder] {
    std::error_code ignored;
    std::filesystem::remove_all(folder, ignored);
  };
  const std::string path = folder + "/tiny.gguf";
  const model::TinyModel tiny = {
      .layers = 4, .head_size = 64, .type = TensorType::kBF16};
  PSA_RETURN_IF_ERROR(WriteOutputFile(path, model::ToGguf(tiny).Bytes()));
  PSA_ASSIGN_OR_RETURN(const Reply roomy, Ask(path, kRoomyPool));
  PSA_ASSIGN_OR_RETURN(const Reply tight, Ask(path, kTightPool));
  if (tight.tokens != roomy.tokens)
    return absl::InternalError("a pool that evicts changed the reply");
  return tight.device;
}

}  // namespace psa::cli
