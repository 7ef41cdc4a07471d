// Calls whose function and parameters have tags like XML's.
//
// Values are not escaped, so a tag ends one only where the call can go on from
// it. Models often leave out a parameter's closing tag.

#ifndef PSA_SCHEDULER_TEXT_TOOLS_XML_CALLS_H_
#define PSA_SCHEDULER_TEXT_TOOLS_XML_CALLS_H_

#include "absl/strings/string_view.h"
#include "scheduler/text/tools/tool_format.h"

namespace psa::scheduler {

struct XmlTags {
  // `function` and `parameter` are followed by a name, and then `name_end`.
  absl::string_view function, function_end, parameter, parameter_end, name_end;
  // The format's opening tag up to and with `function`, and its closing tag.
  absl::string_view call_start, close;
  // What lies on each side of a value, and is no part of it.
  absl::string_view padding;
};

// See ToolFormat::scan.
bool ScanXmlCalls(const XmlTags& tags, CallSource source, ScannedCalls& found);

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_TEXT_TOOLS_XML_CALLS_H_
