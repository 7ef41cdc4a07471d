#ifndef PSA_SCHEDULER_JSON_API_BLOCK_WRITER_H_
#define PSA_SCHEDULER_JSON_API_BLOCK_WRITER_H_

#include <optional>
#include <string>
#include <vector>

#include "base/text/json.h"
#include "scheduler/json_api/reply_writer.h"

namespace psa::scheduler {

struct BlockStyle {
  bool stream = false;
  bool parallel_tool_calls = true;
};

// For the APIs whose answer is one list of thoughts, texts and calls, and whose
// streams open, fill and close each of those in turn.
class BlockWriter : public ReplyWriter {
 public:
  std::string Add(int choice, v1::GenerateStreamResponse event) final;
  std::string Fail(const absl::Status& error) final;
  bool done() const final { return summary_.has_value(); }

 protected:
  struct Block {
    enum class Kind { kReasoning, kText, kToolCall };

    Kind kind;
    // So far. A call's is its arguments.
    std::string text;
    // Of a call.
    std::string id;
    std::string name;
  };

  explicit BlockWriter(const BlockStyle& style) : style_(style) {}

  // These tell of a stream, and may Send. OnStart comes first; its count is 0
  // if not yet known. The next three are about the last block.
  virtual void OnStart(int prompt_tokens) = 0;
  virtual void OnOpen() = 0;
  virtual void OnText(const std::string& text) = 0;
  virtual void OnClose() = 0;
  virtual void OnKeepAlive() = 0;
  virtual void OnEnd() = 0;
  virtual void OnError(const absl::Status& error) = 0;

  // `fields` is an object, and gains the `type`.
  void Send(const std::string& type, const Json& fields);

  const std::vector<Block>& blocks() const { return blocks_; }
  int last_index() const { return static_cast<int>(blocks_.size()) - 1; }
  // Once it is done.
  const v1::Summary& summary() const { return *summary_; }
  // Those up to the last that added to the thoughts.
  int reasoning_tokens() const { return reasoning_tokens_; }

 private:
  void Start(int prompt_tokens);
  void Take(const v1::Delta& delta);
  void Take(const v1::ToolCallPart& part);
  void Extend(Block::Kind kind, const std::string& text);
  void Open(Block block);
  void Close();

  const BlockStyle style_;
  std::vector<Block> blocks_;
  std::optional<v1::Summary> summary_;
  std::string unsent_;
  bool started_ = false;
  // Whether the last block has begun and not yet ended.
  bool open_ = false;
  int calls_ = 0;
  int tokens_ = 0;
  int reasoning_tokens_ = 0;
};

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_JSON_API_BLOCK_WRITER_H_
