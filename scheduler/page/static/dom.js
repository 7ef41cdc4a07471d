// @ts-check
// Helpers that make elements. A string among the children always becomes text.

/** @type {(id: string) => any} */
export const byId = (id) => document.getElementById(id);

/**
 * @param {string} tag
 * @param {object} properties
 * @param {...(Node|string)} children
 * @returns {any}
 */
export function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** @type {(label: string, onclick: () => void) => HTMLButtonElement} */
export const button = (label, onclick) => element("button", { type: "button", onclick }, label);

/** @type {(count: number) => string} */
export const formatCount = (count) => count.toLocaleString("en");

/** @type {(share: number) => string} */
export const formatShare = (share) => `${Math.round(100 * share)}%`;
