#include "scheduler/text/tools/call_stream.h"

#include <utility>

#include "absl/strings/match.h"
#include "base/net/secret.h"
#include "base/text/json.h"
#include "scheduler/limits.h"

namespace psa::scheduler {

void CallStream::Update(const ScannedCalls& found, v1::Delta& delta) {
  for (size_t i = 0; i < found.calls.size(); ++i) {
    const auto& [name, arguments] = found.calls[i];
    v1::ToolCallPart part;
    if (i == begun_.size()) {
      begun_.push_back({.id = "call_" + NewSecret().substr(0, 24)});
      part.set_id(begun_[i].id);
      part.set_name(name);
    }
    std::string& sent = begun_[i].arguments;
    if (arguments.size() <= sent.size() || !absl::StartsWith(arguments, sent))
      continue;
    part.set_index(earlier_calls_ + i);
    part.set_arguments_json(arguments.substr(sent.size()));
    sent = arguments;
    *delta.add_tool_call_parts() = std::move(part);
  }
}

bool CallStream::End(const ScannedCalls& found, bool whole, v1::Delta& delta) {
  std::vector<v1::ToolCall> calls;
  for (const ScannedCalls::Call& scanned : found.calls) {
    const Json arguments =
        ParseJson(scanned.arguments, kJsonLimits).value_or(nullptr);
    whole = whole && arguments.is_object();
    calls.emplace_back().set_name(scanned.name);
    calls.back().set_arguments_json(DumpJson(arguments));
  }
  if (whole) {
    Update(found, delta);
    delta.mutable_text()->append(found.text);
    for (size_t i = 0; i < calls.size(); ++i) {
      calls[i].set_id(begun_[i].id);
      *delta.add_tool_calls() = std::move(calls[i]);
      called_tools_ = true;
    }
  }
  earlier_calls_ += std::ssize(begun_);
  begun_.clear();
  return whole;
}

}  // namespace psa::scheduler
