#include "scheduler/text/chat_parser.h"

#include <tuple>

#include "absl/strings/str_cat.h"
#include "base/text/json.h"
#include "gtest/gtest.h"

namespace psa::scheduler {
namespace {

using enum ReplyFormat::Thinking;

// The name and the arguments that the parts of a call join to.
std::string Streamed(const v1::Delta& all, const std::string& id) {
  std::string joined;
  int64_t index = -1;
  for (const v1::ToolCallPart& part : all.tool_call_parts()) {
    if (part.id() == id) index = part.index();
    if (part.index() == index) joined += part.name() + part.arguments_json();
  }
  return joined;
}

std::string ParseInPieces(const ReplyFormat& format, absl::string_view text,
                          size_t piece) {
  ChatParser parser(format);
  v1::Delta all;
  for (size_t i = 0; i < text.size(); i += piece) {
    parser.Add(text.substr(i, piece), all);
  }
  parser.Finish(all);
  std::string parts = absl::StrCat(all.reasoning(), "|", all.text());
  for (const v1::ToolCall& call : all.tool_calls()) {
    absl::StrAppend(&parts, "|", call.name(), call.arguments_json());
    EXPECT_EQ(Streamed(all, call.id()), call.name() + call.arguments_json());
  }
  return parts;
}

// Returns "thoughts|content|call|call", which must not depend on the split.
std::string Parse(const ReplyFormat& format, absl::string_view text) {
  const std::string whole = ParseInPieces(format, text, text.size());
  for (size_t piece = 1; piece < text.size(); ++piece) {
    EXPECT_EQ(ParseInPieces(format, text, piece), whole) << piece;
  }
  return whole;
}

const ReplyFormat kWithTools = {.thinking = kOptional,
                                .tools = {{.name = "f"}, {.name = "g"}}};

TEST(ChatParserTest, LeavesAPlainReplyAlone) {
  const std::string text = R"( <think>a</think> <tool_call>{"name":"f"} )";
  EXPECT_EQ(Parse({}, text), "|" + text);
}

ReplyFormat FormatOf(absl::string_view sign) {
  for (const auto& format : kThoughtFormats) {
    if (format.sign == sign)
      return {.thinking = kOptional, .tags = format.tags};
  }
  return {};
}

TEST(ChatParserTest, TakesEachFamilysThoughts) {
  EXPECT_EQ(Parse(FormatOf("[THINK]"), "[THINK]a [b][/THINK]c"), "a [b]|c");
  EXPECT_EQ(Parse(FormatOf("<|channel>"), "<|channel>thought\na\n<channel|>c"),
            "a|c");
  const ReplyFormat harmony = FormatOf("<|channel|>analysis");
  EXPECT_EQ(Parse(harmony,
                  "<|channel|>analysis<|message|>a<|end|><|start|>assistant<|"
                  "channel|>final<|message|>c"),
            "a|c");
  EXPECT_EQ(Parse(harmony, "<|channel|>final<|message|>c"), "|c");
  EXPECT_EQ(Parse(harmony, "<|channel|>analysis<|message|>a<|end|><|start|>"),
            "a|");
  EXPECT_EQ(Parse(harmony, "<|channel|>analysis"), "|");
  EXPECT_TRUE(harmony.IsTag("<|message|>"));
  EXPECT_FALSE(harmony.IsTag("<|endoftext|>"));
}

TEST(ChatParserTest, TakesOnlyLeadingThoughts) {
  const ReplyFormat format = {.thinking = kOptional};
  EXPECT_EQ(Parse(format, "\n<think>\na </b>\n</think>\n\nc "), "a </b>|c ");
  EXPECT_EQ(Parse(format, "<think>\n\n</think>\n\nc"), "|c");
  EXPECT_EQ(Parse(format, "a <think>b</think>"), "|a <think>b</think>");
  EXPECT_EQ(Parse(format, " <thing>"), "| <thing>");
  EXPECT_EQ(Parse({.thinking = kBegun}, "\na\n</think>b"), "a|b");
}

TEST(ChatParserTest, LosesNothingOfAReplyThatIsCutShort) {
  EXPECT_EQ(Parse(kWithTools, "<thi"), "|<thi");
  EXPECT_EQ(Parse(kWithTools, "<think>a </thi"), "a </thi|");
  EXPECT_EQ(Parse(kWithTools, "a <tool_"), "|a <tool_");
  EXPECT_EQ(Parse(kWithTools, R"(a <tool_call>{"name")"),
            R"(|a <tool_call>{"name")");
  EXPECT_EQ(Parse(kWithTools, R"({"name": "f")"), R"(|{"name": "f")");
}

TEST(ChatParserTest, ReadsTaggedCalls) {
  EXPECT_EQ(Parse(kWithTools, R"(<think>a</think> b
<tool_call>
{"name": "f", "arguments": {"z": "\"}", "a": [1]}}
</tool_call>
<tool_call>{"name": "g", "arguments": "{\"x\": 1}"}</tool_call>
)"),
            R"(a|b|f{"z":"\"}","a":[1]}|g{"x":1})");
  EXPECT_EQ(Parse(kWithTools, R"(<tool_call>{"name": "f"})"), "||f{}");
}

TEST(ChatParserTest, ReadsBareCalls) {
  EXPECT_EQ(Parse(kWithTools, R"( {"name": "f", "parameters": {"x": 1}};
{"type": "function", "name": "g", "parameters": {}})"),
            R"(||f{"x":1}|g{})");
}

TEST(ChatParserTest, KeepsAsContentWhatIsNoCall) {
  for (const std::string text : {
           R"({"name": "Ada", "born": 1815})",
           R"({"name": "f", "parameters": {}} and so on)",
           R"(a <tool_call>{"name": 5}</tool_call> b)",
           R"(<tool_call>{"name": "f", "arguments": [1]}</tool_call>)",
           "<tool_call></tool_call>",
           R"(<tool_call>{"name": "f", "arguments": {"x": [1 2]}}</tool_call>)",
           R"({"name": "f", "parameters": {"x": 1 .5}})",
       }) {
    EXPECT_EQ(Parse(kWithTools, text), "|" + text);
  }
}

TEST(ChatParserTest, UnderAGrammarTakesOnlyItsSpellingForACall) {
  ReplyFormat format = kWithTools;
  format.constrained = true;
  EXPECT_EQ(Parse(format, R"(<tool_call>{"name": "f", "arguments": )"
                          R"({"x": "</tool_call>"}}</tool_call>)"),
            R"(||f{"x":"</tool_call>"})");
  const std::string bare = R"({"name": "f", "parameters": {}})";
  EXPECT_EQ(Parse(format, bare), "|" + bare);
  format.calls = &kLlamaToolFormat;
  EXPECT_EQ(Parse(format, bare), "||f{}");
}

ReplyFormat With(const ToolFormat& calls, ReplyFormat format = {}) {
  format.tools =
      ReadTools(R"([{"function": {"name": "f", "parameters": {"properties": {
      "text": {"type": "string"}, "code": {"enum": ["1", "2"]}, "count": {"type": "integer"},
      "maybe": {"anyOf": [{"type": "string"}, {"type": "null"}]}}}}}])")
          .value();
  format.calls = &calls;
  return format;
}

TEST(ChatParserTest, TypesQwensXmlValuesByTheirSchema) {
  const auto read = [](absl::string_view name, absl::string_view value) {
    return Parse(
        With(kQwenXmlToolFormat),
        absl::StrCat("<tool_call>\n<function=f>\n<parameter=", name, ">\n",
                     value, "\n</parameter>\n</function>\n</tool_call>"));
  };
  EXPECT_EQ(read("text", "None"), R"(||f{"text":"None"})");
  EXPECT_EQ(read("text", " 7\n"), R"(||f{"text":" 7\n"})");
  EXPECT_EQ(read("code", "1"), R"(||f{"code":"1"})");
  EXPECT_EQ(read("count", "7"), R"(||f{"count":7})");
  EXPECT_EQ(read("count", "many"), R"(||f{"count":"many"})");
  EXPECT_EQ(read("maybe", "None"), R"(||f{"maybe":null})");
  EXPECT_EQ(read("maybe", "7"), R"(||f{"maybe":"7"})");
  EXPECT_EQ(read("other", "[true]"), R"(||f{"other":[true]})");
}

TEST(ChatParserTest, ReadsHarmonysMessages) {
  const ReplyFormat harmony =
      With(kHarmonyToolFormat, FormatOf("<|channel|>analysis"));
  const std::string thought =
      "<|channel|>analysis<|message|>a<|end|><|start|>assistant";
  const std::string aside =
      "<|channel|>commentary<|message|>b<|end|><|start|>assistant";
  const std::string call =
      R"(<|channel|>commentary to=functions.f <|constrain|>json<|message|>{"x": 1})";
  const std::string answer = R"(<|channel|>final<|message|>{"name": "f"})";
  EXPECT_EQ(Parse(harmony, thought + call), R"(a||f{"x":1})");
  EXPECT_EQ(Parse(harmony, thought + aside + call), R"(a|b|f{"x":1})");
  EXPECT_EQ(Parse(harmony, thought + answer), R"(a|{"name": "f"})");
  EXPECT_EQ(Parse(harmony, aside + answer), "|b\n{\"name\": \"f\"}");
}

TEST(ChatParserTest, KeepsHarmonysHeadersOutOfTheContent) {
  const ReplyFormat plain = FormatOf("<|channel|>analysis");
  const std::string next = "<|end|><|start|>assistant";
  const std::string three = "<|channel|>commentary<|message|>a" + next +
                            "<|channel|>analysis<|message|>b" + next +
                            "<|channel|>final<|message|>c";
  for (const ReplyFormat& format : {plain, With(kHarmonyToolFormat, plain)}) {
    EXPECT_TRUE(format.IsTag("<|constrain|>"));
    EXPECT_EQ(Parse(format, "<|channel|>final <|constrain|>json<|message|>{}"),
              "|{}");
    EXPECT_EQ(Parse(format, three), "b|a\nc");
    EXPECT_EQ(Parse(format, "<|channel|>commentary to=functions.f<|message|>a"),
              "|a");
    EXPECT_EQ(Parse(format, "no header"), "|no header");
  }
}

TEST(ChatParserTest, ReadsMuseGlimmersMessages) {
  ReplyFormat muse = With(kAtemToolFormat, FormatOf(" to=self<|message|>"));
  const std::string next = "<|eom|><|start|>assistant";
  const std::string thought = " to=self<|message|>a" + next;
  const auto call = [](const std::string& name, const std::string& inside) {
    return " to=" + name +
           "<|message|><atem:function_calls>\n<atem:invoke name=\"" + name +
           "\">\n" + inside + "</atem:invoke>\n</atem:function_calls>";
  };
  const std::string calls =
      call("f", "<atem:parameter name=\"x\">\nb </atem:parameter>\n") + next +
      call("g", "");
  for (const bool constrained : {false, true}) {
    muse.constrained = constrained;
    EXPECT_EQ(Parse(muse, thought + " to=user<|message|>b"), "a|b");
    EXPECT_EQ(Parse(muse, "<|message|>to=self"), "|to=self");
    EXPECT_EQ(Parse(muse, thought + calls), R"(a||f{"x":"\nb "}|g{})");
    EXPECT_EQ(Parse(muse, " to=user<|message|>c" + next + call("g", "")),
              "|c|g{}");
    // A function's name may begin as the thoughts' recipient does.
    EXPECT_EQ(Parse(muse, call("self_test", "")), "||self_test{}");
  }
  EXPECT_TRUE(muse.IsTag("<|eom|>"));
  EXPECT_FALSE(muse.IsTag("<|eot|>"));
}

TEST(ChatParserTest, ReadsInklingsMessages) {
  const ReplyFormat plain = FormatOf("<|content_thinking|>");
  ReplyFormat inkling = With(kInklingToolFormat, plain);
  const auto message = [](const std::string& text) {
    return "<|message_model|>" + text + "<|end_message|>";
  };
  const std::string thought = message("<|content_thinking|>a");
  const std::string answer = message("<|content_text|>b");
  const std::string call =
      R"(<|content_invoke_tool_json|>{"name":"f","args":{"x":"<|end_message|>"}})";
  EXPECT_EQ(Parse(plain, thought + answer + answer), "a|b\nb");
  for (const bool constrained : {false, true}) {
    inkling.constrained = constrained;
    EXPECT_EQ(Parse(inkling, thought + answer), "a|b");
    // The header need not name the function.
    EXPECT_EQ(
        Parse(inkling, thought + answer + message("f" + call) + message(call)),
        R"(a|b|f{"x":"<|end_message|>"}|f{"x":"<|end_message|>"})");
  }
  inkling.constrained = false;
  EXPECT_EQ(Parse(inkling, message("f<|content_invoke_tool_json|>no call")),
            "|no call");
  EXPECT_TRUE(plain.IsTag("<|content_text|>"));
}

TEST(ChatParserTest, TakesACallInThoughtsOnlyIfNoAnswerFollows) {
  const std::string call = R"(<tool_call>{"name": "f"}</tool_call>)";
  const std::string thought = "<think>a\n" + call;
  EXPECT_EQ(Parse(kWithTools, thought), "a||f{}");
  EXPECT_EQ(Parse(kWithTools, thought + call + "\n</think>\n"), "a||f{}|f{}");
  EXPECT_EQ(Parse(kWithTools, thought + "</think>b"), "a\n" + call + "|b");
  EXPECT_EQ(Parse(kWithTools, thought + "</think>" + call),
            "a\n" + call + "||f{}");
  EXPECT_EQ(Parse(kWithTools, thought + " or not"), "a\n" + call + " or not|");
}

TEST(ChatParserTest, ReadsAListOfCallsInOneTag) {
  EXPECT_EQ(
      Parse(kWithTools, R"(<tool_call>[{"name": "f", "arguments": {"x": 1}},
{"name": "g", "arguments": {}}]</tool_call>)"),
      R"(||f{"x":1}|g{})");
}

TEST(ChatParserTest, TypesAValueBehindAReference) {
  const ReplyFormat format = {
      .tools = ReadTools(R"([{"function": {"name": "f", "parameters": {
        "$ref": "#/$defs/all", "$defs": {
          "all": {"properties": {"a": {"$ref": "#/$defs/x~1y"}, "b": {"const": "7"},
            "c": {"allOf": [{"$ref": "#/$defs/x~1y"}]}, "d": {"$ref": "#/$defs/loop"}}},
          "x/y": {"enum": ["3.10"]}, "loop": {"$ref": "#/$defs/loop"}}}}}])")
                   .value(),
      .calls = &kQwenXmlToolFormat};
  EXPECT_EQ(Parse(format,
                  "<function=f><parameter=a>3.10</parameter><parameter=b>7"
                  "</parameter><parameter=c>3.10</parameter><parameter=d>1"
                  "</parameter></function>"),
            R"(||f{"a":"3.10","b":"7","c":"3.10","d":1})");
}

TEST(ChatParserTest, TakesMarkupInAValueAsData) {
  constexpr char kQuotedCall[] =
      "<tool_call>\n<function=f>\n<parameter=count>\n1\n</parameter>\n"
      "</function>\n</tool_call>";
  for (const std::string value :
       {"a </tool_call> b", "</parameter>", "a\n</function>\nb", "<tool_call|>",
        "a\n</parameter>\n</function>\nb", "</think> <parameter=count>",
        kQuotedCall}) {
    const std::string json = DumpJson({{"text", value}});
    const std::pair<const ToolFormat*, std::string> cases[] = {
        {&kJsonToolFormat,
         R"(<tool_call>{"name": "f", "arguments": )" + json + "}</tool_call>"},
        {&kQwenXmlToolFormat, "<tool_call>\n<function=f>\n<parameter=text>\n" +
                                  value +
                                  "\n</parameter>\n</function>\n</tool_call>"},
        {&kGemmaToolFormat,
         "<|tool_call>call:f{text:<|\"|>" + value + "<|\"|>}<tool_call|>"}};
    for (const auto& [calls, text] : cases)
      EXPECT_EQ(Parse(With(*calls), text), "||f" + json) << text;
  }
}

TEST(ChatParserTest, ReadsACallAfterAMalformedOne) {
  const std::string broken = R"(<tool_call>{"name": "f</tool_call>)";
  EXPECT_EQ(
      Parse(kWithTools, broken + R"(<tool_call>{"name": "g"}</tool_call>)"),
      "|" + broken + "|g{}");
}

TEST(ChatParserTest, ReadsQwensXmlWithTagsLeftOut) {
  const ReplyFormat format = With(kQwenXmlToolFormat);
  const std::string body =
      "<function=f>\n<parameter=text>\na\n<parameter=count>\n2\n</function>\n";
  const std::string call = R"(|f{"text":"a","count":2})";
  EXPECT_EQ(Parse(format, "<tool_call>\n" + body + "</tool_call>"), "|" + call);
  EXPECT_EQ(Parse(format, "So:\n" + body + "</tool_call>"), "|So:" + call);
  EXPECT_EQ(Parse(format, body + body), "|" + call + call);
  EXPECT_EQ(Parse(format, "Write <function=g> so."), "|Write <function=g> so.");
}

TEST(ChatParserTest, ReadsGemmasSlips) {
  const ReplyFormat gemma = With(kGemmaToolFormat, FormatOf("<|channel>"));
  const std::string call = "<|tool_call>call:f{count:1}<tool_call|>";
  const std::string empty = "<|channel>thought\n<channel|>";
  EXPECT_EQ(Parse(gemma, call + "<tool_call|>"), R"(||f{"count":1})");
  EXPECT_EQ(Parse(gemma, call + empty), R"(||f{"count":1})");
  EXPECT_EQ(Parse(gemma, empty + empty + "<channel|>a " + empty + "b"), "|a b");
  EXPECT_EQ(
      Parse(gemma, R"(<|tool_call>call:f{"text":"a, \"b\"}"}<tool_call|>)"),
      R"(||f{"text":"a, \"b\"}"})");
}

TEST(ChatParserTest, KeepsEachFormatsBrokenCallsAsContent) {
  const std::pair<const ToolFormat*, std::string> cases[] = {
      {&kQwenXmlToolFormat, "a <tool_call><function=f><parameter=x>1"},
      {&kQwenXmlToolFormat,
       "<tool_call><function=f>x</function></tool_call> b"},
      {&kMistralToolFormat, R"(a [TOOL_CALLS]f[ARGS]{"x")"},
      {&kMistralToolFormat, "[TOOL_CALLS][]"},
      {&kMistralToolFormat, "[TOOL_CALLS]f[ARGS]{}[TOOL_CALLS]"},
      {&kGemmaToolFormat, "<|tool_call>call:f{x:<|\"|>a}<tool_call|> b"},
      {&kGemmaToolFormat, "<|tool_call>call:f{x:word}"},
      {&kGemmaToolFormat, "<|tool_call>call:f"}};
  for (const auto& [calls, text] : cases)
    EXPECT_EQ(Parse(With(*calls), text), "|" + text);
}

TEST(ChatParserTest, StreamsArgumentsAsTheyAreWritten) {
  const std::tuple<const ToolFormat*, std::string, std::string> cases[] = {
      {&kJsonToolFormat,
       R"(<tool_call>{"name": "f", "arguments": {"text": "a \"b)",
       R"("}}</tool_call>)"},
      {&kJsonToolFormat, R"({"name": "f", "parameters": {"text": "a \"b)",
       R"("}})"},
      {&kQwenXmlToolFormat,
       "<tool_call><function=f><parameter=text>\na \"b\n</par",
       "ameter></function></tool_call>"},
      {&kQwenXmlToolFormat, "<tool_call><function=f><parameter=text>a \"b</par",
       "ameter></function></tool_call>"},
      {&kMistralToolFormat, R"([TOOL_CALLS]f[ARGS]{"text": "a \"b)", R"("})"},
      {&kMistralToolFormat,
       R"([TOOL_CALLS][{"name": "f", "arguments": {"text": "a \"b)", R"("}}])"},
      {&kGemmaToolFormat, R"(<|tool_call>call:f{text:<|"|>a "b<|)",
       R"("|>}<tool_call|>)"},
      {&kHarmonyToolFormat, R"( to=functions.f<|message|>{"text": "a \"b)",
       R"("})"}};
  for (const auto& [calls, start, rest] : cases) {
    const ReplyFormat format = With(
        *calls, calls == &kHarmonyToolFormat ? FormatOf("<|channel|>analysis")
                                             : ReplyFormat());
    ChatParser parser(format);
    v1::Delta delta;
    parser.Add(start, delta);
    ASSERT_EQ(delta.tool_call_parts_size(), 1) << start;
    EXPECT_EQ(Streamed(delta, delta.tool_call_parts(0).id()),
              R"(f{"text":"a \"b)");
    EXPECT_EQ(Parse(format, start + rest), R"(||f{"text":"a \"b"})");
  }
}

TEST(ChatParserTest, ReadsAJsonCallInAnyOrder) {
  EXPECT_EQ(
      Parse(kWithTools,
            R"(<tool_call>{"arguments": {"x": {}}, "name": "f"}</tool_call>
<tool_call>{"name": "g", "meta": {"y": 1}, "arguments": {"x": 2}}</tool_call>)"),
      R"(||f{"x":{}}|g{"x":2})");
}

TEST(ChatParserTest, SeesTheControlTokensOfItsFormatOnly) {
  EXPECT_TRUE(With(kGemmaToolFormat).IsTag("<|\"|>"));
  EXPECT_TRUE(With(kMistralToolFormat).IsTag("[ARGS]"));
  EXPECT_FALSE(With(kGemmaToolFormat).IsTag("[ARGS]"));
  EXPECT_FALSE(ReplyFormat{.calls = &kMistralToolFormat}.IsTag("[ARGS]"));
}

TEST(ChatParserTest, StreamsContentWhileToolsAreOnOffer) {
  ChatParser parser(kWithTools);
  v1::Delta delta;
  parser.Add("It is", delta);
  EXPECT_EQ(delta.text(), "It is");
}

}  // namespace
}  // namespace psa::scheduler
