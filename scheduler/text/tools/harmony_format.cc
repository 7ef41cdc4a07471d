// gpt-oss's Harmony. A call is a message whose header names a function, before
// or after its channel.
//   <|channel|>commentary to=functions.f <|constrain|>json<|message|>{"x": 1}

#include "absl/strings/match.h"
#include "scheduler/text/tools/call_reading.h"

namespace psa::scheduler {
namespace {

bool Scan(CallSource source, ScannedCalls& found) {
  absl::string_view& text = source.text;
  do {
    absl::string_view header = ConsumeUntil("<|message|>", text).value_or("");
    if (!ConsumeUntil("to=functions.", header) ||
        !ConsumeArguments(header.substr(0, header.find_first_of(" <")), text,
                          found))
      return false;
  } while (absl::StrContains(text, "to=functions."));
  return true;
}

}  // namespace

constexpr ToolFormat kHarmonyToolFormat = {
    .sign = "<|channel|>commentary",
    .inner_tags = {"<|constrain|>"},
    .scan = Scan,
    .spelling = {.before_name = "<|channel|>commentary to=functions.",
                 .after_name = " <|constrain|>json<|message|>"}};

}  // namespace psa::scheduler
