#include "cli/flags/generate_flags.h"

#include "absl/strings/str_cat.h"
#include "base/status_macros.h"
#include "base/text/utf8.h"
#include "cli/flags/process_flags.h"
#include "cli/flags/request_attention_flags.h"
#include "cli/flags/tls_flags.h"

namespace psa::cli {

void GenerateFlags::AddTo(Command& command) {
  command_ = &command;
  command.AddFlag(
      "server", &server_,
      "A running server's URL or gRPC address, in place of --model");
  command.AddFlag("api-key", &api_key_, "The key that --server wants");
  AddTlsFlags(command, tls_);
  command.AddFlag("cache-salt", &cache_salt_,
                  "Share cached prefixes only with requests of the same salt");
  command.AddFlag("system", &system_, "A system message");
  command.AddFlag(
      "max-tokens", &max_tokens_,
      "The most tokens in a reply; by default, what the context holds");
  command.AddFlag("temperature", &temperature_, "0 takes the likeliest token");
  command.AddFlag("top-k", &top_k_, "Draw from this many tokens; 0 for all");
  command.AddFlag("top-p", &top_p_, "Draw from this much of the probability");
  command.AddFlag("min-p", &min_p_,
                  "Drop tokens below this share of the likeliest");
  command.AddFlag("repetition-penalty", &repetition_penalty_,
                  "Above 1, discourages tokens seen before");
  command.AddFlag("seed", &seed_, "Makes the draws repeatable");
  command.AddFlag("stop", &stop_, "End a reply before any of these strings");
  command.AddFlag("ignore-eos", &ignore_eos_, "Go on when the model would end");
  command.AddFlag("no-think", &no_think_,
                  "Ask a model that thinks to answer at once");
  command.AddPathFlag("chat-template", &chat_template_,
                      "With --model, a Jinja file to use as the chat template");
  LocalServer::AddFlags(command);
}

absl::StatusOr<v1::GenerateRequest> GenerateFlags::NewRequest() const {
  if (max_tokens_.value_or(1) < 1) {
    return absl::InvalidArgumentError("--max-tokens must be at least 1");
  }
  if (top_k_.value_or(0) < 0)
    return absl::InvalidArgumentError("--top-k must be at least 0");
  v1::GenerateRequest request;
  if (max_tokens_) request.set_max_tokens(*max_tokens_);
  request.set_ignore_eos(ignore_eos_);
  PSA_RETURN_IF_ERROR(CheckUtf8("--cache-salt", cache_salt_));
  request.set_cache_salt(cache_salt_);
  for (const std::string& stop : stop_) {
    PSA_RETURN_IF_ERROR(CheckUtf8("--stop", stop));
    request.add_stop(stop);
  }
  v1::SamplingOptions& sampling = *request.mutable_sampling();
  if (temperature_) sampling.set_temperature(static_cast<float>(*temperature_));
  if (top_k_) sampling.set_top_k(*top_k_);
  if (top_p_) sampling.set_top_p(static_cast<float>(*top_p_));
  if (min_p_) sampling.set_min_p(static_cast<float>(*min_p_));
  if (repetition_penalty_)
    sampling.set_repetition_penalty(static_cast<float>(*repetition_penalty_));
  if (seed_) sampling.set_seed(*seed_);
  PSA_ASSIGN_OR_RETURN(*request.mutable_attention(), GivenAttention(*command_));
  if (command_->Given("speculate")) {
    const std::string name = command_->GivenFlags()["PSA_SPECULATE"];
    PSA_ASSIGN_OR_RETURN(const bool speculates, ParseSpeculate(name));
    request.set_speculate(speculates ? v1::SPECULATION_AUTO
                                     : v1::SPECULATION_OFF);
  }
  PSA_RETURN_IF_ERROR(CheckUtf8("--system", system_));
  if (!system_.empty()) AddMessage("system", system_, *request.mutable_chat());
  if (no_think_)
    request.mutable_chat()->set_variables_json(R"({"enable_thinking":false})");
  return request;
}

absl::StatusOr<bool> GenerateFlags::WantsLocalServer() const {
  if (server_.empty()) return true;
  const bool has_model = command_->Given("model");
  if (!has_model || command_->FromVariable("model")) {
    return false;
  }
  if (command_->FromVariable("server")) return true;
  return absl::InvalidArgumentError("give --model or --server, not both");
}

absl::StatusOr<Session> GenerateFlags::Connect() const {
  PSA_ASSIGN_OR_RETURN(const bool local, WantsLocalServer());
  Session session;
  if (local) {
    PSA_ASSIGN_OR_RETURN(session.local_server, LocalServer::Start(*command_));
    PSA_ASSIGN_OR_RETURN(session.client,
                         client::Client::Dial(session.local_server->address(),
                                              session.local_server->api_key()));
  } else if (!chat_template_.empty() &&
             !command_->FromVariable("chat-template")) {
    return absl::InvalidArgumentError(
        "with --server, give --chat-template to the server");
  } else {
    PSA_ASSIGN_OR_RETURN(session.client,
                         client::Client::Dial(server_, api_key_, tls_));
  }
  PSA_ASSIGN_OR_RETURN(session.model, session.client->GetModel());
  return session;
}

void TameSampling(const v1::GetModelResponse& model,
                  v1::GenerateRequest& request) {
  if (model.default_sampling().ByteSizeLong() > 0) return;
  v1::SamplingOptions& sampling = *request.mutable_sampling();
  if (!sampling.has_temperature()) sampling.set_temperature(0.7F);
  if (!sampling.has_min_p()) sampling.set_min_p(0.05F);
}

absl::Status CheckUtf8(absl::string_view what, absl::string_view text) {
  const size_t valid = ValidUtf8Length(text);
  if (valid == text.size()) return absl::OkStatus();
  return absl::InvalidArgumentError(
      absl::StrCat(what, " is not UTF-8, at byte ", valid + 1));
}

void AddMessage(const std::string& role, const std::string& content,
                v1::Chat& chat) {
  v1::ChatMessage& message = *chat.add_messages();
  message.set_role(role);
  message.set_content(content);
}

std::string AfterDocument(const std::string& document,
                          const std::string& text) {
  const bool apart =
      document.empty() || text.empty() || document.back() == '\n';
  return absl::StrCat(document, apart ? "" : "\n", text);
}

}  // namespace psa::cli
