#ifndef PSA_SCHEDULER_TEXT_TOOLS_TOOL_FORMAT_H_
#define PSA_SCHEDULER_TEXT_TOOLS_TOOL_FORMAT_H_

#include <array>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "absl/strings/string_view.h"
#include "scheduler/text/tools/tool.h"

namespace psa::scheduler {

// What a format makes of the calls that a reply has so far. More text only adds
// calls, or extends the last one's arguments.
struct ScannedCalls {
  struct Call {
    std::string name;
    // JSON, or the start of it. It is not checked.
    std::string arguments;
  };
  std::vector<Call> calls;
  // Content that came between them.
  std::string text;
};

// The text of calls, without the tags around it.
struct CallSource {
  absl::string_view text;
  // Those on offer.
  std::span<const Tool> tools;
  // If not, `text` is only the start, and more may follow.
  bool ended = false;
  // Whether a grammar has held it to the format's spelling.
  bool constrained = false;
};

// The one spelling of calls that a grammar allows:
//   prefix, before_name NAME after_name ARGUMENTS after_arguments, suffix
struct CallSpelling {
  absl::string_view prefix, before_name, after_name, after_arguments;
  // Without one there is a single call.
  std::optional<absl::string_view> separator;
  absl::string_view suffix;
  // XGrammar's name for how arguments are written.
  absl::string_view style = "json";
  // Whether nothing marks them as calls. They are then the whole reply.
  bool bare = false;
  // If set, each call is a message of its own, and the name comes twice, with
  // this between: in the message's header, and in the call.
  absl::string_view between_names;
};

// How a family writes its calls of tools.
struct ToolFormat {
  // A chat template has the format if this is in it.
  absl::string_view sign;
  // Calls lie between these. Without `close` they run to the reply's end, and
  // without `open` they begin with a message's header.
  absl::string_view open, close;
  // If set, calls also begin without `open`, at a tool's name between these.
  absl::string_view before_untagged_name, after_untagged_name;
  // Other tags, which may be control tokens.
  std::array<absl::string_view, 2> inner_tags;
  // Returns whether the source is whole and well formed.
  bool (*scan)(CallSource source, ScannedCalls& found);
  // If not 0, the template takes only ids of this many letters and digits.
  int id_length = 0;
  CallSpelling spelling;
};

// Each family has a file of its own.
extern const ToolFormat kAtemToolFormat;
extern const ToolFormat kGemmaToolFormat;
extern const ToolFormat kHarmonyToolFormat;
extern const ToolFormat kInklingToolFormat;
extern const ToolFormat kJsonToolFormat;
extern const ToolFormat kLlamaToolFormat;
extern const ToolFormat kMistralListToolFormat;
extern const ToolFormat kMistralToolFormat;
extern const ToolFormat kQwenXmlToolFormat;

// JSON, unless the template shows another.
const ToolFormat& ToolFormatOf(absl::string_view chat_template);

// What the template gets for a call's id. It depends on nothing else, so that
// results still match their calls, and prompts their cached prefixes.
std::string IdForTemplate(const ToolFormat& format, const std::string& id);

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_TEXT_TOOLS_TOOL_FORMAT_H_
