#include <atomic>
#include <utility>

#include "absl/strings/str_cat.h"
#include "base/log.h"
#include "base/status_macros.h"
#include "base/text/text_file.h"
#include "cli/commands/commands.h"
#include "cli/flags/generate_flags.h"
#include "cli/output/chat_console.h"
#include "cli/output/console.h"
#include "cli/output/generate_printer.h"

namespace psa::cli {
namespace {

constexpr char kHelp[] =
    "Ctrl-C stops a reply, /clear starts over, and /exit or Ctrl-D leaves.\n";

struct Flags {
  GenerateFlags common;
  std::string file;
};

class Conversation {
 public:
  // `opening` has the options and the system message.
  Conversation(client::Client& client, v1::GenerateRequest opening,
               std::string document)
      : client_(client),
        request_(std::move(opening)),
        opening_messages_(request_.chat().messages_size()),
        document_(std::move(document)) {}

  // Forgets all but the system message and the document.
  void Clear() { Truncate(opening_messages_); }

  // Prints the reply. A reply that is cancelled stays in the conversation as
  // far as it got; a turn that got no text leaves no trace.
  absl::Status Say(const std::string& text) {
    const int before = request_.chat().messages_size();
    AddMessage(
        "user",
        before == opening_messages_ ? AfterDocument(document_, text) : text,
        *request_.mutable_chat());
    ReplyPrinter printer(/*show_text=*/true);
    std::string answer;
    const absl::StatusOr<v1::Summary> summary = client_.Generate(
        request_, [&](const v1::GenerateStreamResponse& event) {
          answer += event.delta().text();
          return printer.Show(event);
        });
    printer.Finish();
    if (summary.ok()) printer.ShowSpeeds(*summary);
    if (answer.empty()) {
      Truncate(before);
    } else {
      AddMessage("assistant", answer, *request_.mutable_chat());
    }
    return summary.status();
  }

 private:
  void Truncate(int size) {
    auto& messages = *request_.mutable_chat()->mutable_messages();
    messages.DeleteSubrange(size, messages.size() - size);
  }

  client::Client& client_;
  v1::GenerateRequest request_;
  const int opening_messages_;
  const std::string document_;
};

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
    if (message == "/clear") {
      conversation.Clear();
    } else if (message == "/help") {
      Tell(kHelp);
    } else if (!message->empty()) {
      replying = true;
      status = conversation.Say(*message);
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
      Tell(absl::StrCat(
          "error: ", Printable(status.message()),
          absl::IsOutOfRange(status) ? "; /clear starts over\n" : "\n"));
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
                            std::move(document));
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
