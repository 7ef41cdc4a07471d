// @ts-check
// A chat as it is stored, and the messages that it makes.

/**
 * @typedef {{message: number, start: number, end: number, weight: number}} Span
 *
 * @typedef {object} Turn
 * @property {string} question
 * @property {string} answer
 * @property {string} thoughts
 * @property {Span[]} spans Those that lie in the document.
 * @property {string} [ending] The finish reason, or "stopped".
 * @property {any} [usage]
 * @property {any} [timings]
 *
 * @typedef {object} Chat
 * @property {number} id The time at which it began.
 * @property {string} title
 * @property {{name: string, text: string}|null} document
 * @property {Turn[]} turns
 * @property {number} dropped How many of the oldest turns the model no longer sees.
 */

const LONG_REPLY_TOKENS = 1024;

/** @type {() => Chat} */
export const newChat = () => ({ id: Date.now(), title: "", document: null, turns: [], dropped: 0 });

/** @type {(question: string) => Turn} */
export const newTurn = (question) => ({ question, answer: "", thoughts: "", spans: [] });

/** @type {(chat: Chat) => string} */
export const titleOf = (chat) =>
  (chat.document?.name ?? chat.turns[0]?.question ?? "New chat").slice(0, 60);

/**
 * The messages that ask the last turn's question. The document opens the first one, so it stays
 * in the prefix cache whichever turns are dropped.
 * @param {Chat} chat
 * @returns {import("./api.js").Message[]}
 */
export function messagesOf(chat) {
  const messages = chat.turns.slice(chat.dropped).flatMap((turn) => [
    { role: "user", content: turn.question },
    { role: "assistant", content: turn.answer },
  ]);
  if (chat.document) messages[0].content = `${chat.document.text}\n\n${messages[0].content}`;
  return messages.slice(0, -1);
}

/**
 * Drops the oldest turns until a reply has room in `context` tokens.
 * @param {Chat} chat
 * @param {number} context
 * @param {(messages: import("./api.js").Message[]) => Promise<number>} count
 */
export async function fitToContext(chat, context, count) {
  const room = Math.min(LONG_REPLY_TOKENS, context / 8);
  // The turns that stay must be prefilled again, so it drops enough to last.
  for (let wanted = room; chat.dropped < chat.turns.length - 1; wanted = 2 * room) {
    if ((await count(messagesOf(chat))) + wanted <= context) return;
    ++chat.dropped;
  }
}
