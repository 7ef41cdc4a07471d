#include "scheduler/text/attention_spans.h"

#include <algorithm>
#include <utility>

#include "absl/strings/str_join.h"
#include "base/prefix_hash.h"
#include "base/text/utf8.h"
#include "scheduler/limits.h"

namespace psa::scheduler {
namespace {

// UTF-8 never has this byte, so no block is found across two messages.
constexpr absl::string_view kSeparator = "\xff";
// A block is looked for this far past the last one that was found. Between them
// lies what the template drops or the tokenizer normalises.
constexpr size_t kSearchBytes = 64 << 10;

// A place in the joined messages, which only moves forward.
struct Cursor {
  void MoveTo(absl::string_view all, size_t to) {
    absl::string_view passed = all.substr(byte, to - byte);
    if (const size_t last = passed.rfind(kSeparator); last != passed.npos) {
      message += std::ranges::count(passed, kSeparator[0]);
      character = 0;
      passed.remove_prefix(last + 1);
    }
    character += CountCharacters(passed);
    byte = to;
  }

  size_t byte = 0;
  uint32_t message = 0;
  uint32_t character = 0;
};

// Empty if the block has a control token.
std::string TextOf(const model::Tokenizer& tokenizer,
                   std::span<const int32_t> block) {
  std::string text;
  for (const int32_t token : block) {
    if (tokenizer.IsControl(token)) return "";
    text += std::string(tokenizer.Piece(token));
  }
  return text;
}

}  // namespace

AttentionSpans::AttentionSpans(const model::Tokenizer& tokenizer,
                               std::span<const int32_t> prompt,
                               std::span<const absl::string_view> messages) {
  const std::string joined = absl::StrJoin(messages, kSeparator);
  const absl::string_view all = joined;
  Cursor cursor;
  size_t searched = 0;
  for (uint32_t block = 0; block < prompt.size() / kPrefixTokens; ++block) {
    const std::string text =
        TextOf(tokenizer,
               prompt.subspan(size_t{block} * kPrefixTokens, kPrefixTokens));
    const size_t found = all.substr(searched, kSearchBytes).find(text);
    if (text.empty() || found == all.npos) continue;
    // A character that two blocks share goes to the later one.
    cursor.MoveTo(all, CharacterStart(all, searched + found));
    searched += found + text.size();
    const size_t end = CharacterStart(all, searched);
    if (block == 0) continue;
    spans_.push_back({block, cursor.message, cursor.character,
                      joined.substr(cursor.byte, end - cursor.byte)});
  }
}

void AttentionSpans::Add(const v1::StepAttention& attention) {
  for (const v1::BlockWeight& read : attention.heaviest_blocks()) {
    const auto span =
        std::ranges::lower_bound(spans_, read.block(), {}, &Span::block);
    // Written so that a NaN does not count.
    if (span != spans_.end() && span->block == read.block() &&
        read.weight() > 0)
      span->weight += read.weight();
  }
}

void AttentionSpans::Write(v1::Summary& summary) const {
  std::vector<const Span*> read;
  double total = 0;
  for (const Span& span : spans_) {
    if (span.weight > 0) read.push_back(&span);
    total += span.weight;
  }
  std::ranges::sort(read, {}, [](const Span* span) {
    return std::pair(-span->weight, span->block);
  });
  read.resize(std::min(read.size(), kMaxAttentionSpans));
  v1::AttentionSpans& all = *summary.mutable_attention_spans();
  for (const Span* span : read) {
    v1::AttentionSpan& out = *all.add_spans();
    out.set_message(span->message);
    out.set_start(span->start);
    out.set_end(span->start + CountCharacters(span->text));
    out.set_text(span->text);
    out.set_weight(span->weight / total);
  }
}

}  // namespace psa::scheduler
