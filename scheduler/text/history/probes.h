// Learns what a chat template can do, by rendering short chats and looking for
// their texts in the prompts.

#ifndef PSA_SCHEDULER_TEXT_HISTORY_PROBES_H_
#define PSA_SCHEDULER_TEXT_HISTORY_PROBES_H_

#include "absl/strings/string_view.h"
#include "model/chat_template.h"
#include "scheduler/text/history/template_fit.h"

namespace psa::scheduler {

// `source` is the template's, and tells how its calls are spelled.
TemplateFit ProbeTemplate(const model::ChatTemplate& chat_template,
                          absl::string_view source);

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_TEXT_HISTORY_PROBES_H_
