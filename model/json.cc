#include "model/json.h"

#include <bit>
#include <deque>
#include <limits>
#include <string>
#include <vector>

#include "base/text/json_repair.h"
#include "model/errors.h"
#include "nlohmann/json.hpp"

namespace psa::model {

struct JsonView::Document {
  struct Node {
    Type type = Type::kNull;
    // The index of the first node that is no part of this one. An array's items
    // follow it, and an object's keys and values in turn.
    uint32_t end = 0;
    // A number's bits, or a string's offset in the top half and size below.
    uint64_t bits = 0;
  };

  absl::string_view StringAt(uint32_t index) const {
    const uint64_t bits = nodes[index].bits;
    return {strings.data() + (bits >> 32), static_cast<uint32_t>(bits)};
  }

  // The first stands for every absent value, and the second is the root.
  std::deque<Node> nodes = {Node()};
  std::string strings;
  absl::Status status;
};

class JsonView::Builder final : public nlohmann::json::json_sax_t {
 public:
  explicit Builder(Document& document) : document_(document) {}

  bool null() override { return Add(Type::kNull, 0); }
  bool boolean(bool value) override { return Add(Type::kBool, value); }
  bool number_integer(int64_t value) override {
    return Add(Type::kInteger, value);
  }
  bool number_unsigned(uint64_t value) override {
    return value <= std::numeric_limits<int64_t>::max()
               ? Add(Type::kInteger, value)
               : number_float(value, "");
  }
  bool number_float(double value, const std::string& /*spelling*/) override {
    return Add(Type::kFloat, std::bit_cast<uint64_t>(value));
  }
  bool string(std::string& value) override {
    const uint64_t offset = document_.strings.size();
    document_.strings += value;
    return Add(Type::kString, offset << 32 | value.size());
  }
  bool key(std::string& value) override { return string(value); }
  bool binary(binary_t& /*value*/) override { return false; }
  bool start_array(size_t /*size*/) override { return Open(Type::kArray); }
  bool start_object(size_t /*size*/) override { return Open(Type::kObject); }
  bool end_object() override { return end_array(); }
  bool end_array() override {
    document_.nodes[open_.back()].end = document_.nodes.size();
    open_.pop_back();
    return true;
  }
  bool parse_error(size_t position, const std::string& /*token*/,
                   const nlohmann::json::exception& /*error*/) override {
    document_.status = Malformed("not valid JSON at byte ", position);
    return false;
  }

 private:
  bool Add(Type type, uint64_t bits) {
    const uint32_t end = document_.nodes.size() + 1;
    document_.nodes.push_back({type, end, bits});
    return true;
  }

  bool Open(Type type) {
    open_.push_back(document_.nodes.size());
    return Add(type, 0);
  }

  Document& document_;
  std::vector<uint32_t> open_;
};

absl::StatusOr<JsonView> JsonView::Parse(absl::string_view text) {
  constexpr size_t kMaxBytes = size_t{256} << 20;
  if (text.size() > kMaxBytes) {
    return Malformed("more than ", kMaxBytes >> 20, " MiB of JSON");
  }
  const auto parse = [](absl::string_view json) {
    auto document = std::make_shared<Document>();
    Builder builder(*document);
    nlohmann::json::sax_parse(json.begin(), json.end(), &builder);
    return document;
  };
  std::shared_ptr<Document> document = parse(text);
  if (!document->status.ok())
    document = parse(ReplaceLoneSurrogates(ReplaceNonFiniteNumbers(text)));
  if (!document->status.ok()) return document->status;
  return JsonView(std::move(document), 1, "");
}

JsonView::Type JsonView::type() const { return document_->nodes[index_].type; }

void JsonView::Fail(const absl::Status& error) const {
  document_->status.Update(error);
}

absl::Status JsonView::status() const { return document_->status; }

bool JsonView::Is(bool matches, absl::string_view wanted, bool optional) const {
  if (!matches && (present() || !optional)) {
    Fail(Malformed(key_.empty() ? "the document" : Quoted(key_),
                   present() ? " must be " : " is missing; it must be ",
                   wanted));
  }
  return matches;
}

JsonView JsonView::operator[](absl::string_view key) const {
  if (Is(type() == Type::kObject, "an object", /*optional=*/true)) {
    const auto& nodes = document_->nodes;
    for (uint32_t i = index_ + 1; i < nodes[index_].end; i = nodes[i + 1].end) {
      const absl::string_view found = document_->StringAt(i);
      if (found == key) return {document_, i + 1, found};
    }
  }
  return {document_, 0, key};
}

bool JsonView::Bool(std::optional<bool> fallback) const {
  return Is(type() == Type::kBool, "true or false", fallback.has_value())
             ? document_->nodes[index_].bits != 0
             : fallback.value_or(false);
}

double JsonView::Number(std::optional<double> fallback) const {
  if (type() == Type::kInteger) return Integer();
  return Is(type() == Type::kFloat, "a number", fallback.has_value())
             ? std::bit_cast<double>(document_->nodes[index_].bits)
             : fallback.value_or(0);
}

int64_t JsonView::Integer(std::optional<int64_t> fallback) const {
  return Is(type() == Type::kInteger, "an integer", fallback.has_value())
             ? static_cast<int64_t>(document_->nodes[index_].bits)
             : fallback.value_or(0);
}

int JsonView::Count(std::optional<int> fallback) const {
  const int64_t count = Integer(fallback);
  if (count >= 0 && count <= std::numeric_limits<int>::max()) return count;
  Fail(Malformed(Quoted(key_), " is out of range: ", count));
  return 0;
}

absl::string_view JsonView::String(
    std::optional<absl::string_view> fallback) const {
  return Is(type() == Type::kString, "a string", fallback.has_value())
             ? document_->StringAt(index_)
             : fallback.value_or("");
}

JsonView::Iterator JsonView::begin() const {
  return Is(type() >= Type::kArray, "an array or an object", /*optional=*/true)
             ? Iterator(*this, index_ + 1)
             : end();
}

JsonView::Iterator JsonView::end() const {
  return {*this, document_->nodes[index_].end};
}

JsonView JsonView::Iterator::operator*() const {
  const std::shared_ptr<Document>& document = parent_.document_;
  return parent_.type() == Type::kArray
             ? JsonView(document, index_, parent_.key_)
             : JsonView(document, index_ + 1, document->StringAt(index_));
}

void JsonView::Iterator::operator++() {
  const uint32_t value = parent_.type() == Type::kArray ? index_ : index_ + 1;
  index_ = parent_.document_->nodes[value].end;
}

}  // namespace psa::model
