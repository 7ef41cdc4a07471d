#include "model/jinja/json_reader.h"

#include <limits>
#include <string>
#include <utility>
#include <vector>

#include "model/errors.h"
#include "nlohmann/json.hpp"

namespace psa::jinja {
namespace {

// Builds values straight from the parser's events: nlohmann's own ordered tree
// takes quadratic time in an object's keys, and has no limit on depth.
class Builder final : public nlohmann::json::json_sax_t {
 public:
  bool null() override { return Add(Value(nullptr)); }
  bool boolean(bool value) override { return Add(Value(value)); }
  bool number_integer(int64_t value) override { return Add(Value(value)); }
  bool number_unsigned(uint64_t value) override {
    return Add(value <= std::numeric_limits<int64_t>::max()
                   ? Value(static_cast<int64_t>(value))
                   : Value(static_cast<double>(value)));
  }
  bool number_float(double value, const std::string& /*spelling*/) override {
    return Add(Value(value));
  }
  bool string(std::string& value) override {
    return Add(Value(FromUtf8(value, Origin::kRequest)));
  }
  bool key(std::string& value) override { return string(value); }
  bool binary(binary_t& /*value*/) override { return false; }

  bool start_array(size_t /*size*/) override {
    open_.emplace_back();
    if (open_.size() <= kMaxJsonDepth + 1) return true;
    status_ = Malformed("JSON is nested more than ", kMaxJsonDepth, " deep");
    return false;
  }
  bool end_array() override { return Add(Value(Close())); }

  bool start_object(size_t size) override { return start_array(size); }
  bool end_object() override {
    const List items = Close();
    DictBuilder dict;
    for (size_t i = 0; i < items.size(); i += 2) {
      dict.Set(items[i], items[i + 1]);
    }
    return Add(std::move(dict).Build());
  }

  bool parse_error(size_t position, const std::string& /*token*/,
                   const nlohmann::json::exception& /*error*/) override {
    status_ = Malformed("not valid JSON at byte ", position);
    return false;
  }

  absl::StatusOr<Value> Result() const {
    if (!status_.ok()) return status_;
    return open_[0][0];
  }

 private:
  bool Add(Value value) {
    open_.back().push_back(std::move(value));
    return true;
  }

  List Close() {
    List items = std::move(open_.back());
    open_.pop_back();
    return items;
  }

  // The items so far of the document, and of each array or object that is open
  // in it. An object's keys and values alternate.
  std::vector<List> open_ = {List()};
  absl::Status status_;
};

}  // namespace

absl::StatusOr<Value> FromJson(absl::string_view json) {
  Builder builder;
  nlohmann::json::sax_parse(json.begin(), json.end(), &builder);
  return builder.Result();
}

}  // namespace psa::jinja
