#include "scheduler/text/reply_check.h"

#include <algorithm>
#include <optional>

#include "absl/strings/str_cat.h"
#include "base/status_macros.h"
#include "grammar/schema/validator.h"
#include "scheduler/limits.h"

namespace psa::scheduler {
namespace {

// The error quotes neither the schema nor the text, since it is logged.
absl::Status Validate(absl::string_view subject, const std::string& text,
                      const Json& schema) {
  const absl::StatusOr<Json> value = ParseJson(text, kJsonLimits);
  if (!value.ok()) {
    // It may only be beyond our limits.
    if (Json::accept(text)) return absl::OkStatus();
    return absl::InternalError(
        absl::StrCat("the model wrote ", subject, " that is not JSON"));
  }
  const std::optional<std::string> keyword =
      grammar::Validator(schema).FindViolation(schema, *value);
  if (!keyword) return absl::OkStatus();
  return absl::InternalError(absl::StrCat("the model wrote ", subject,
                                          " that breaks its schema's `",
                                          *keyword, "`"));
}

}  // namespace

void ReplyCheck::Add(const v1::Delta& delta) {
  if (schema_ != nullptr) text_ += delta.text();
  calls_.insert(calls_.end(), delta.tool_calls().begin(),
                delta.tool_calls().end());
}

absl::Status ReplyCheck::Finish(std::span<const Tool> tools) const {
  if (calls_.empty() && schema_ != nullptr)
    return Validate("a reply", text_, *schema_);
  for (const v1::ToolCall& call : calls_) {
    const auto tool = std::ranges::find(tools, call.name(), &Tool::name);
    if (tool == tools.end() || !tool->strict) continue;
    PSA_RETURN_IF_ERROR(
        Validate("a call", call.arguments_json(), *tool->schema));
  }
  return absl::OkStatus();
}

}  // namespace psa::scheduler
