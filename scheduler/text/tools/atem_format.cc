// Muse Glimmer's ATEM. A call is a message to the function, with this content:
//   <atem:function_calls>
//   <atem:invoke name="f">
//   <atem:parameter name="x">1</atem:parameter>
//   </atem:invoke>
//   </atem:function_calls>

#include "scheduler/text/tools/xml_calls.h"

namespace psa::scheduler {
namespace {

constexpr absl::string_view kOpen = "<atem:function_calls>";
constexpr XmlTags kTags = {
    .function = "<atem:invoke name=\"",
    .function_end = "</atem:invoke>",
    .parameter = "<atem:parameter name=\"",
    .parameter_end = "</atem:parameter>",
    .name_end = "\">",
    .call_start = "<atem:function_calls>\n<atem:invoke name=\"",
    .close = "</atem:function_calls>"};

bool Scan(CallSource source, ScannedCalls& found) {
  return ScanXmlCalls(kTags, source, found);
}

}  // namespace

constexpr ToolFormat kAtemToolFormat = {
    .sign = kOpen,
    .open = kOpen,
    .close = kTags.close,
    .scan = Scan,
    .spelling = {.before_name = " to=",
                 .after_name = "\">\n",
                 .after_arguments = "\n</atem:invoke>\n</atem:function_calls>",
                 .separator = "<|eom|><|start|>assistant",
                 // third_party/xgrammar.bzl gives that style ATEM's tags.
                 .style = "minimax_xml",
                 .between_names =
                     "<|message|><atem:function_calls>\n<atem:invoke name=\""}};

}  // namespace psa::scheduler
