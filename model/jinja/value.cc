#include "model/jinja/value.h"

#include <algorithm>

#include "model/errors.h"

namespace psa::model::jinja {

Value::Value(Text text) : weight_(kOwnWeight + text.size()) {
  data_ = std::make_shared<const Text>(std::move(text));
}

Value::Value(List list) {
  for (const Value& item : list) Include(item);
  data_ = std::make_shared<const List>(std::move(list));
}

Value::Value(Dict dict) {
  for (const auto& [key, value] : dict) {
    Include(key);
    Include(value);
  }
  data_ = std::make_shared<const Dict>(std::move(dict));
}

Value::Value(Variables attributes)
    : data_(std::make_shared<Variables>(std::move(attributes))),
      is_data_(false) {}

Value::Value(Function function) : is_data_(false) {
  Include(function.self);
  data_ = std::make_shared<const Function>(std::move(function));
}

void Value::Include(const Value& part) {
  weight_ += part.weight_;
  depth_ = std::max(depth_, part.depth_ + 1);
  is_data_ = is_data_ && part.is_data_;
}

absl::string_view Value::type_name() const {
  constexpr absl::string_view kNames[] = {
      "an undefined value", "none",   "a boolean", "an integer",  "a float",
      "a string",           "a list", "a dict",    "a namespace", "a function"};
  return kNames[data_.index()];
}

int64_t Value::integer() const {
  return type() == Type::kBool ? std::get<bool>(data_)
                               : std::get<int64_t>(data_);
}

double Value::number() const {
  return is_integer() ? integer() : std::get<double>(data_);
}

bool Value::truthy() const {
  if (is_number()) return number() != 0;
  return size() > 0 || type() >= Type::kNamespace;
}

int64_t Value::size() const {
  if (is_text()) return text().size();
  if (is_list()) return list().size();
  return is_dict() ? dict().size() : 0;
}

Value Value::Lookup(const Value& key) const {
  for (const auto& [candidate, value] : dict()) {
    if (candidate == key) return value;
  }
  return {};
}

bool Value::operator==(const Value& other) const {
  if (is_number() && other.is_number()) return std::is_eq(*this <=> other);
  if (type() != other.type() || weight_ != other.weight_) return false;
  // The same contents, shared.
  if (data_ == other.data_) return true;
  if (is_text()) return text() == other.text();
  if (is_list()) return list() == other.list();
  if (!is_dict() || size() != other.size()) return false;
  std::map<Text, const Value*> by_key;
  for (const auto& [key, value] : other.dict()) {
    if (key.is_text()) by_key[key.text()] = &value;
  }
  return std::ranges::all_of(dict(), [&](const auto& entry) {
    const auto& [key, value] = entry;
    if (!key.is_text()) return other.Lookup(key) == value;
    const auto found = by_key.find(key.text());
    return found != by_key.end() && *found->second == value;
  });
}

std::partial_ordering Value::operator<=>(const Value& other) const {
  if (is_integer() && other.is_integer()) return integer() <=> other.integer();
  if (is_number() && other.is_number()) return number() <=> other.number();
  if (is_text() && other.is_text()) return text() <=> other.text();
  if (!is_list() || !other.is_list()) return std::partial_ordering::unordered;
  const auto [mine, theirs] = std::mismatch(
      list().begin(), list().end(), other.list().begin(), other.list().end());
  if (mine == list().end() || theirs == other.list().end()) {
    return size() <=> other.size();
  }
  return *mine <=> *theirs;
}

void DictBuilder::Set(const Value& key, Value value) {
  size_t index = 0;
  if (key.is_text()) {
    index = text_keys_.try_emplace(key.text(), dict_.size()).first->second;
  } else {
    while (index < dict_.size() && dict_[index].first != key) ++index;
  }
  if (index == dict_.size()) dict_.emplace_back(key, Value());
  dict_[index].second = std::move(value);
}

absl::StatusOr<Value> ToList(const Value& value) {
  if (value.is_list()) return value;
  List items;
  if (value.is_text()) {
    for (const Char character : value.text()) {
      items.emplace_back(Text{character});
    }
  } else if (value.is_dict()) {
    for (const auto& entry : value.dict()) items.push_back(entry.first);
  } else if (value.defined()) {
    return Malformed("cannot loop over ", value.type_name());
  }
  return Value(std::move(items));
}

}  // namespace psa::model::jinja
