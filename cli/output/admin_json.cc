#include <initializer_list>

#include "absl/strings/str_format.h"
#include "base/text/json.h"
#include "cli/output/admin_output.h"
#include "google/protobuf/reflection.h"

namespace psa::cli {
namespace {

using Field = google::protobuf::FieldDescriptor;
using google::protobuf::Message;

Json ToJson(const Message& message);

// Protobuf's own JSON would quote every 64-bit count. Here only ids are text.
Json ToJson(const Message& message, const Field* field) {
  const google::protobuf::Reflection& values = *message.GetReflection();
  if (field->is_repeated()) {
    Json list = Json::array();
    for (const Message& item :
         values.GetRepeatedFieldRef<Message>(message, field))
      list.push_back(ToJson(item));
    return list;
  }
  switch (field->type()) {
    case Field::TYPE_MESSAGE:
      if (!values.HasField(message, field)) return nullptr;
      return ToJson(values.GetMessage(message, field));
    case Field::TYPE_STRING:
      return values.GetString(message, field);
    case Field::TYPE_DOUBLE:
      return values.GetDouble(message, field);
    case Field::TYPE_UINT32:
      return values.GetUInt32(message, field);
    case Field::TYPE_UINT64:
      return values.GetUInt64(message, field);
    case Field::TYPE_INT64:
      return values.GetInt64(message, field);
    case Field::TYPE_FIXED64:
      return absl::StrFormat("%016x", values.GetUInt64(message, field));
    default:
      return nullptr;  // No answer has another type.
  }
}

Json ToJson(const Message& message) {
  Json object = Json::object();
  const google::protobuf::Descriptor& type = *message.GetDescriptor();
  for (int i = 0; i < type.field_count(); ++i)
    object[type.field(i)->name()] = ToJson(message, type.field(i));
  return object;
}

// An object for each worker, with these fields of its report.
std::string Pick(const CacheReports& reports,
                 std::initializer_list<const char*> fields) {
  Json list = Json::array();
  for (const auto& [worker, report] : reports) {
    const Json whole = ToJson(report);
    Json row = {{"worker", worker}};
    for (const char* field : fields) row[field] = whole.at(field);
    list.push_back(std::move(row));
  }
  return PrettyJson(list);
}

class JsonOutput final : public AdminOutput {
 public:
  std::string Stats(const v1::GetStatusResponse& status,
                    const CacheReports& layers) const override {
    Json stats = ToJson(status);
    for (Json& worker : stats["workers"]) {
      const auto report = layers.find(worker["name"]);
      worker["layers"] =
          report == layers.end() ? Json() : ToJson(report->second)["layers"];
    }
    return PrettyJson(stats);
  }

  std::string Top(const TopFrame& frame) const override {
    Json top = ToJson(frame.status);
    top["prompt_tokens_per_second"] =
        frame.PerSecond(&v1::RequestTotals::prompt_tokens);
    top["generated_tokens_per_second"] =
        frame.PerSecond(&v1::RequestTotals::generated_tokens);
    top["requests"] = ToJson(frame.requests)["requests"];
    return PrettyJson(top);
  }

  std::string Workers(const v1::GetStatusResponse& status) const override {
    return PrettyJson(ToJson(status)["workers"]);
  }

  std::string Requests(const v1::ListRequestsResponse& list) const override {
    return PrettyJson(ToJson(list)["requests"]);
  }

  std::string Cancelled(
      const v1::CancelRequestResponse& response) const override {
    return PrettyJson(ToJson(response));
  }

  std::string Drained(const v1::DrainRequest&,
                      const v1::DrainResponse& response) const override {
    return PrettyJson(ToJson(response));
  }

  std::string Prompts(const CacheReports& reports) const override {
    return Pick(reports, {"prompt_count", "prompts"});
  }

  std::string Evicted(const CacheReports& reports) const override {
    return Pick(reports, {"evicted_pool_bytes", "evicted_disk_bytes"});
  }

  std::string Verified(const CacheReports& reports) const override {
    return Pick(reports, {"verified_bytes", "damaged_bytes"});
  }
};

}  // namespace

const AdminOutput& AdminJson() {
  static const JsonOutput output;
  return output;
}

}  // namespace psa::cli
