// The one place where a chat is made into what its template can render.

#ifndef PSA_SCHEDULER_TEXT_HISTORY_TEMPLATE_FIT_H_
#define PSA_SCHEDULER_TEXT_HISTORY_TEMPLATE_FIT_H_

#include <array>
#include <bitset>
#include <vector>

#include "absl/status/statusor.h"
#include "absl/strings/string_view.h"
#include "model/chat_template.h"
#include "scheduler/text/history/repairs.h"
#include "scheduler/text/tools/tool_format.h"

namespace psa::scheduler {

// The values of `reasoning_effort` that clients send, from the least.
inline constexpr std::array<absl::string_view, 7> kEfforts = {
    "none", "minimal", "low", "medium", "high", "xhigh", "max"};

// What one template needs; see probes.h. A chat that the template shows whole
// needs nothing, and gets the prompt that transformers would give it.
struct TemplateFit {
  using Repair = void (*)(History&);
  using Efforts = std::bitset<kEfforts.size()>;

  // If it does not, the system message describes the tools.
  bool shows_tools = false;
  const ToolFormat* tool_format = &kJsonToolFormat;
  // They are applied in this order.
  std::vector<Repair> repairs;
  model::ThoughtField thought_field = model::ThoughtField::kReasoningContent;
  // The template drops or misplaces the text that comes with calls. So it does
  // not get that text, which is put into its prompt afterwards.
  bool inserts_text_before_calls = false;
  // The nearest effort that the template takes stands in for each of these.
  Efforts refused_efforts;
  // Muse Glimmer's template calls the effort `reasoning_strength`.
  bool reads_strength = false;
  // Inkling's has no `enable_thinking`, but an effort of "none".
  bool has_only_effort = false;
};

// An error is the template's own refusal.
absl::StatusOr<model::RenderedChat> RenderFitted(
    const model::ChatTemplate& chat_template, const TemplateFit& fit,
    const model::Chat& chat);

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_TEXT_HISTORY_TEMPLATE_FIT_H_
