#include "cli/commands/conversation.h"

#include <algorithm>
#include <filesystem>
#include <span>
#include <system_error>

#include "absl/strings/str_cat.h"
#include "base/check.h"
#include "base/status_macros.h"
#include "base/text/output_file.h"
#include "cli/flags/generate_flags.h"
#include "cli/output/console.h"
#include "cli/output/generate_printer.h"

namespace psa::cli {

v1::GenerateRequest Conversation::RequestFor(size_t first,
                                             const std::string& text) const {
  v1::GenerateRequest request = opening_;
  v1::Chat& chat = *request.mutable_chat();
  std::string document = document_;
  for (const auto& [question, answer] : std::span(turns_).subspan(first)) {
    AddMessage("user", AfterDocument(std::exchange(document, ""), question),
               chat);
    AddMessage("assistant", answer, chat);
  }
  AddMessage("user", AfterDocument(document, text), chat);
  return request;
}

absl::StatusOr<size_t> Conversation::FirstThatFits(
    const std::string& text) const {
  constexpr int kLongReply = 1024;
  int room = std::min(kLongReply, context_ / 8);
  if (opening_.has_max_tokens())
    room = std::min<int64_t>(room, opening_.max_tokens());
  size_t first = dropped_;
  for (; first < turns_.size(); ++first) {
    v1::TokenizeRequest request;
    *request.mutable_chat() = RequestFor(first, text).chat();
    PSA_ASSIGN_OR_RETURN(const auto response, client_.Tokenize(request));
    // The turns that stay must be prefilled again, so it drops enough to last.
    const int wanted = first == dropped_ ? room : 2 * room;
    if (response.tokens_size() + wanted <= context_) break;
  }
  return first;
}

absl::Status Conversation::Say(const std::string& text) {
  PSA_DCHECK(dropped_ <= turns_.size());
  PSA_ASSIGN_OR_RETURN(const size_t first, FirstThatFits(text));
  ReplyPrinter printer(/*show_text=*/true);
  std::string answer;
  const absl::StatusOr<v1::Summary> summary = client_.Generate(
      RequestFor(first, text), [&](const v1::GenerateStreamResponse& event) {
        answer += event.delta().text();
        return printer.Show(event);
      });
  printer.Finish();
  if (summary.ok()) printer.ShowSpeeds(*summary);
  if (answer.empty()) return summary.status();
  turns_.push_back({text, answer});
  if (std::exchange(dropped_, first) < first) {
    Tell(absl::StrCat(
        "The context is full, so the model no longer sees the ",
        first == 1 ? "first turn" : absl::StrCat("first ", first, " turns"),
        document_.empty() ? ".\n" : "; the document stays.\n"));
  }
  return summary.status();
}

absl::Status Conversation::Retry() {
  if (turns_.empty()) return absl::FailedPreconditionError("there is no turn");
  const Turn last = turns_.back();
  PSA_RETURN_IF_ERROR(Undo());
  const size_t before = turns_.size();
  absl::Status status = Say(last.question);
  if (turns_.size() == before) turns_.push_back(last);
  return status;
}

absl::Status Conversation::Undo() {
  if (turns_.empty()) return absl::FailedPreconditionError("there is no turn");
  turns_.pop_back();
  // With no turn left in sight, the older ones may fit again.
  if (dropped_ >= turns_.size()) dropped_ = 0;
  return absl::OkStatus();
}

void Conversation::Clear() {
  turns_.clear();
  dropped_ = 0;
  saved_paths_.clear();
}

absl::Status Conversation::Save(const std::string& path) {
  if (std::error_code ignored;
      !saved_paths_.contains(path) && std::filesystem::exists(path, ignored)) {
    return absl::AlreadyExistsError(path + " exists; choose another name");
  }
  std::string text;
  for (const auto& [question, answer] : turns_) {
    absl::StrAppend(&text, text.empty() ? "" : "\n", "## User\n\n", question,
                    "\n\n## Assistant\n\n", answer, "\n");
  }
  PSA_RETURN_IF_ERROR(WriteOutputFile(path, text));
  saved_paths_.insert(path);
  return absl::OkStatus();
}

}  // namespace psa::cli
