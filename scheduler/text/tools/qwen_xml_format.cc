// Qwen3-Coder and Qwen3.5, with each tag and value on a line of its own:
//   <tool_call><function=f><parameter=x>1</parameter></function></tool_call>
//
// These models often leave out <tool_call>.

#include "scheduler/text/tools/call_reading.h"
#include "scheduler/text/tools/xml_calls.h"

namespace psa::scheduler {
namespace {

constexpr XmlTags kTags = {.function = "<function=",
                           .function_end = "</function>",
                           .parameter = "<parameter=",
                           .parameter_end = "</parameter>",
                           .name_end = ">",
                           .call_start = "<tool_call>\n<function=",
                           .close = "</tool_call>",
                           .padding = "\n"};

bool Scan(CallSource source, ScannedCalls& found) {
  // These models sometimes fall back on their forerunners' form.
  if (absl::string_view text = source.text; !ConsumeTag(kTags.function, text))
    return kJsonToolFormat.scan(source, found);
  return ScanXmlCalls(kTags, source, found);
}

}  // namespace

constexpr ToolFormat kQwenXmlToolFormat = {
    .sign = kTags.parameter,
    .open = "<tool_call>",
    .close = kTags.close,
    .before_untagged_name = kTags.function,
    .after_untagged_name = kTags.name_end,
    .scan = Scan,
    .spelling = {.before_name = kTags.call_start,
                 .after_name = ">\n",
                 .after_arguments = "\n</function>\n</tool_call>",
                 .separator = "\n",
                 .style = "qwen_xml"}};

}  // namespace psa::scheduler
