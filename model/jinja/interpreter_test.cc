#include "model/jinja/interpreter.h"

#include <random>
#include <string>

#include "base/test_files.h"
#include "base/testing.h"
#include "model/jinja/json_reader.h"
#include "model/jinja/parser.h"

namespace psa::model::jinja {
namespace {

constexpr auto kInvalid = absl::StatusCode::kInvalidArgument;

absl::StatusOr<std::string> RenderSource(absl::string_view source,
                                         const Variables& variables = {}) {
  PSA_ASSIGN_OR_RETURN(const Block program, Parse(source));
  PSA_ASSIGN_OR_RETURN(const Text text, Render(program, variables));
  return ToUtf8(text);
}

std::string Repeated(absl::string_view part, int count) {
  std::string text;
  for (int i = 0; i < count; ++i) text.append(part.data(), part.size());
  return text;
}

// The cases that tools/reference/jinja_cases.py ran through Jinja2.
class Jinja2CasesTest : public testing::Test {
 protected:
  void SetUp() override {
    PSA_ASSERT_OK_AND_ASSIGN(
        const Value rows,
        FromJson(ReadTestFile("model/jinja/testdata/expected.json")));
    for (const auto& [name, value] : rows.list()[0].dict()) {
      variables[ToUtf8(name.text())] = value;
    }
    cases.assign(rows.list().begin() + 1, rows.list().end());
    ASSERT_GT(cases.size(), 200);
  }

  static std::string SourceOf(const Value& row) {
    return ToUtf8(row.Lookup(Value("template")).text());
  }

  Variables variables;
  List cases;
};

TEST_F(Jinja2CasesTest, AgreesWithJinja2) {
  for (const Value& row : cases) {
    SCOPED_TRACE(SourceOf(row));
    const absl::StatusOr<std::string> text =
        RenderSource(SourceOf(row), variables);
    if (const Value expected = row.Lookup(Value("text")); expected.defined()) {
      EXPECT_EQ(text.ok() ? *text : text.status().ToString(),
                ToUtf8(expected.text()));
    } else {
      EXPECT_THAT(text, FailsWith(kInvalid, "line "));
    }
  }
}

TEST_F(Jinja2CasesTest, SplicedTemplatesRenderOrAreRefused) {
  std::mt19937 random(1);
  int rendered = 0;
  for (int round = 0; round < 10000; ++round) {
    const std::string first = SourceOf(cases[random() % cases.size()]);
    const std::string second = SourceOf(cases[random() % cases.size()]);
    const std::string source = first.substr(0, random() % first.size()) +
                               second.substr(random() % second.size());
    const absl::Status status = RenderSource(source, variables).status();
    ASSERT_TRUE(status.ok() || status.code() == kInvalid) << source;
    rendered += status.ok();
  }
  EXPECT_GT(rendered, 500);
}

TEST(InterpreterTest, AnErrorNamesItsLineAndCause) {
  EXPECT_THAT(
      RenderSource("a\n\n{{ raise_exception('roles must alternate') }}"),
      FailsWith(kInvalid, "line 3: roles must alternate"));
  EXPECT_THAT(RenderSource("{# \n #}\n{% include 'x' %}"),
              FailsWith(kInvalid, "line 3: the tag \"include\""));
  EXPECT_THAT(RenderSource("\n{{ 1 | wordwrap }}"),
              FailsWith(kInvalid, "line 2: the filter \"wordwrap\""));
  EXPECT_THAT(RenderSource("{% for x in y %}\n"),
              FailsWith(kInvalid, "expected endfor, found the end"));
}

TEST(InterpreterTest, BoundsTheDepthOfTheSource) {
  for (const char* opener :
       {"(", "[", "-", "not ", "1+", "x.", "1<", "f(", "1 if 1 else ", "x|"}) {
    EXPECT_THAT(RenderSource("{{" + Repeated(opener, 5000) + "1}}"),
                FailsWith(kInvalid, " too "))
        << opener;
  }
  EXPECT_THAT(RenderSource(Repeated("{% if 1 %}", 50000)),
              FailsWith(kInvalid, "too deeply"));
  EXPECT_THAT(RenderSource("{% if 1 %}" + Repeated("{% elif 1 %}", 50000)),
              FailsWith(kInvalid, "too deeply"));
  EXPECT_THAT(RenderSource(std::string(2 << 20, 'a')),
              FailsWith(kInvalid, "1 MiB"));
}

TEST(InterpreterTest, BoundsTimeMemoryAndStack) {
  const auto grow = [](absl::string_view step) {
    return RenderSource(
        "{% set ns = namespace(x='ab') %}{% for i in range(9999) %}"
        "{% set ns.x = " +
        std::string(step) + " %}{% endfor %}");
  };
  for (const char* step :
       {"ns.x ~ ns.x", "[ns.x, ns.x]", "ns.x * 9999999999",
        "ns.x.replace('', ns.x)", "ns.x.join(ns.x * 2)", "ns.x | tojson"}) {
    EXPECT_THAT(grow(step), FailsWith(kInvalid, "too large")) << step;
  }
  EXPECT_THAT(grow("[ns.x]"), FailsWith(kInvalid, "nested too deeply"));
  EXPECT_THAT(grow("[ns]"), FailsWith(kInvalid, "cannot hold a namespace"));
  EXPECT_THAT(grow("range(99999) | length"),
              FailsWith(kInvalid, "too many steps"));
  EXPECT_THAT(RenderSource("{% macro m() %}{{ m() }}{% endmacro %}{{ m() }}"),
              FailsWith(kInvalid, "recurse too deeply"));
  EXPECT_THAT(RenderSource("{{ 9223372036854775807 + 1 }}"),
              FailsWith(kInvalid, "overflows"));
}

TEST(InterpreterTest, JsonIsRefusedWhileItGrows) {
  // To write as far as the undefined item would be another error.
  EXPECT_THAT(
      RenderSource("{% set ns = namespace(x=[0] * 2000 + [nothing]) %}"
                   "{% for i in range(60) %}{% set ns.x = [ns.x] %}{% endfor %}"
                   "{{ ns.x | tojson(indent=64) }}"),
      FailsWith(kInvalid, "too large"));
}

TEST(InterpreterTest, BoundsGrowWithTheInput) {
  const std::string document(6 << 20, 'a');
  PSA_ASSERT_OK_AND_ASSIGN(
      const std::string text,
      RenderSource("{{ '[' + (s | trim).split('</think>')[-1] + ']' }}",
                   {{"s", Value(FromUtf8(document))}}));
  EXPECT_EQ(text.size(), document.size() + 2);
}

}  // namespace
}  // namespace psa::model::jinja
