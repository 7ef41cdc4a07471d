// Values as text, exactly as Python writes them. The characters of strings keep
// their origin. The punctuation around them counts as the request's, since the
// request chooses the shape of its data.

#ifndef PSA_MODEL_JINJA_PRINTER_H_
#define PSA_MODEL_JINJA_PRINTER_H_

#include <optional>

#include "absl/status/statusor.h"
#include "model/jinja/budget.h"
#include "model/jinja/text.h"
#include "model/jinja/value.h"

namespace psa::model::jinja {

// Python's str(), as a string value. An undefined value is empty.
Value ToText(const Value& value);

// The arguments of Python's json.dumps.
struct JsonStyle {
  bool ensure_ascii = false;
  bool sort_keys = false;
  // What indents a level; without it, all is on one line.
  std::optional<Text> indent;
  Text after_item;
  Text after_key;
};

absl::StatusOr<Value> ToJson(const Value& value, const JsonStyle& style,
                             const Budget& budget);

}  // namespace psa::model::jinja

#endif  // PSA_MODEL_JINJA_PRINTER_H_
