#include "bench/eval/encoded_case.h"

#include <algorithm>
#include <span>

#include "absl/strings/str_cat.h"
#include "base/status_macros.h"
#include "base/text/utf8.h"

namespace psa::bench {
namespace {

using Tokens = std::vector<int32_t>;

constexpr model::EncodeOptions kFragment = {.add_bos = false,
                                            .parse_control = false};
constexpr model::EncodeOptions kWholeText = {.add_bos = true,
                                             .parse_control = false};

// The part of `text` that `keep` of its `tokens` cover.
std::string Cut(const std::string& text, std::span<const int32_t> tokens,
                size_t keep, bool cut_middle,
                const model::Tokenizer& tokenizer) {
  if (keep >= tokens.size()) return text;
  const size_t tail = cut_middle ? keep / 2 : 0;
  const size_t head_bytes = tokenizer.Decode(tokens.first(keep - tail)).size();
  const size_t tail_bytes =
      std::min(tokenizer.Decode(tokens.last(tail)).size(), text.size());
  return text.substr(0, CharacterStart(text, head_bytes)) +
         text.substr(CharacterStart(text, text.size() - tail_bytes));
}

// Puts the needle before the sentence that lies at its depth.
void HideNeedle(const Case& item, std::string& document) {
  const size_t stop = document.rfind(
      ". ", static_cast<size_t>(item.needle_depth * document.size()));
  document.insert(stop == std::string::npos ? 0 : stop + 2, item.needle);
}

absl::StatusOr<Tokens> EncodePrompt(const Task& task, const Case& item,
                                    std::string document,
                                    const model::Tokenizer& tokenizer,
                                    const model::ChatTemplate* chat_template) {
  HideNeedle(item, document);
  const std::string text = absl::StrCat(task.opening, document, task.bridge,
                                        item.questions.front(), task.closing);
  if (!task.chat) return tokenizer.Encode(text, kWholeText);
  return EncodeQuestion(text, "", tokenizer, chat_template);
}

absl::StatusOr<EncodedCase> EncodeCase(
    const Task& task, const Case& item, const CaseLimits& limits,
    const model::Tokenizer& tokenizer,
    const model::ChatTemplate* chat_template) {
  EncodedCase encoded{.source = item.source, .answers = item.answers};
  PSA_ASSIGN_OR_RETURN(const Tokens document,
                       tokenizer.Encode(item.document, kFragment));
  // Tokens merge across a cut, so the length is only known by trying.
  for (int keep = std::min<size_t>(document.size(), limits.prompt_tokens);;) {
    PSA_ASSIGN_OR_RETURN(encoded.prompt,
                         EncodePrompt(task, item,
                                      Cut(item.document, document, keep,
                                          task.cut_middle, tokenizer),
                                      tokenizer, chat_template));
    const int excess = std::ssize(encoded.prompt) - limits.prompt_tokens;
    if (excess <= 0) break;
    keep -= excess;
    if (keep <= 0) {
      return absl::InvalidArgumentError(absl::StrCat(
          "a context of ", limits.prompt_tokens,
          " tokens leaves no room for the document beside its question"));
    }
  }
  PSA_ASSIGN_OR_RETURN(encoded.continuation,
                       tokenizer.Encode(item.continuation, kFragment));
  if (std::ssize(encoded.continuation) > limits.continuation_tokens) {
    encoded.continuation.resize(limits.continuation_tokens);
  }
  return encoded;
}

absl::StatusOr<std::vector<EncodedCase>> MakeWindows(
    const Case& item, const CaseLimits& limits,
    const model::Tokenizer& tokenizer) {
  PSA_ASSIGN_OR_RETURN(const Tokens text,
                       tokenizer.Encode(item.document, kFragment));
  PSA_ASSIGN_OR_RETURN(const Tokens bos, tokenizer.Encode("", kWholeText));
  if (text.size() < 4) {
    return absl::InvalidArgumentError(
        absl::StrCat(item.source, " has only ", text.size(), " tokens"));
  }
  // A short text is one window, of which at most half is the continuation.
  const size_t continuation =
      std::min<size_t>(limits.continuation_tokens, text.size() / 2);
  const size_t prompt =
      std::min(limits.prompt_tokens - bos.size(), text.size() - continuation);
  std::vector<EncodedCase> cases;
  for (std::span<const int32_t> rest = text;
       rest.size() >= prompt + continuation && std::ssize(cases) < limits.cases;
       rest = rest.subspan(prompt + continuation)) {
    const auto split = rest.begin() + prompt;
    EncodedCase& encoded = cases.emplace_back(EncodedCase{
        .source = absl::StrCat(item.source, ", window ", cases.size() + 1),
        .prompt = bos,
        .continuation = {split, split + continuation}});
    encoded.prompt.insert(encoded.prompt.end(), rest.begin(), split);
  }
  return cases;
}

}  // namespace

absl::StatusOr<Tokens> EncodeQuestion(
    const std::string& text, const std::string& reply_start,
    const model::Tokenizer& tokenizer,
    const model::ChatTemplate* chat_template) {
  if (chat_template == nullptr)
    return tokenizer.Encode(text + "\nAnswer:\n" + reply_start, kWholeText);
  model::Chat chat = {.messages = {{.role = "user", .content = text}},
                      .variables_json = R"({"enable_thinking": false})"};
  if (!reply_start.empty()) {
    chat.messages.push_back({.role = "assistant", .content = reply_start});
    chat.add_generation_prompt = false;
    chat.continue_final_message = true;
  }
  return chat_template->Encode(chat);
}

absl::StatusOr<std::vector<EncodedCase>> EncodeCases(
    const Dataset& dataset, const CaseLimits& limits,
    const model::Tokenizer& tokenizer,
    const model::ChatTemplate* chat_template) {
  if (dataset.task == &TextTask()) {
    return MakeWindows(dataset.cases.front(), limits, tokenizer);
  }
  std::vector<EncodedCase> cases;
  for (const Case& item : dataset.cases) {
    if (std::ssize(cases) == limits.cases) break;
    absl::StatusOr<EncodedCase> encoded =
        EncodeCase(*dataset.task, item, limits, tokenizer, chat_template);
    if (!encoded.ok()) {
      return absl::Status(
          encoded.status().code(),
          absl::StrCat(item.source, ": ", encoded.status().message()));
    }
    cases.push_back(*std::move(encoded));
  }
  return cases;
}

}  // namespace psa::bench
