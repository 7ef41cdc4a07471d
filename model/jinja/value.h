#ifndef PSA_MODEL_JINJA_VALUE_H_
#define PSA_MODEL_JINJA_VALUE_H_

#include <compare>
#include <cstdint>
#include <map>
#include <memory>
#include <string>
#include <utility>
#include <variant>
#include <vector>

#include "absl/status/statusor.h"
#include "absl/strings/string_view.h"
#include "model/jinja/text.h"

namespace psa::model::jinja {

class Value;
struct Function;
struct Scope;
struct Statement;

// Tuples and generators are lists too.
using List = std::vector<Value>;
// In the order of insertion.
using Dict = std::vector<std::pair<Value, Value>>;
using Variables = std::map<std::string, Value>;

// A Python value. Copies are cheap and share their contents, which never
// change, but for a namespace's.
class Value {
 public:
  // In the order of the alternatives of `data_`.
  enum class Type {
    kUndefined,
    kNone,
    kBool,
    kInteger,
    kFloat,
    kText,
    kList,
    kDict,
    kNamespace,
    kFunction,
  };

  // What a value weighs apart from its contents. A character weighs 1.
  static constexpr int64_t kOwnWeight = 16;

  // Undefined.
  Value() = default;
  explicit Value(std::nullptr_t) : data_(nullptr) {}
  explicit Value(bool value) : data_(value) {}
  explicit Value(int64_t value) : data_(value) {}
  explicit Value(double value) : data_(value) {}
  explicit Value(Text text);
  explicit Value(TextView text) : Value(Text(text.begin(), text.end())) {}
  explicit Value(const char* utf8) : Value(FromUtf8(utf8)) {}
  explicit Value(List list);
  // The keys must differ.
  explicit Value(Dict dict);
  explicit Value(Variables attributes);
  explicit Value(Function function);

  Type type() const { return static_cast<Type>(data_.index()); }
  // For messages, such as "a string".
  absl::string_view type_name() const;
  bool defined() const { return type() != Type::kUndefined; }
  // Neither undefined nor none.
  bool given() const { return type() > Type::kNone; }
  // As in Python, a boolean is an integer, and an integer is a number.
  bool is_integer() const {
    return type() == Type::kBool || type() == Type::kInteger;
  }
  bool is_number() const { return is_integer() || type() == Type::kFloat; }
  bool is_text() const { return type() == Type::kText; }
  bool is_list() const { return type() == Type::kList; }
  bool is_dict() const { return type() == Type::kDict; }

  // Each needs a value of its type.
  int64_t integer() const;
  double number() const;
  const Text& text() const { return *std::get<Shared<Text>>(data_); }
  const List& list() const { return *std::get<Shared<List>>(data_); }
  const Dict& dict() const { return *std::get<Shared<Dict>>(data_); }
  const Function& function() const {
    return *std::get<Shared<Function>>(data_);
  }
  Variables& attributes() const {
    return *std::get<std::shared_ptr<Variables>>(data_);
  }

  // Python's bool().
  bool truthy() const;
  // The number of characters, items or keys; 0 for other types.
  int64_t size() const;
  // In a dict, the value of `key`; undefined if there is none.
  Value Lookup(const Value& key) const;

  // The size of the whole tree, in which a shared part counts each time.
  int64_t weight() const { return weight_; }
  int depth() const { return depth_; }
  // Whether it holds no namespace and no function. Only such a value may go
  // into a namespace, so none is its own part and no macro outlives its scope.
  bool is_data() const { return is_data_; }

  bool operator==(const Value& other) const;
  // Unordered where Python would refuse to compare.
  std::partial_ordering operator<=>(const Value& other) const;

 private:
  template <typename T>
  using Shared = std::shared_ptr<const T>;

  void Include(const Value& part);

  std::variant<std::monostate, std::nullptr_t, bool, int64_t, double,
               Shared<Text>, Shared<List>, Shared<Dict>,
               std::shared_ptr<Variables>, Shared<Function>>
      data_;
  int64_t weight_ = kOwnWeight;
  int depth_ = 0;
  bool is_data_ = true;
};

// A macro, a method of `self`, or else a global function.
struct Function {
  std::string name;
  Value self;
  const Statement* macro = nullptr;
  // Where the macro was defined.
  const Scope* scope = nullptr;
};

// Builds a dict in which the last value given for a key wins.
class DictBuilder {
 public:
  void Set(const Value& key, Value value);
  Value Build() && { return Value(std::move(dict_)); }

 private:
  Dict dict_;
  // A request's objects may be large, and their keys are strings.
  std::map<Text, size_t> text_keys_;
};

// What a loop over `value` visits, as a list: characters, items or keys.
absl::StatusOr<Value> ToList(const Value& value);

}  // namespace psa::model::jinja

#endif  // PSA_MODEL_JINJA_VALUE_H_
