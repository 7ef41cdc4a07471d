#include "cli/generate_command.h"

#include <iostream>

#include "base/status_macros.h"
#include "base/text_file.h"
#include "cli/generate_flags.h"
#include "cli/generate_printer.h"
#include "scheduler/openai_reply.h"
#include "scheduler/reply_builder.h"

namespace psa {
namespace {

struct Flags {
  GenerateFlags common;
  std::string prompt;
  std::string prompt_file;
  bool raw = false;
  bool json = false;
};

absl::StatusOr<std::string> ReadDocument(const std::string& path) {
  if (path.empty()) return "";
  return ReadTextFile(path == "-" ? "/dev/stdin" : path);
}

absl::Status SetPrompt(const Flags& flags, const std::string& document,
                       bool has_chat_template, v1::GenerateRequest& request) {
  if (!flags.raw && has_chat_template) {
    AddMessage("user", AfterDocument(document, flags.prompt),
               *request.mutable_chat());
    return absl::OkStatus();
  }
  if (request.has_chat()) {
    return absl::InvalidArgumentError(
        flags.raw ? "--system does not go with --raw"
                  : "--system needs a chat template, and the model has none");
  }
  if (!flags.raw) {
    Tell(
        "The model has no chat template, so it continues the prompt, as with "
        "--raw.\n");
  }
  request.set_text(document + flags.prompt);
  return absl::OkStatus();
}

absl::Status Generate(const Flags& flags) {
  PSA_ASSIGN_OR_RETURN(v1::GenerateRequest request, flags.common.NewRequest());
  PSA_RETURN_IF_ERROR(CheckUtf8("--prompt", flags.prompt));
  PSA_ASSIGN_OR_RETURN(const std::string document,
                       ReadDocument(flags.prompt_file));
  if (document.empty() && flags.prompt.empty()) {
    return absl::InvalidArgumentError(
        "the prompt is empty: give --prompt TEXT or --prompt-file FILE");
  }
  PSA_ASSIGN_OR_RETURN(const Session session, flags.common.Connect());
  PSA_RETURN_IF_ERROR(
      SetPrompt(flags, document, session.model.has_chat_template(), request));

  ReplyPrinter printer(/*show_text=*/!flags.json);
  v1::GenerateResponse reply;
  bool written = true;
  const absl::StatusOr<v1::Summary> summary = session.client->Generate(
      request, [&](const v1::GenerateStreamResponse& event) {
        Accumulate(event, reply);
        return written = printer.Show(event);
      });
  printer.Finish();
  if (summary.ok() && flags.json) {
    *reply.mutable_summary() = *summary;
    written = (std::cout << ReplyJson(reply) << "\n").flush().good();
  }
  if (!written) return absl::DataLossError("cannot write to standard output");
  PSA_RETURN_IF_ERROR(summary.status());
  printer.ShowSpeeds(*summary);
  return absl::OkStatus();
}

}  // namespace

void AddGenerateCommand(Command& root) {
  Command& command = root.AddSubcommand("generate", "Answer one prompt");
  auto& flags = command.Own<Flags>();
  command.AddFlag("prompt", &flags.prompt, "The prompt, or its end");
  command.AddFlag(
      "prompt-file", &flags.prompt_file,
      "A text file that goes before --prompt; - for standard input");
  command.AddFlag("raw", &flags.raw,
                  "Continue the prompt as it is, with no chat template");
  command.AddFlag("json", &flags.json, "Print the reply and its usage as JSON");
  flags.common.AddTo(command);
  command.OnRun([&flags] { return Generate(flags); });
}

}  // namespace psa
