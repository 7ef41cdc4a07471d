// @ts-check
// Shows the document, shaded by the attention that a reply gave it.

import { button, byId, element, formatShare } from "./dom.js";

/** @typedef {import("./chat.js").Span} Span */

const LISTED_PASSAGES = 3;

/**
 * The spans in the text's order, with their offsets in UTF-16 units. The server counts characters.
 * @param {string} text
 * @param {Span[]} spans
 * @returns {Span[]}
 */
function inUtf16(text, spans) {
  let characters = 0;
  let units = 0;
  const advance = (/** @type {number} */ to) => {
    for (; characters < to && units < text.length; ++characters)
      units += (text.codePointAt(units) ?? 0) > 0xffff ? 2 : 1;
    return units;
  };
  return [...spans]
    .sort((a, b) => a.start - b.start)
    .map((span) => ({ ...span, start: advance(span.start), end: advance(span.end) }))
    .filter((span) => span.start < span.end);
}

/** @type {(mark: HTMLElement) => void} */
function scrollTo(mark) {
  const view = byId("document-text");
  view.scrollTop += mark.getBoundingClientRect().top - view.getBoundingClientRect().top;
  view.scrollTop -= view.clientHeight / 3;
}

/**
 * @param {{name: string, text: string}|null} shown
 * @param {Span[]} spans
 */
export function showDocument(shown, spans) {
  byId("document-pane").hidden = byId("switch-pane").hidden = !shown;
  byId("document-name").textContent = shown?.name ?? "";
  const text = shown?.text ?? "";
  const parts = inUtf16(text, spans);
  const heaviest = Math.max(...parts.map((span) => span.weight));
  const view = byId("document-text");
  view.replaceChildren();
  let end = 0;
  const marks = parts.map((span) => {
    const mark = element("mark", {}, text.slice(span.start, span.end));
    mark.style.setProperty("--weight", span.weight / heaviest);
    view.append(text.slice(end, span.start), mark);
    end = span.end;
    return { mark, weight: span.weight };
  });
  view.append(text.slice(end));

  const listed = marks.sort((a, b) => b.weight - a.weight).slice(0, LISTED_PASSAGES);
  byId("hint").hidden = listed.length === 0;
  byId("passages").replaceChildren(
    ...listed.map(({ mark, weight }) =>
      element("li", {}, button(`${formatShare(weight)} · ${mark.textContent}`, () => scrollTo(mark))),
    ),
  );
  if (listed.length > 0) scrollTo(listed[0].mark);
}
