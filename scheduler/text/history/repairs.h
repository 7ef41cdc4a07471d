// Rewrites of a chat's messages, each for one thing that some chat templates
// refuse or leave out. None loses text. What a rewrite does to a message does
// not depend on later turns, so a chat's prompts still share their prefix.

#ifndef PSA_SCHEDULER_TEXT_HISTORY_REPAIRS_H_
#define PSA_SCHEDULER_TEXT_HISTORY_REPAIRS_H_

#include <vector>

#include "model/chat_template.h"

namespace psa::scheduler {

using History = std::vector<model::ChatMessage>;

// Arguments that are no JSON object become the one member of an object.
void WrapBrokenArguments(History& history);

// Calls become the assistant's text, in the tagged JSON that ChatParser reads.
void WriteCallsAsText(History& history);
// Results become the user's text.
void WriteResultsAsText(History& history);
// The same, for only the results that follow no call.
void WriteOrphanResultsAsText(History& history);
// A result without a name gets one. Templates prefer its call's, if it has one.
void NameResults(History& history);

// Calls that the chat went on from without any result get a note as one.
void AnswerOpenCalls(History& history);
// Each call gets a message of its own, which its result follows.
void SplitParallelCalls(History& history);
// Text beside calls gets a message of its own before them, with any thoughts.
void SplitTextFromCalls(History& history);
// A message that has calls, text and thoughts gets the thoughts as text.
void JoinThoughtsWithText(History& history);

// A system message that is not the first message joins the one before it. After
// the assistant's, it becomes the user's instead.
void FoldLaterSystemMessages(History& history);
// The system message begins the user's first message.
void FoldSystemIntoUser(History& history);

// Removes the assistant's messages that have no text and no calls.
void DropEmptyReplies(History& history);
// A user's message that follows a result joins that result.
void FoldUserIntoResult(History& history);
// Adds a user's message if the first after the system's is none.
void BeginWithUser(History& history);
// The same, but only if the chat has no message of the user at all.
void AddMissingUser(History& history);
// Joins the user's messages that are in a row, and the assistant's.
void MergeRepeatedRoles(History& history);

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_TEXT_HISTORY_REPAIRS_H_
