#include "scheduler/json_api/reply_writer.h"

#include "absl/strings/str_cat.h"

namespace psa::scheduler {

int HttpStatusOf(const absl::Status& error) {
  switch (error.code()) {
    case absl::StatusCode::kInvalidArgument:
    case absl::StatusCode::kOutOfRange:
      return 400;
    case absl::StatusCode::kUnauthenticated:
      return 401;
    case absl::StatusCode::kNotFound:
      return 404;
    case absl::StatusCode::kResourceExhausted:
      return 429;
    case absl::StatusCode::kCancelled:
      return 499;  // Clients would try a 5xx again.
    case absl::StatusCode::kUnavailable:
      return 503;
    default:
      return 500;
  }
}

void AddAttentionSpans(const v1::Summary& summary, Json& object) {
  if (!summary.has_attention_spans()) return;
  Json& spans = object["attention_spans"] = Json::array();
  for (const v1::AttentionSpan& span : summary.attention_spans().spans()) {
    spans.push_back({{"message", span.message()},
                     {"start", span.start()},
                     {"end", span.end()},
                     {"text", span.text()},
                     {"weight", span.weight()}});
  }
}

std::string ServerSentEvent(absl::string_view data, absl::string_view name) {
  return absl::StrCat(name.empty() ? "" : absl::StrCat("event: ", name, "\n"),
                      "data: ", data, "\n\n");
}

}  // namespace psa::scheduler
