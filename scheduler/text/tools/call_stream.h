#ifndef PSA_SCHEDULER_TEXT_TOOLS_CALL_STREAM_H_
#define PSA_SCHEDULER_TEXT_TOOLS_CALL_STREAM_H_

#include <string>
#include <vector>

#include "psa/v1/generation.pb.h"
#include "scheduler/text/tools/tool_format.h"

namespace psa::scheduler {

// Turns successive scans of a reply's calls into what its deltas say of them.
class CallStream {
 public:
  // Adds the parts that are new since the last scan of the same text.
  void Update(const ScannedCalls& found, v1::Delta& delta);
  // Takes that text's last scan. If it is `whole` and its JSON is valid, adds
  // the calls and their content, and returns true.
  bool End(const ScannedCalls& found, bool whole, v1::Delta& delta);

  bool called_tools() const { return called_tools_; }

 private:
  struct Begun {
    std::string id;
    std::string arguments;
  };

  // Of the text at hand.
  std::vector<Begun> begun_;
  int earlier_calls_ = 0;
  bool called_tools_ = false;
};

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_TEXT_TOOLS_CALL_STREAM_H_
