#ifndef PSA_CLI_COMMANDS_CONVERSATION_H_
#define PSA_CLI_COMMANDS_CONVERSATION_H_

#include <cstddef>
#include <set>
#include <string>
#include <utility>
#include <vector>

#include "absl/status/statusor.h"
#include "client/client.h"

namespace psa::cli {

// The history of `psa chat`. The model sees the system message, the document,
// and as many of the newest turns as fit its context.
//
// A turn that got no text leaves no trace, and `dropped_` never exceeds the
// number of turns.
class Conversation {
 public:
  // `opening` has the options and the system message. `client` must outlive
  // this object.
  Conversation(client::Client& client, v1::GenerateRequest opening,
               std::string document, int context)
      : client_(client),
        opening_(std::move(opening)),
        document_(std::move(document)),
        context_(context) {}

  // Prints the reply. One that is cancelled stays as far as it got.
  absl::Status Say(const std::string& text);
  // Asks the last question again. Its old answer stays if no new one comes.
  absl::Status Retry();
  // Forgets the last turn.
  absl::Status Undo();
  // Forgets all turns.
  void Clear();
  // Writes all turns as Markdown. It replaces no file but one that it wrote.
  absl::Status Save(const std::string& path);

 private:
  struct Turn {
    std::string question;
    std::string answer;
  };

  // Has the turns from `first` on, and then `text`.
  v1::GenerateRequest RequestFor(size_t first, const std::string& text) const;
  // The oldest turn to keep, so that a reply to `text` has room.
  absl::StatusOr<size_t> FirstThatFits(const std::string& text) const;

  client::Client& client_;
  const v1::GenerateRequest opening_;
  const std::string document_;
  const int context_;
  std::vector<Turn> turns_;
  // How many of the oldest turns the model no longer sees.
  size_t dropped_ = 0;
  std::set<std::string> saved_paths_;
};

}  // namespace psa::cli

#endif  // PSA_CLI_COMMANDS_CONVERSATION_H_
