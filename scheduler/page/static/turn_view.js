// @ts-check
// Shows one question and its reply.

import { button, element, formatCount, formatShare } from "./dom.js";
import { renderMarkdown } from "./markdown.js";

/** @typedef {import("./chat.js").Turn} Turn */

/**
 * What the reply cost, and what sparsity saved.
 * @param {Turn} turn
 * @returns {string[]}
 */
function describe({ ending, usage, timings }) {
  if (!usage) return ending === "stopped" ? ["Stopped"] : [];
  const { completion_tokens: written, prompt_tokens: read, attention } = usage;
  const rate = (1000 * (written - 1)) / timings.decode_ms;
  const notes = [
    `${formatCount(written)} tokens` + (rate > 0 ? ` at ${rate.toFixed(1)} a second` : ""),
    `${formatCount(usage.prompt_tokens_details.cached_tokens)} of ${formatCount(read)} ` +
      "prompt tokens were cached",
  ];
  if (ending === "length") notes.unshift("Cut short");
  if (attention.prefill_fraction < 1)
    notes.push(`prefill skipped ${formatShare(1 - attention.prefill_fraction)} of its attention`);
  if (attention.estimated_mass < 1)
    notes.push(`decode read ${formatShare(attention.kv_read_fraction)} of a 16-bit KV cache`);
  return notes;
}

export class TurnView {
  #question = element("div", { className: "question" });
  #thoughtText = element("div", {});
  #thoughts = element(
    "details",
    { className: "thoughts" },
    element("summary", {}, "Thoughts"),
    this.#thoughtText,
  );
  #answer = element("div", { className: "answer" });
  #details = element("p", { className: "details" });
  #actions = element("div", { className: "row" });
  #look;

  /**
   * @param {Turn} turn
   * @param {boolean} dropped
   * @param {{ask: (question: string) => void, look: () => void}} on
   */
  constructor(turn, dropped, on) {
    this.turn = turn;
    this.dropped = dropped;
    this.#question.textContent = turn.question;
    this.#look = button("Where it looked", on.look);
    this.#actions.append(
      button("Edit", () => this.#edit(on.ask)),
      button("Retry", () => on.ask(turn.question)),
      this.#look,
    );
    /** @type {HTMLElement} */
    this.root = element(
      "article",
      { className: dropped ? "turn dropped" : "turn" },
      ...[this.#question, this.#thoughts, this.#answer, this.#details, this.#actions],
    );
    this.update();
  }

  // The elements stay, so that thoughts which are unfolded remain so while a reply streams.
  update() {
    const { turn } = this;
    this.#thoughts.hidden = !turn.thoughts;
    this.#thoughtText.textContent = turn.thoughts.trim();
    this.#answer.replaceChildren(renderMarkdown(turn.answer));
    const notes = describe(turn);
    if (this.dropped) notes.unshift("The context is full, so the model no longer sees this turn");
    this.#details.textContent = notes.join(" · ");
    this.#actions.hidden = !turn.ending;
    this.#look.hidden = turn.spans.length === 0;
  }

  /** @param {(question: string) => void} ask */
  #edit(ask) {
    const input = element("textarea", { value: this.turn.question, ariaLabel: "Edited message" });
    const cancel = () => {
      editor.replaceWith(this.#question);
      this.#actions.firstChild.focus();
    };
    const send = () => input.value.trim() && ask(input.value.trim());
    const buttons = [button("Send again", send), button("Cancel", cancel)];
    const editor = element("div", {}, input, element("div", { className: "row" }, ...buttons));
    input.onkeydown = (/** @type {KeyboardEvent} */ event) => {
      if (event.key === "Escape") cancel();
      if (sendsMessage(event)) send();
    };
    this.#question.replaceWith(editor);
    input.focus();
  }
}

/**
 * Whether a key sends the message, and if so it types nothing. Enter does, unless it comes with
 * Shift, ends a composition, or is a touch keyboard's only way to a new line.
 * @param {KeyboardEvent} event
 * @returns {boolean}
 */
export function sendsMessage(event) {
  const sends =
    event.key === "Enter" &&
    !event.shiftKey &&
    !event.isComposing &&
    !matchMedia("(pointer: coarse)").matches;
  if (sends) event.preventDefault();
  return sends;
}
