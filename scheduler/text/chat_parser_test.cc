#include "scheduler/text/chat_parser.h"

#include "absl/strings/str_cat.h"
#include "gtest/gtest.h"

namespace psa::scheduler {
namespace {

using enum ReplyFormat::Thinking;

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

const ReplyFormat kWithTools = {.thinking = kOptional, .tools = {"f", "g"}};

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
  EXPECT_TRUE(ChatParser(harmony).IsTag("<|message|>"));
  EXPECT_FALSE(ChatParser(harmony).IsTag("<|endoftext|>"));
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
       }) {
    EXPECT_EQ(Parse(kWithTools, text), "|" + text);
  }
}

TEST(ChatParserTest, StreamsContentWhileToolsAreOnOffer) {
  ChatParser parser(kWithTools);
  v1::Delta delta;
  parser.Add("It is", delta);
  EXPECT_EQ(delta.text(), "It is");
}

}  // namespace
}  // namespace psa::scheduler
