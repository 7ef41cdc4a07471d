// Lets the scripts in tools/reference compare this folder with other libraries.
//
//   probe GGUF_OR_TOKENIZER_JSON
//
// Each line of input is a JSON object: either {"text"}, or {"template",
// "messages", "tools", "variables", "add_generation_prompt"} with the tools and
// the variables as JSON text. Each gets a line with {"tokens", "text",
// "seconds"} or {"error"}.

#include <iostream>
#include <string>

#include "absl/time/clock.h"
#include "base/status_macros.h"
#include "base/text/json.h"
#include "model/chat_template.h"
#include "model/testing/lone_tokenizer.h"

namespace psa::model {
namespace {

Chat ReadChat(const Json& request) {
  Chat chat{.tools_json = request.value("tools", ""),
            .variables_json = request.value("variables", ""),
            .add_generation_prompt = request.at("add_generation_prompt")};
  for (const Json& message : request.at("messages")) {
    chat.messages.push_back({
        .role = message.at("role"),
        .content = message.at("content"),
        .name = message.value("name", ""),
        .reasoning_content = message.value("reasoning_content", ""),
        .tool_call_id = message.value("tool_call_id", ""),
    });
    for (const Json& call : message.value("tool_calls", Json::array())) {
      const Json& function = call.at("function");
      chat.messages.back().tool_calls.push_back(
          {call.at("id"), function.at("name"), function.at("arguments")});
    }
  }
  return chat;
}

absl::StatusOr<std::vector<int32_t>> Encode(const Json& request,
                                            const Tokenizer& tokenizer) {
  if (request.contains("text")) {
    return tokenizer.Encode(request.value("text", ""), {.add_bos = false});
  }
  PSA_ASSIGN_OR_RETURN(
      const auto chat_template,
      ChatTemplate::Parse(request.value("template", ""), tokenizer));
  return chat_template->Encode(ReadChat(request));
}

double SecondsSince(absl::Time start) {
  return absl::ToDoubleSeconds(absl::Now() - start);
}

absl::Status Probe(const std::string& path) {
  absl::Time start = absl::Now();

  PSA_ASSIGN_OR_RETURN(const auto tokenizer, LoadLoneTokenizer(path));
  std::cerr << "tokenizer loaded in " << SecondsSince(start) << " s\n";

  for (std::string line; std::getline(std::cin, line);) {
    const Json request = Json::parse(line);
    start = absl::Now();
    const auto tokens = Encode(request, *tokenizer);
    Json reply = {{"seconds", SecondsSince(start)}};
    if (tokens.ok()) {
      reply["tokens"] = *tokens;
      reply["text"] = tokenizer->Decode(*tokens);
    } else {
      reply["error"] = std::string(tokens.status().message());
    }
    std::cout << DumpJson(reply) << '\n';
  }
  return absl::OkStatus();
}

}  // namespace
}  // namespace psa::model

int main(int argc, char** argv) {
  const absl::Status status =
      argc == 2
          ? psa::model::Probe(argv[1])
          : absl::InvalidArgumentError("usage: probe GGUF_OR_TOKENIZER_JSON");
  if (!status.ok()) std::cerr << status.message() << '\n';
  return status.ok() ? 0 : 1;
}
