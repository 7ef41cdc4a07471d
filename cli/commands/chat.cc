#include <algorithm>
#include <atomic>
#include <utility>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/strip.h"
#include "base/log.h"
#include "base/status_macros.h"
#include "base/text/text_file.h"
#include "base/text/utf8.h"
#include "cli/commands/commands.h"
#include "cli/commands/conversation.h"
#include "cli/flags/generate_flags.h"
#include "cli/output/chat_console.h"
#include "cli/output/console.h"

namespace psa::cli {
namespace {

constexpr char kHelp[] =
    "Ctrl-C stops a reply, /retry writes it again, /undo takes the last turn "
    "back,\n/save FILE keeps the chat, /clear starts over, and /exit or Ctrl-D "
    "leaves.\n";

struct Flags {
  GenerateFlags common;
  std::string file;
};

// A command is a slash and a word of letters, with any argument on that line.
// So a message may begin with a path.
bool IsCommand(absl::string_view message) {
  if (!absl::ConsumePrefix(&message, "/")) return false;
  const absl::string_view word = message.substr(0, message.find(' '));
  return !word.empty() && std::ranges::all_of(word, absl::ascii_isalpha) &&
         !absl::StrContains(message, '\n');
}

absl::Status RunCommand(const std::string& line, Conversation& conversation) {
  if (line == "/retry") return conversation.Retry();
  if (line == "/undo") {
    PSA_RETURN_IF_ERROR(conversation.Undo());
    Tell("The last turn is taken back.\n");
  } else if (line == "/clear") {
    conversation.Clear();
  } else if (line == "/help") {
    Tell(kHelp);
  } else if (line == "/save") {
    return absl::InvalidArgumentError("/save needs the name of a file");
  } else if (absl::string_view file = line;
             absl::ConsumePrefix(&file, "/save ")) {
    const std::string path =
        ExpandHome(std::string(absl::StripAsciiWhitespace(file)));
    PSA_RETURN_IF_ERROR(conversation.Save(path));
    Tell(absl::StrCat("Saved to ", Printable(path), ".\n"));
  } else {
    return absl::InvalidArgumentError(absl::StrCat(
        "there is no command ", Excerpt(line),
        "; /help lists them, and a second slash makes it a message"));
  }
  return absl::OkStatus();
}

absl::Status Answer(const std::string& message, Conversation& conversation) {
  if (IsCommand(message)) return RunCommand(message, conversation);
  const bool escaped = message.starts_with('/') && IsCommand(message.substr(1));
  return conversation.Say(message.substr(escaped ? 1 : 0));
}

absl::Status Converse(client::Client& client, MessageReader& input,
                      Conversation& conversation) {
  std::atomic<bool> replying = false;
  const InterruptWatcher watcher(
      [&] { replying ? client.CancelAll() : input.Interrupt(); });
  while (true) {
    if (input.is_terminal()) Tell("\n");
    const absl::StatusOr<std::optional<std::string>> read = input.Read();
    if (absl::IsCancelled(read.status())) {
      Tell(absl::StrCat("\n", kHelp));
      continue;
    }
    absl::Status status = read.status();
    const std::optional<std::string> message = read.value_or("");
    if (!message && input.is_terminal()) Tell("\n");
    if (!message || message == "/exit" || message == "/quit") break;
    if (!message->empty()) {
      replying = true;
      status = Answer(*message, conversation);
      replying = false;
    }
    if (absl::IsCancelled(status)) {
      Tell("(stopped)\n");
    } else if (!status.ok()) {
      // A person can try again, unless the terminal is gone. A script must hear
      // of it.
      if (!input.is_terminal() ||
          (!read.ok() && !absl::IsInvalidArgument(status)))
        return status;
      Tell(absl::StrCat("error: ", Printable(status.message()), "\n"));
    }
  }
  return absl::OkStatus();
}

absl::Status RunChat(const Flags& flags) {
  PSA_ASSIGN_OR_RETURN(v1::GenerateRequest opening, flags.common.NewRequest());
  std::string document;
  if (!flags.file.empty()) {
    PSA_ASSIGN_OR_RETURN(document, ReadTextFile(flags.file, Warn));
  }
  // Before the model loads, so that what is pasted meanwhile stays whole.
  MessageReader input;
  PSA_ASSIGN_OR_RETURN(const Session session, flags.common.Connect());
  TameSampling(session.model, opening);
  if (!session.model.has_chat_template()) {
    return absl::FailedPreconditionError(
        "the model has no chat template: give one with --chat-template FILE, "
        "or "
        "use `psa generate --raw`");
  }
  Tell(absl::StrCat(Printable(session.model.name()), ", with a context of ",
                    session.model.max_context(), " tokens.\n"));
  if (!document.empty()) {
    v1::TokenizeRequest request;
    request.set_text(document);
    PSA_ASSIGN_OR_RETURN(const auto response,
                         session.client->Tokenize(request));
    const std::string size =
        absl::StrCat(flags.file, " has ", response.tokens_size(), " tokens");
    if (std::cmp_greater_equal(response.tokens_size(),
                               session.model.max_context())) {
      return absl::OutOfRangeError(absl::StrCat(
          size, ", but the context holds ", session.model.max_context()));
    }
    Tell(Printable(size) + ", and goes before your first message.\n");
  }
  Tell(kHelp);
  Conversation conversation(*session.client, std::move(opening),
                            std::move(document),
                            static_cast<int>(session.model.max_context()));
  return Converse(*session.client, input, conversation);
}

}  // namespace

void AddChatCommand(Command& root) {
  Command& command = root.AddSubcommand("chat", "Chat in the terminal");
  auto& flags = command.Own<Flags>();
  command.AddPathFlag("file", &flags.file, "A text file to talk about");
  flags.common.AddTo(command);
  command.OnRun([&flags] { return RunChat(flags); });
}

}  // namespace psa::cli
