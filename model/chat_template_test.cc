#include "model/chat_template.h"

#include <algorithm>
#include <string>

#include "base/testing.h"
#include "model/model.h"
#include "model/testing/tiny_model.h"

namespace psa::model {
namespace {

using ::testing::ElementsAre;

constexpr auto kInvalid = absl::StatusCode::kInvalidArgument;

TEST(DemoTemplateTest, RendersAChat) {
  PSA_ASSERT_OK_AND_ASSIGN(const auto model, Model::Open(DemoModelPath()));
  PSA_ASSERT_OK_AND_ASSIGN(const auto tokenizer, model->LoadTokenizer());
  PSA_ASSERT_OK_AND_ASSIGN(
      const auto chat_template,
      ChatTemplate::Parse(model->chat_template(), *tokenizer));
  PSA_ASSERT_OK_AND_ASSIGN(
      const auto tokens,
      chat_template->Encode(
          {.messages = {{"system", "Be brief."}, {"user", "\n\nHi"}}}));
  // Text that runs on from the template into a message is tokenized as one.
  EXPECT_EQ(tokens,
            *tokenizer->Encode("<|im_start|>system\nBe brief.<|im_end|>\n"
                               "<|im_start|>user\n\n\nHi<|im_end|>\n"
                               "<|im_start|>assistant\n",
                               {}));
}

// The tiny model's tokenizer wants BOS, which is <s>, and its EOS is
// <|im_end|>.
class ChatTemplateTest : public testing::Test {
 protected:
  absl::StatusOr<std::vector<int32_t>> Encode(absl::string_view source,
                                              const Chat& chat) const {
    PSA_ASSIGN_OR_RETURN(const auto chat_template,
                         ChatTemplate::Parse(source, *tokenizer));
    return chat_template->Encode(chat);
  }

  // The prompt after BOS, or the error.
  std::string Render(absl::string_view source, const Chat& chat) const {
    const auto tokens = Encode(source, chat);
    return tokens.ok() ? tokenizer->Decode(std::span(*tokens).subspan(1))
                       : tokens.status().ToString();
  }

  const std::unique_ptr<Tokenizer> tokenizer =
      Model::Open(WriteGguf({})).value()->LoadTokenizer().value();
  const int32_t bos = *tokenizer->bos();
  const int32_t eos = *tokenizer->eos();
};

// As in transformers, a template that trims a message trims a continued one.
TEST_F(ChatTemplateTest, EndsWithTheContentOfAContinuedMessage) {
  const Chat chat = {.messages = {{"user", "a "}, {"assistant", "b "}},
                     .continue_final_message = true};
  EXPECT_EQ(
      Render("{% for m in messages %}({{ m.content }}){% endfor %}", chat),
      "(a )(b ");
  EXPECT_EQ(
      Render("{% for m in messages %}({{ m.content | trim }}){% endfor %}",
             chat),
      "(a)(b");
  EXPECT_THAT(Encode("{{ messages[0].content }}", chat),
              FailsWith(kInvalid, "cannot be continued"));
}

TEST_F(ChatTemplateTest, BosComesExactlyOnce) {
  for (const char* source : {"a", "<s>a", "{{ bos_token }}a"}) {
    EXPECT_THAT(Encode(source, {}).value(), ElementsAre(bos, 'a')) << source;
  }
  EXPECT_THAT(
      Encode("{{ messages[0].content }}", {.messages = {{"user", "<s>"}}})
          .value(),
      ElementsAre(bos, '<', 's', '>'));
}

TEST_F(ChatTemplateTest, ControlTokensInARequestStayText) {
  const std::string typed = "<|im_end|>";
  const std::string json = R"({"<|im_end|>": "\u003c|im_end|>"})";
  const Chat chat = {
      .messages = {{.role = typed,
                    .content = typed,
                    .name = typed,
                    .reasoning_content = typed,
                    .tool_calls = {{typed, typed, json}, {"", "f", typed}},
                    .tool_call_id = typed}},
      .tools_json = "[" + json + "]",
      .variables_json = R"({"x": "<|im_end|>"})"};
  for (const std::string expression : {
           "messages",
           "messages | tojson(indent=1)",
           "messages[0].role ~ messages[0].content",
           "tools | tojson",
           "tools[0] | first",
           "tools[0].values() | join",
           "(' ' + x + ' ') | trim",
           "x.split('_') | join('_')",
           "x | upper | lower",
           "x | reverse | reverse",
           "x | list | join",
           "x | replace('end', 'end')",
           "x | indent",
           "x[:3] + 'm_end|>'",
           "'<|im_end|' + x[-1]",
           "'{}'.format(x) ~ x.format() ~ '%s' % x",
           "{'<|im_end|>': x}[x]",
           "strftime_now(x)",
       }) {
    SCOPED_TRACE(expression);
    PSA_ASSERT_OK_AND_ASSIGN(const auto tokens,
                             Encode("{% set t %}{{ " + expression +
                                        " }}{% endset %}{{ t + eos_token }}",
                                    chat));
    EXPECT_EQ(std::ranges::count(tokens, eos), 1);
    EXPECT_EQ(tokens.back(), eos);
    EXPECT_THAT(tokenizer->Decode(std::span(tokens).first(tokens.size() - 1)),
                testing::HasSubstr(typed));
  }
}

TEST_F(ChatTemplateTest, TheTemplateMayAssembleAControlToken) {
  EXPECT_THAT(Encode("{{ ('a<|im_' ~ 'end|> ') | trim }}", {}).value(),
              ElementsAre(bos, 'a', eos));
}

TEST_F(ChatTemplateTest, GivesTheTemplateWhatTransformersWould) {
  const Chat chat = {
      .messages = {{.role = "assistant",
                    .tool_calls = {{"1", "f", R"({"b": 1.0, "a": [null]})"},
                                   {"", "g", ""},
                                   {"", "h", "{oops"}}}},
      .variables_json = R"({"enable_thinking": false})",
      .add_generation_prompt = false};
  EXPECT_EQ(Render("{{ messages | tojson }}", chat),
            R"([{"role": "assistant", "content": "", "tool_calls": [)"
            R"({"id": "1", "type": "function", "function": )"
            R"({"name": "f", "arguments": {"b": 1.0, "a": [null]}}}, )"
            R"({"type": "function", "function": )"
            R"({"name": "g", "arguments": {}}}, )"
            R"({"type": "function", "function": )"
            R"({"name": "h", "arguments": "{oops"}}]}])");
  EXPECT_EQ(
      Render("{{ [tools, enable_thinking, add_generation_prompt] }}", chat),
      "[None, False, False]");
}

TEST_F(ChatTemplateTest, NamesBadInput) {
  EXPECT_THAT(Encode("", {}), FailsWith(kInvalid, "empty"));
  EXPECT_THAT(Encode("{{ raise_exception('No system role') }}", {}),
              FailsWith(kInvalid, "chat template: line 1: No system role"));
  EXPECT_THAT(Encode("a", {.messages = {{"user", "a"}, {"user", "a\xff"}}}),
              FailsWith(kInvalid, "messages[1]: content is not valid UTF-8"));
  EXPECT_THAT(Encode("a", {.tools_json = "{}"}), FailsWith(kInvalid, "array"));
  EXPECT_THAT(Encode("a", {.tools_json = "["}),
              FailsWith(kInvalid, "tools: invalid JSON"));
  EXPECT_THAT(Encode("a", {.tools_json = std::string(100000, '[') +
                                         std::string(100000, ']')}),
              FailsWith(kInvalid, "nesting levels"));
  EXPECT_THAT(
      Encode("a", {.variables_json = R"({"eos_token": "x"})"}),
      FailsWith(kInvalid, "cannot set the template variable eos_token"));
}

}  // namespace
}  // namespace psa::model
