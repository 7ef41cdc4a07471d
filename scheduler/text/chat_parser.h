#ifndef PSA_SCHEDULER_TEXT_CHAT_PARSER_H_
#define PSA_SCHEDULER_TEXT_CHAT_PARSER_H_

#include <span>
#include <string>
#include <vector>

#include "absl/strings/string_view.h"
#include "psa/v1/generation.pb.h"
#include "scheduler/text/thought_tags.h"
#include "scheduler/text/tools/call_stream.h"
#include "scheduler/text/tools/tool_format.h"

namespace psa::scheduler {

// What a reply may hold besides plain text.
struct ReplyFormat {
  enum class Thinking {
    kNever,
    // If the reply opens with the tag.
    kOptional,
    // The prompt ended with it.
    kBegun,
  };
  Thinking thinking = Thinking::kNever;
  ThoughtTags tags = kThoughtFormats[0].tags;
  // The tools on offer. Without any, nothing is taken for a call.
  std::vector<Tool> tools;
  const ToolFormat* calls = &kJsonToolFormat;
  // Whether a grammar holds calls to their format's spelling.
  bool constrained = false;
  // Whether the prompt describes tools that the reply must not call.
  bool forbids_calls = false;

  // Whether `piece` is a tag that the parser must see, even where the
  // vocabulary makes it a control token.
  bool IsTag(absl::string_view piece) const;
};

// Splits a stream of text into thoughts, content and tool calls. Calls are in
// the template's format, or are a whole reply of JSON that names tools on offer
// (Llama 3). What looks like a call and is none stays content. The outcome does
// not depend on how the text is split.
class ChatParser {
 public:
  explicit ChatParser(ReplyFormat format);

  const ReplyFormat& format() const { return format_; }

  // These three append to the text, reasoning and tool calls of `delta`.
  void Add(absl::string_view text, v1::Delta& delta);
  // Takes only what comes before the answer. Returns the rest, for Add.
  std::string AddThoughts(absl::string_view text, v1::Delta& delta);
  void Finish(v1::Delta& delta);

  bool called_tools() const { return calls_.called_tools(); }

 private:
  enum class State {
    kOpening,
    kThinking,
    kHeader,
    kAnswerStart,
    kContent,
    kTaggedCall,
    kBareCalls,
  };

  // A tag that ends a run of text.
  struct Marker {
    enum class Kind { kCall, kCallEnd, kThought, kThoughtEnd };
    Kind kind;
    std::string tag;
  };

  void AddCallMarkers(std::vector<Marker>& markers) const;

  // Each consumes what it can of `held_`, and returns whether to go on.
  bool Step(v1::Delta& delta);
  bool ReadOpening();
  bool ReadThinking(v1::Delta& delta);
  bool ReadHeader();
  bool ReadAnswerStart(v1::Delta& delta);
  bool ReadContent(v1::Delta& delta);
  bool ReadTaggedCall(v1::Delta& delta);

  // Moves text to `out` up to a marker or what may become one, less the white
  // space before that. Returns the marker if it is next, and else null.
  const Marker* ReleaseUntil(std::span<const Marker> markers, std::string& out);
  // Removes that marker, and the white space before it.
  void Skip(const Marker& marker);

  // Scans the first `length` bytes, as the state's kind of calls.
  bool Scan(size_t length, bool ended, ScannedCalls& found) const;
  // Streams what is held of calls that have not ended.
  void StreamCalls(v1::Delta& delta);
  // Consumes `length` bytes, as calls if they are that and else as content.
  void EndCalls(size_t length, v1::Delta& delta);
  // Ends the calls that the reply has left open.
  void FinishCalls(v1::Delta& delta);
  // Takes `call_in_thoughts_` as calls if it is only those.
  void FinishCallInThoughts(v1::Delta& delta);
  bool Enter(State state);

  ReplyFormat format_;
  std::vector<Marker> thought_markers_, content_markers_;
  State state_;
  std::string held_;
  // The thoughts from a call's tag on. They are a call if no answer follows.
  std::string call_in_thoughts_;
  bool answer_begun_ = false;
  // Whether white space that comes next only pads a tag.
  bool after_tag_ = false;
  // Whether an earlier message had content, from which the next is set apart.
  bool after_message_ = false;
  CallStream calls_;
  // How much was held at the last scan.
  size_t scanned_ = 0;
  // How much is held up to the last closing tag that was tried.
  size_t closed_ = 0;
  // How many more closing tags may be taken for part of an argument. Each costs
  // a scan.
  int tags_left_in_arguments_ = 256;
};

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_TEXT_CHAT_PARSER_H_
