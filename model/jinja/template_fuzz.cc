// The input is a template. It sees the variables of the interpreter's tests.

#include "base/fuzzing/target.h"
#include "base/test_files.h"
#include "base/text/utf8.h"
#include "model/jinja/interpreter.h"
#include "model/jinja/json_reader.h"
#include "model/jinja/parser.h"

namespace psa {
namespace {

namespace jinja = model::jinja;
using jinja::Value;

// The variables, and then the cases.
const jinja::List& Rows() {
  static const Value kRows =
      jinja::FromJson(ReadTestFile("model/jinja/testdata/expected.json"))
          .value();
  return kRows.list();
}

}  // namespace

std::vector<std::string> FuzzSeeds() {
  std::vector<std::string> seeds;
  for (const Value& row : Rows()) {
    if (row.Lookup(Value("text")).defined()) {
      seeds.push_back(jinja::ToUtf8(row.Lookup(Value("template")).text()));
    }
  }
  return seeds;
}

bool Fuzz(absl::string_view input) {
  const absl::StatusOr<jinja::Block> program = jinja::Parse(input);
  if (!program.ok()) return false;
  jinja::Variables variables;
  for (const auto& [name, value] : Rows()[0].dict()) {
    variables[jinja::ToUtf8(name.text())] = value;
  }
  const auto text = jinja::Render(*program, std::move(variables));
  if (!text.ok()) {
    Require(absl::IsInvalidArgument(text.status()),
            "every error is InvalidArgument");
    return false;
  }
  const std::string prompt = jinja::ToUtf8(*text);
  Require(ValidUtf8Length(prompt) == prompt.size(), "a prompt is UTF-8");
  return true;
}

}  // namespace psa
