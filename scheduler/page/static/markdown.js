// @ts-check
// Turns a reply's Markdown into elements.

const { marked, DOMPurify } = /** @type {any} */ (window);

// With these rules off, HTML in a reply is text like any other. An image becomes a link.
marked.use({ breaks: true, tokenizer: { html: () => undefined, tag: () => undefined } });
marked.use({
  walkTokens(/** @type {{type: string}} */ token) {
    if (token.type === "image") {
      const { text, href } = /** @type {any} */ (token);
      Object.assign(token, { type: "link", tokens: [{ type: "text", text: text || href }] });
    }
  },
});

const ALLOWED = {
  ALLOWED_TAGS: (
    "a blockquote br code del em h1 h2 h3 h4 h5 h6 hr li ol p pre strong " +
    "table tbody td th thead tr ul"
  ).split(" "),
  ALLOWED_ATTR: ["href", "start", "align"],
  ALLOW_DATA_ATTR: false,
  RETURN_DOM_FRAGMENT: true,
};

/** @type {(text: string) => DocumentFragment} */
export function renderMarkdown(text) {
  const fragment = DOMPurify.sanitize(marked.parse(text), ALLOWED);
  for (const link of fragment.querySelectorAll("a")) {
    if (!/^(https?|mailto):/i.test(link.getAttribute("href") ?? "")) link.removeAttribute("href");
    Object.assign(link, { target: "_blank", rel: "noopener noreferrer" });
  }
  return fragment;
}
