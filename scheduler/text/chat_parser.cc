#include "scheduler/text/chat_parser.h"

#include <algorithm>
#include <utility>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/strip.h"
#include "scheduler/text/stop_matcher.h"

namespace psa::scheduler {
namespace {

// Where the first header in `text` has its last tag, and that tag. The tag is
// empty if no header ends there.
std::pair<size_t, absl::string_view> FindHeaderEnd(
    const MessageHeaders& headers, absl::string_view text) {
  std::pair<size_t, absl::string_view> first = {absl::string_view::npos, ""};
  for (const absl::string_view end : headers.ends) {
    if (!end.empty()) first = std::min(first, {text.find(end), end});
  }
  return first;
}

}  // namespace

bool ReplyFormat::IsTag(absl::string_view piece) const {
  if (thinking != Thinking::kNever) {
    for (const absl::string_view tag : {tags.open, tags.close}) {
      if (absl::StrContains(tag, piece)) return true;
    }
    if (std::ranges::count(tags.headers.starts, piece) > 0 ||
        std::ranges::count(tags.headers.ends, piece) > 0)
      return true;
  }
  return !tools.empty() && (piece == calls->open || piece == calls->close ||
                            std::ranges::count(calls->inner_tags, piece) > 0);
}

ChatParser::ChatParser(ReplyFormat format) : format_(std::move(format)) {
  using enum ReplyFormat::Thinking;
  using enum Marker::Kind;
  const ThoughtTags& tags = format_.tags;
  after_tag_ = format_.thinking == kBegun;
  state_ = format_.thinking == kBegun   ? State::kThinking
           : format_.thinking == kNever ? State::kAnswerStart
           : tags.has_headers()         ? State::kHeader
                                        : State::kOpening;
  thought_markers_ = {{kThoughtEnd, std::string(tags.close)}};
  AddCallMarkers(content_markers_);
  // Under a grammar the model makes none of the slips that follow. Messages
  // still end there, in a format that allows several after the thoughts.
  if (format_.constrained) {
    if (tags.has_headers() && tags.headers.of_call.empty())
      content_markers_.push_back({kThoughtEnd, std::string(tags.close)});
    return;
  }
  AddCallMarkers(thought_markers_);
  if (!content_markers_.empty() && !format_.calls->close.empty())
    content_markers_.push_back({kCallEnd, std::string(format_.calls->close)});
  if (format_.thinking == kNever) return;
  if (tags.anywhere)
    content_markers_.push_back({kThought, std::string(tags.open)});
  if (tags.anywhere || tags.has_headers())
    content_markers_.push_back({kThoughtEnd, std::string(tags.close)});
}

void ChatParser::AddCallMarkers(std::vector<Marker>& markers) const {
  const ToolFormat& calls = *format_.calls;
  if (format_.tools.empty() || calls.open.empty()) return;
  markers.push_back({Marker::Kind::kCall, std::string(calls.open)});
  if (format_.constrained || calls.before_untagged_name.empty()) return;
  for (const Tool& tool : format_.tools) {
    markers.push_back({Marker::Kind::kCall,
                       absl::StrCat(calls.before_untagged_name, tool.name,
                                    calls.after_untagged_name)});
  }
}

void ChatParser::Add(absl::string_view text, v1::Delta& delta) {
  held_.append(text.data(), text.size());
  while (Step(delta)) {
  }
  if (state_ == State::kTaggedCall || state_ == State::kBareCalls)
    StreamCalls(delta);
}

std::string ChatParser::AddThoughts(absl::string_view text, v1::Delta& delta) {
  if (answer_begun_) return std::string(text);
  held_.append(text.data(), text.size());
  const auto before_answer = [this] { return state_ < State::kAnswerStart; };
  while (before_answer() && Step(delta)) {
  }
  if (after_tag_) absl::StripLeadingAsciiWhitespace(&held_);
  if (before_answer() || held_.empty()) return "";
  answer_begun_ = true;
  delta.mutable_reasoning()->append(std::exchange(call_in_thoughts_, ""));
  return std::exchange(held_, "");
}

void ChatParser::Finish(v1::Delta& delta) {
  FinishCalls(delta);
  if (state_ == State::kThinking) {
    (call_in_thoughts_.empty() ? *delta.mutable_reasoning() : call_in_thoughts_)
        .append(std::exchange(held_, ""));
  }
  // The reply was cut off in a header.
  if (state_ == State::kHeader && absl::StrContains(held_, "<|")) held_.clear();
  delta.mutable_text()->append(std::exchange(held_, ""));
  if (!call_in_thoughts_.empty()) FinishCallInThoughts(delta);
}

void ChatParser::FinishCalls(v1::Delta& delta) {
  if (state_ == State::kTaggedCall && closed_ > 0) {
    if (ScannedCalls found; !Scan(held_.size(), /*ended=*/true, found)) {
      // The closing tags were in no argument: the call was malformed.
      tags_left_in_arguments_ = 0;
      closed_ = 0;
      while (Step(delta)) {
      }
    }
  }
  if (state_ == State::kTaggedCall || state_ == State::kBareCalls)
    EndCalls(held_.size(), delta);
}

void ChatParser::FinishCallInThoughts(v1::Delta& delta) {
  ChatParser parser({.tools = format_.tools, .calls = format_.calls});
  v1::Delta read;
  parser.Add(call_in_thoughts_, read);
  parser.Finish(read);
  if (!read.text().empty() || called_tools()) {
    delta.mutable_reasoning()->append(call_in_thoughts_);
    return;
  }
  delta.MergeFrom(read);
  calls_ = std::move(parser.calls_);
}

bool ChatParser::Step(v1::Delta& delta) {
  if (after_tag_) absl::StripLeadingAsciiWhitespace(&held_);
  if (held_.empty()) return false;
  after_tag_ = false;
  switch (state_) {
    case State::kOpening:
      return ReadOpening();
    case State::kThinking:
      return ReadThinking(delta);
    case State::kHeader:
      return ReadHeader();
    case State::kAnswerStart:
      return ReadAnswerStart(delta);
    case State::kContent:
      return ReadContent(delta);
    case State::kTaggedCall:
      return ReadTaggedCall(delta);
    case State::kBareCalls:
      // Only the end of the reply tells calls from an answer in JSON.
      break;
  }
  return false;
}

bool ChatParser::ReadOpening() {
  absl::string_view text = absl::StripLeadingAsciiWhitespace(held_);
  if (absl::ConsumePrefix(&text, format_.tags.open)) {
    held_ = std::string(text);
    after_tag_ = true;
    return Enter(State::kThinking);
  }
  return !absl::StartsWith(format_.tags.open, text) &&
         Enter(State::kAnswerStart);
}

bool ChatParser::ReadThinking(v1::Delta& delta) {
  const bool in_call = !call_in_thoughts_.empty();
  const Marker* const marker =
      in_call ? ReleaseUntil(std::span(thought_markers_).first(1),
                             call_in_thoughts_)
              : ReleaseUntil(thought_markers_, *delta.mutable_reasoning());
  if (marker == nullptr) return false;
  if (marker->kind == Marker::Kind::kCall) {
    call_in_thoughts_ = held_.substr(0, held_.find(marker->tag)) + marker->tag;
    held_.erase(0, call_in_thoughts_.size());
    return true;
  }
  Skip(*marker);
  after_tag_ = true;
  return Enter(format_.tags.has_headers() ? State::kHeader
                                          : State::kAnswerStart);
}

bool ChatParser::ReadHeader() {
  const absl::string_view text = absl::StripLeadingAsciiWhitespace(held_);
  const MessageHeaders& headers = format_.tags.headers;
  if (std::ranges::none_of(headers.starts, [&](absl::string_view start) {
        return !start.empty() &&
               absl::StartsWith(text, start.substr(0, text.size()));
      }))
    return Enter(State::kContent);
  const auto [at, end] = FindHeaderEnd(headers, held_);
  if (end.empty()) return false;
  const std::string header = held_.substr(0, at + end.size());
  if (!format_.tools.empty()) {
    if (end == format_.calls->open) held_.erase(0, at);
    if (end == format_.calls->open ||
        (!headers.of_call.empty() &&
         absl::StrContains(header, headers.of_call)))
      return Enter(State::kTaggedCall);
  }
  held_.erase(0, header.size());
  after_tag_ = absl::StrContains(header, headers.of_thoughts);
  if (after_tag_) return Enter(State::kThinking);
  if (after_message_) held_.insert(0, "\n");
  return Enter(State::kContent);
}

bool ChatParser::ReadAnswerStart(v1::Delta& delta) {
  delta.mutable_reasoning()->append(std::exchange(call_in_thoughts_, ""));
  if (format_.tools.empty()) return Enter(State::kContent);
  const absl::string_view text = absl::StripLeadingAsciiWhitespace(held_);
  if (text.empty()) return false;
  const bool may_be_bare = !format_.constrained || format_.calls->spelling.bare;
  return Enter(may_be_bare && text.front() == '{' ? State::kBareCalls
                                                  : State::kContent);
}

bool ChatParser::ReadContent(v1::Delta& delta) {
  using enum Marker::Kind;
  std::string& text = *delta.mutable_text();
  if (content_markers_.empty()) {
    text += std::exchange(held_, "");
    return false;
  }
  const Marker* const marker = ReleaseUntil(content_markers_, text);
  if (marker == nullptr) return false;
  if (marker->kind == kCall) return Enter(State::kTaggedCall);
  // The white space before the tag is the text's own. So is a call's closing
  // tag, unless it doubles the last.
  text.append(held_, 0, held_.find(marker->tag));
  if (marker->kind == kCallEnd && !called_tools()) text += marker->tag;
  Skip(*marker);
  if (marker->kind == kCallEnd) {
    after_tag_ = called_tools();
    return true;
  }
  after_tag_ = after_message_ = true;
  return Enter(marker->kind == kThought     ? State::kThinking
               : format_.tags.has_headers() ? State::kHeader
                                            : State::kContent);
}

bool ChatParser::ReadTaggedCall(v1::Delta& delta) {
  const absl::string_view text = held_;
  const absl::string_view close = format_.calls->close;
  if (close.empty()) return false;
  for (size_t at = 0;
       (at = text.find(close, closed_)) != absl::string_view::npos;) {
    closed_ = at + close.size();
    // If no whole call ends here, the tag may be in an argument.
    if (ScannedCalls found;
        (format_.constrained || tags_left_in_arguments_ > 0) &&
        !Scan(closed_, /*ended=*/true, found)) {
      --tags_left_in_arguments_;
      continue;
    }
    EndCalls(closed_, delta);
    // The calls' tag may end their message too.
    return Enter(close == format_.tags.close ? State::kHeader
                                             : State::kContent);
  }
  return false;
}

const ChatParser::Marker* ChatParser::ReleaseUntil(
    std::span<const Marker> markers, std::string& out) {
  const absl::string_view text = held_;
  const Marker* next = nullptr;
  size_t end = text.size();
  for (const Marker& marker : markers) {
    size_t at = text.find(marker.tag);
    const bool whole = at != absl::string_view::npos;
    if (!whole) at = text.size() - PartialMatchLength(text, marker.tag);
    if (at > end || (at == end && !whole)) continue;
    end = at;
    next = whole ? &marker : nullptr;
  }
  end = absl::StripTrailingAsciiWhitespace(text.substr(0, end)).size();
  out.append(held_, 0, end);
  held_.erase(0, end);
  return next;
}

void ChatParser::Skip(const Marker& marker) {
  held_.erase(0, held_.find(marker.tag) + marker.tag.size());
}

bool ChatParser::Scan(size_t length, bool ended, ScannedCalls& found) const {
  CallSource source = {absl::string_view(held_).substr(0, length),
                       format_.tools, ended, format_.constrained};
  if (state_ == State::kTaggedCall) {
    const ToolFormat& calls = *format_.calls;
    source.text = absl::StripPrefix(
        absl::StripLeadingAsciiWhitespace(source.text), calls.open);
    // Models often end their turn without the closing tag.
    if (ended) source.text = absl::StripSuffix(source.text, calls.close);
    return calls.scan(source, found);
  }
  const bool whole = kJsonToolFormat.scan(source, found);
  const auto offered = [&](const ScannedCalls::Call& call) {
    return std::ranges::count(format_.tools, call.name, &Tool::name) > 0;
  };
  if (std::ranges::all_of(found.calls, offered)) return whole;
  found.calls.clear();
  return false;
}

void ChatParser::StreamCalls(v1::Delta& delta) {
  // Each scan starts over, so a long call gets fewer, to keep the work linear.
  constexpr size_t kGrowthDivisor = 128;
  if (held_.size() <= scanned_ + scanned_ / kGrowthDivisor) return;
  scanned_ = held_.size();
  ScannedCalls found;
  Scan(held_.size(), /*ended=*/false, found);
  calls_.Update(found, delta);
}

void ChatParser::EndCalls(size_t length, v1::Delta& delta) {
  ScannedCalls found;
  const bool whole = Scan(length, /*ended=*/true, found);
  after_tag_ = calls_.End(found, whole, delta);
  if (!after_tag_) {
    absl::string_view text = absl::string_view(held_).substr(0, length);
    // A header is no part of the content.
    if (const auto [at, end] = FindHeaderEnd(format_.tags.headers, text);
        !end.empty())
      text =
          absl::StripSuffix(text.substr(at + end.size()), format_.tags.close);
    absl::StrAppend(delta.mutable_text(), text);
  }
  held_.erase(0, length);
  scanned_ = closed_ = 0;
}

bool ChatParser::Enter(State state) {
  state_ = state;
  return true;
}

}  // namespace psa::scheduler
