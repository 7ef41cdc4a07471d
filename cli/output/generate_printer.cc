#include "cli/output/generate_printer.h"

#include <unistd.h>

#include <cstdio>
#include <string>
#include <utility>
#include <vector>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_format.h"
#include "absl/strings/str_join.h"
#include "base/log.h"
#include "cli/output/console.h"

namespace psa::cli {
namespace {

constexpr char kClearLine[] = "\r\x1b[K";

// A document can make a model repeat anything, terminal commands included.
std::string ForTerminal(absl::string_view text) {
  std::string safe;
  for (const char& byte : text) {
    if (byte == '\n' || byte == '\t') {
      safe += byte;
    } else {
      safe += Printable({&byte, 1});
    }
  }
  return safe;
}

std::string Dim(const std::string& text, bool on_terminal) {
  return on_terminal ? "\x1b[2m" + text + "\x1b[0m" : text;
}

std::string Count(uint32_t tokens) {
  return absl::StrCat(tokens, tokens == 1 ? " token" : " tokens");
}

std::string Rate(uint32_t tokens, double milliseconds) {
  if (tokens == 0 || milliseconds <= 0) return "";
  return absl::StrFormat(" at %.1f tokens/s", tokens * 1000.0 / milliseconds);
}

std::string WhatSparsityDid(const v1::AttentionUsage& attention) {
  std::vector<std::string> savings;
  // A server may be too old to report it.
  if (attention.prefill_fraction() > 0 && attention.prefill_fraction() < 1) {
    savings.push_back(
        absl::StrFormat("prefill skipped %.0f%% of its attention",
                        100 * (1 - attention.prefill_fraction())));
  }
  if (attention.estimated_mass() > 0 && attention.estimated_mass() < 1) {
    savings.push_back(absl::StrFormat(
        "decode read %.0f%% of a 16-bit KV cache for about %.0f%% of the "
        "attention weight",
        100 * attention.kv_read_fraction(), 100 * attention.estimated_mass()));
  }
  return savings.empty() ? "none, as the context is short or attention is dense"
                         : absl::StrJoin(savings, "; ");
}

}  // namespace

ReplyPrinter::ReplyPrinter(bool show_text)
    : show_text_(show_text),
      output_is_terminal_(isatty(STDOUT_FILENO) == 1),
      errors_is_terminal_(isatty(STDERR_FILENO) == 1) {}

bool ReplyPrinter::Show(const v1::GenerateStreamResponse& event) {
  if (event.has_progress()) ShowProgress(event.progress());
  if (!event.has_delta()) return true;
  ClearProgress();
  if (!show_text_) return true;
  if (const std::string& thought = event.delta().reasoning();
      !thought.empty()) {
    Tell(Dim(ForTerminal(thought), errors_is_terminal_));
    thoughts_open_ = true;
  }
  const std::string& text = event.delta().text();
  if (text.empty()) return true;
  EndThoughts();
  line_open_ = text.back() != '\n';
  return Print(output_is_terminal_ ? ForTerminal(text) : text).ok();
}

void ReplyPrinter::Finish() {
  ClearProgress();
  EndThoughts();
  if (std::exchange(line_open_, false)) Print("\n").IgnoreError();
}

void ReplyPrinter::ShowSpeeds(const v1::Summary& summary) const {
  const v1::Usage& usage = summary.usage();
  const uint32_t cached = usage.prompt_tokens_details().cached_tokens();
  const std::string line = absl::StrFormat(
      "prompt: %s%s%s; reply: %s%s%s; KV cache read: %.0f%%\nsparsity: %s",
      cached > 0 ? absl::StrCat(Count(cached), " cached, and ") : "",
      Count(usage.prompt_tokens() - cached),
      Rate(usage.prompt_tokens() - cached, summary.timings().prefill_ms()),
      Count(usage.completion_tokens()),
      Rate(usage.completion_tokens() - 1, summary.timings().decode_ms()),
      summary.finish_reason() == v1::FINISH_REASON_LENGTH ? ", cut short" : "",
      100 * usage.attention().kv_read_fraction(),
      WhatSparsityDid(usage.attention()));
  Tell(Dim(line, errors_is_terminal_) + "\n");
}

void ReplyPrinter::ShowProgress(const v1::PrefillProgress& progress) {
  if (!errors_is_terminal_) return;
  const int done = static_cast<int>(progress.done_tokens());
  const int total = static_cast<int>(progress.prompt_tokens());
  std::string line =
      absl::StrFormat("reading the prompt: %d of %d tokens", done, total);
  const auto now = std::chrono::steady_clock::now();
  if (!first_progress_time_) {
    first_progress_time_ = now;
    first_progress_tokens_ = done;
  } else {
    const std::chrono::duration<double> time = now - *first_progress_time_;
    absl::StrAppendFormat(&line, ", %.0f tokens/s",
                          (done - first_progress_tokens_) / time.count());
  }
  Tell(kClearLine + line);
  progress_shown_ = true;
}

void ReplyPrinter::ClearProgress() {
  if (std::exchange(progress_shown_, false)) Tell(kClearLine);
}

void ReplyPrinter::EndThoughts() {
  if (std::exchange(thoughts_open_, false)) Tell("\n\n");
}

}  // namespace psa::cli
