// @ts-check
// Calls the server. Paths are relative, so that a proxy may serve the page below a prefix.

import { byId } from "./dom.js";

/** @typedef {{role: string, content: string}} Message */

const KEY_ITEM = "psa-api-key";

/**
 * Keeps the key that the user enters, for as long as the tab lives.
 * @returns {Promise<void>}
 */
function askForKey() {
  const dialog = byId("key-dialog");
  byId("key-reason").textContent = sessionStorage.getItem(KEY_ITEM)
    ? "The server refused that key."
    : "This server needs its API key.";
  byId("key").value = "";
  dialog.showModal();
  return new Promise((resolve, reject) => {
    dialog.oncancel = () => reject(new Error("The server needs its API key."));
    byId("key-form").onsubmit = (/** @type {Event} */ event) => {
      event.preventDefault();
      sessionStorage.setItem(KEY_ITEM, byId("key").value);
      dialog.close();
      resolve();
    };
  });
}

/**
 * Sends a GET, or with a body a POST. A refusal is thrown, in the server's words.
 * @param {string} path
 * @param {object} [body]
 * @param {AbortSignal} [signal]
 * @returns {Promise<Response>}
 */
async function call(path, body, signal) {
  for (;;) {
    const headers = new Headers({ "Content-Type": "application/json" });
    const key = sessionStorage.getItem(KEY_ITEM);
    if (key) headers.set("Authorization", `Bearer ${key}`);
    const request = { method: body ? "POST" : "GET", body: JSON.stringify(body), headers, signal };
    const response = await fetch(path, request).catch((error) => {
      throw signal?.aborted ? error : new Error("The server cannot be reached.");
    });
    if (response.ok) return response;
    if (response.status !== 401) {
      const refusal = await response.json().catch(() => null);
      throw new Error(refusal?.error?.message ?? `The server answered ${response.status}.`);
    }
    await askForKey();
  }
}

/** @returns {Promise<any>} */
export const getProps = async () => (await call("props")).json();

/** @type {(chat: object, signal: AbortSignal) => Promise<number>} */
export const countTokens = async (chat, signal) =>
  (await (await call("tokenize", chat, signal)).json()).count;

/**
 * Yields the chunks of a chat completion, and before them `{progress: [done, total]}`.
 * @param {object} request
 * @param {AbortSignal} signal
 * @returns {AsyncGenerator<any>}
 */
export async function* streamChat(request, signal) {
  const body = { ...request, stream: true, stream_options: { include_usage: true } };
  const response = await call("v1/chat/completions", body, signal);
  const reader = response.body?.pipeThrough(new TextDecoderStream()).getReader();
  for (let unread = ""; ; ) {
    const part = await reader?.read().catch(() => signal.throwIfAborted());
    if (!part || part.done) throw new Error("The connection to the server was lost.");
    const events = (unread + part.value).split("\n\n");
    unread = events.pop() ?? "";
    for (const event of events) {
      if (event === "data: [DONE]") return;
      const progress = event.match(/^: prefill (\d+)\/(\d+)$/);
      if (progress) yield { progress: [Number(progress[1]), Number(progress[2])] };
      if (!event.startsWith("data: ")) continue;
      const chunk = JSON.parse(event.slice("data: ".length));
      if (chunk.error) throw new Error(chunk.error.message);
      yield chunk;
    }
  }
}
