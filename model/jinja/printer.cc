#include "model/jinja/printer.h"

#include <utf8proc.h>

#include <algorithm>
#include <array>
#include <charconv>
#include <cmath>
#include <string>
#include <utility>

#include "absl/strings/match.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_format.h"
#include "base/status_macros.h"
#include "model/errors.h"

namespace psa::model::jinja {
namespace {

void Put(absl::string_view ascii, Text& out) {
  for (const char byte : ascii) {
    out.push_back({static_cast<char32_t>(byte), Origin::kRequest});
  }
}

// The fewest digits that read back as `number`.
std::string FormatFloat(double number) {
  const double magnitude = std::abs(number);
  const bool fixed = number == 0 || (magnitude >= 1e-4 && magnitude < 1e16);
  std::array<char, 32> buffer;
  std::string digits(buffer.data(),
                     std::to_chars(buffer.begin(), buffer.end(), number,
                                   fixed ? std::chars_format::fixed
                                         : std::chars_format::scientific)
                         .ptr);
  if (fixed && !absl::StrContains(digits, '.')) digits += ".0";
  return digits;
}

// For anything but a string, a list or a dict.
std::string FormatScalar(const Value& value) {
  switch (value.type()) {
    case Value::Type::kUndefined:
      return "Undefined";
    case Value::Type::kNone:
      return "None";
    case Value::Type::kBool:
      return value.truthy() ? "True" : "False";
    case Value::Type::kInteger:
      return absl::StrCat(value.integer());
    case Value::Type::kFloat:
      return FormatFloat(value.number());
    default:
      return absl::StrCat("<", value.type_name(), ">");
  }
}

// Writes the escapes that Python and JSON share; false if `code` has none.
bool PutCommonEscape(char32_t code, char quote, Text& out) {
  const std::pair<char, char> escapes[] = {
      {quote, quote}, {'\\', '\\'}, {'\n', 'n'}, {'\r', 'r'}, {'\t', 't'}};
  for (const auto& [plain, letter] : escapes) {
    if (code != static_cast<char32_t>(plain)) continue;
    Put(std::string{'\\', letter}, out);
    return true;
  }
  return false;
}

bool IsPrintable(char32_t code) {
  // The separators and the "other" categories come last, but for Cn.
  const utf8proc_category_t category = utf8proc_category(code);
  return code == ' ' ||
         (category != UTF8PROC_CATEGORY_CN && category < UTF8PROC_CATEGORY_ZS);
}

void PutPythonString(const Text& text, Text& out) {
  const auto has = [&](char32_t code) {
    return std::ranges::count(text, Char{code}) > 0;
  };
  const char* quote = has('\'') && !has('"') ? "\"" : "'";
  Put(quote, out);
  for (const Char character : text) {
    const uint32_t code = character.code;
    if (PutCommonEscape(code, *quote, out)) continue;
    if (IsPrintable(code)) {
      out.push_back(character);
    } else if (code < 0x100) {
      Put(absl::StrFormat("\\x%02x", code), out);
    } else if (code < 0x10000) {
      Put(absl::StrFormat("\\u%04x", code), out);
    } else {
      Put(absl::StrFormat("\\U%08x", code), out);
    }
  }
  Put(quote, out);
}

// Python's repr().
void PutPython(const Value& value, Text& out) {
  if (value.is_text()) return PutPythonString(value.text(), out);
  if (!value.is_list() && !value.is_dict()) {
    return Put(FormatScalar(value), out);
  }
  Put(value.is_list() ? "[" : "{", out);
  for (int64_t i = 0; i < value.size(); ++i) {
    if (i > 0) Put(", ", out);
    if (value.is_dict()) {
      PutPython(value.dict()[i].first, out);
      Put(": ", out);
    }
    PutPython(value.is_list() ? value.list()[i] : value.dict()[i].second, out);
  }
  Put(value.is_list() ? "]" : "}", out);
}

class JsonWriter {
 public:
  JsonWriter(const JsonStyle& style, const Budget& budget, Text& out)
      : style_(style), budget_(budget), out_(out) {}

  absl::Status Write(const Value& value, int level) {
    if (value.is_list() || value.is_dict()) return WriteItems(value, level);
    if (value.is_text()) {
      WriteString(value.text());
    } else if (value.type() == Value::Type::kNone) {
      Put("null", out_);
    } else if (value.type() == Value::Type::kBool) {
      Put(value.truthy() ? "true" : "false", out_);
    } else if (value.is_number()) {
      Put(FormatScalar(value), out_);
    } else {
      return Malformed("cannot write ", value.type_name(), " as JSON");
    }
    return absl::OkStatus();
  }

 private:
  void WriteString(const Text& text) {
    Put("\"", out_);
    for (const Char character : text) {
      const uint32_t code = character.code;
      if (PutCommonEscape(code, '"', out_)) continue;
      if (code == '\b' || code == '\f') {
        Put(code == '\b' ? "\\b" : "\\f", out_);
      } else if (code >= ' ' && (code <= '~' || !style_.ensure_ascii)) {
        out_.push_back(character);
      } else if (code < 0x10000) {
        Put(absl::StrFormat("\\u%04x", code), out_);
      } else {
        Put(absl::StrFormat("\\u%04x\\u%04x", 0xd800 + ((code - 0x10000) >> 10),
                            0xdc00 + (code & 0x3ff)),
            out_);
      }
    }
    Put("\"", out_);
  }

  void BreakLine(int level) {
    if (!style_.indent) return;
    Put("\n", out_);
    for (int i = 0; i < level; ++i) Append(*style_.indent, out_);
  }

  absl::StatusOr<Dict> EntriesOf(const Value& value) const {
    Dict entries = value.dict();
    for (auto& entry : entries) {
      if (entry.first.is_text()) continue;
      PSA_ASSIGN_OR_RETURN(entry.first, ToJson(entry.first, style_, budget_));
    }
    if (style_.sort_keys) {
      std::sort(entries.begin(), entries.end(), [](auto& left, auto& right) {
        return left.first.text() < right.first.text();
      });
    }
    return entries;
  }

  absl::Status WriteItems(const Value& value, int level) {
    Dict entries;
    if (value.is_dict()) {
      PSA_ASSIGN_OR_RETURN(entries, EntriesOf(value));
    }
    Put(value.is_list() ? "[" : "{", out_);
    for (int64_t i = 0; i < value.size(); ++i) {
      if (i > 0) Append(style_.after_item, out_);
      BreakLine(level + 1);
      if (value.is_dict()) {
        WriteString(entries[i].first.text());
        Append(style_.after_key, out_);
      }
      PSA_RETURN_IF_ERROR(Write(
          value.is_list() ? value.list()[i] : entries[i].second, level + 1));
      // Indents and escapes multiply with depth, so the end is too late to ask.
      PSA_RETURN_IF_ERROR(budget_.Allow(out_.size()));
    }
    if (value.size() > 0) BreakLine(level);
    Put(value.is_list() ? "]" : "}", out_);
    return absl::OkStatus();
  }

  const JsonStyle& style_;
  const Budget& budget_;
  Text& out_;
};

}  // namespace

Value ToText(const Value& value) {
  if (value.is_text()) return value;
  // A template may number its own tokens.
  if (value.is_number()) return Value(FromUtf8(FormatScalar(value)));
  Text text;
  if (value.defined()) PutPython(value, text);
  return Value(std::move(text));
}

absl::StatusOr<Value> ToJson(const Value& value, const JsonStyle& style,
                             const Budget& budget) {
  Text text;
  PSA_RETURN_IF_ERROR(JsonWriter(style, budget, text).Write(value, 0));
  return Value(std::move(text));
}

}  // namespace psa::model::jinja
