// @ts-check
// Joins the page's controls to the chat. At most one request runs at a time.

import { countTokens, getProps, streamChat } from "./api.js";
import { fitToContext, messagesOf, newChat, newTurn, titleOf } from "./chat.js";
import { showDocument } from "./document_view.js";
import { byId, element, formatCount } from "./dom.js";
import { endProgress, showProgress, startProgress } from "./progress.js";
import { deleteChat, listChats, loadChat, saveChat } from "./store.js";
import { readTextFile } from "./text_file.js";
import { sendsMessage, TurnView } from "./turn_view.js";

/** @typedef {import("./chat.js").Turn} Turn */

// The API's own defaults suit no small model.
const TAME_SAMPLING = { temperature: 0.7, min_p: 0.05 };

let chat = newChat();
/** @type {any} */
let props = null;
/** @type {TurnView[]} */
let views = [];
let stopper = new AbortController();
let running = Promise.resolve();

/** @param {string} text */
function notify(text) {
  byId("notice").textContent = text;
  byId("notice").hidden = !text;
}

/**
 * Stops the task that runs, and runs this one once that has ended.
 * @param {(signal: AbortSignal) => Promise<void>} task
 */
function run(task) {
  stopper.abort();
  const { signal } = (stopper = new AbortController());
  running = running.then(async () => {
    notify("");
    try {
      await task(signal);
    } catch (error) {
      if (!signal.aborted) notify(/** @type {Error} */ (error).message);
    }
    if (document.activeElement === byId("stop")) byId("question").focus();
    byId("stop").hidden = true;
    endProgress();
  });
}

/** @returns {Promise<number>} The context, in tokens. */
async function connect() {
  props ??= await getProps();
  const context = props.default_generation_settings.n_ctx;
  byId("model").textContent = `${props.model_alias} · ${formatCount(context)} tokens of context`;
  byId("think-option").hidden = !props.chat_template.includes("enable_thinking");
  return context;
}

/** @type {(messages: import("./api.js").Message[]) => object} */
const requestFor = (messages) => ({
  messages,
  ...(props.has_default_sampling ? {} : TAME_SAMPLING),
  ...(byId("think-option").hidden
    ? {}
    : { chat_template_kwargs: { enable_thinking: byId("think").checked } }),
});

/** @param {boolean} showsDocument */
function choosePane(showsDocument) {
  document.body.classList.toggle("shows-document", showsDocument);
  byId("switch-pane").textContent = showsDocument ? "Chat" : "Document";
}

function showTurns() {
  views = chat.turns.map(
    (turn, index) =>
      new TurnView(turn, index < chat.dropped, {
        ask: (question) => run((signal) => ask(question, index, signal)),
        look: () => {
          choosePane(true);
          showDocument(chat.document, turn.spans);
          byId("passages").querySelector("button")?.focus();
        },
      }),
  );
  byId("turns").replaceChildren(...views.map((view) => view.root));
  byId("turns").scrollTop = byId("turns").scrollHeight;
}

function showChat() {
  showTurns();
  choosePane(false);
  showDocument(chat.document, chat.turns.at(-1)?.spans ?? []);
}

async function showChatList() {
  /** @type {Awaited<ReturnType<typeof listChats>>} */
  const chats = await listChats().catch(() => []);
  if (!chats.some(([id]) => id === chat.id)) chats.unshift([chat.id, titleOf(chat)]);
  byId("chats").replaceChildren(...chats.map(([id, title]) => element("option", { value: id }, title)));
  byId("chats").value = chat.id;
}

async function save() {
  chat.title = titleOf(chat);
  await saveChat(chat).catch((error) => notify(`The browser did not store the chat: ${error}`));
  await showChatList();
}

/** @param {import("./chat.js").Chat} opened */
async function open(opened) {
  chat = opened;
  showChat();
  await showChatList();
}

/** @type {(turn: Turn, chunk: any) => void} */
function addChunk(turn, chunk) {
  if (chunk.usage) Object.assign(turn, { usage: chunk.usage, timings: chunk.timings });
  const [choice] = chunk.choices;
  if (!choice) return;
  turn.answer += choice.delta.content ?? "";
  turn.thoughts += choice.delta.reasoning_content ?? choice.delta.reasoning ?? "";
  if (choice.finish_reason) turn.ending = choice.finish_reason;
  if (choice.attention_spans) {
    const length = [...(chat.document?.text ?? "")].length;
    turn.spans = /** @type {any[]} */ (choice.attention_spans)
      .filter((span) => span.message === 0 && span.start < length)
      .map(({ message, start, end, weight }) => ({ message, start, end, weight }));
  }
}

/** @type {(turn: Turn, signal: AbortSignal) => Promise<void>} */
async function streamReply(turn, signal) {
  const request = { ...requestFor(messagesOf(chat)), attention_spans: chat.document !== null };
  const list = byId("turns");
  let frame = 0;
  for await (const chunk of streamChat(request, signal)) {
    if (chunk.progress) {
      showProgress(chunk.progress[0], chunk.progress[1]);
      continue;
    }
    addChunk(turn, chunk);
    if (turn.answer || turn.thoughts) endProgress();
    if (frame !== 0) continue;
    frame = requestAnimationFrame(() => {
      frame = 0;
      // A reader who has scrolled up is left there.
      const follows = list.scrollHeight - list.scrollTop - list.clientHeight < 40;
      views.at(-1)?.update();
      if (follows) list.scrollTop = list.scrollHeight;
    });
  }
}

/**
 * Replaces the turns from `index` on by a new one. They come back if it gets no text.
 * @param {string} question
 * @param {number} index
 * @param {AbortSignal} signal
 */
async function ask(question, index, signal) {
  const before = { turns: chat.turns, dropped: chat.dropped };
  const turn = newTurn(question);
  chat.turns = [...chat.turns.slice(0, index), turn];
  if (chat.dropped > index) chat.dropped = 0;
  showTurns();
  byId("question").focus();
  byId("stop").hidden = false;
  startProgress("Waiting for the server");
  try {
    const context = await connect();
    await fitToContext(chat, context, (messages) => countTokens(requestFor(messages), signal));
    if (chat.dropped !== before.dropped) showTurns();
    await streamReply(turn, signal);
  } finally {
    if (turn.answer || turn.thoughts || turn.ending) {
      turn.ending ??= "stopped";
      views.at(-1)?.update();
      showDocument(chat.document, turn.spans);
      byId("announcer").textContent = turn.answer;
      await save();
    } else {
      Object.assign(chat, before);
      showTurns();
      if (before.turns[index]?.question !== question) byId("question").value ||= question;
    }
  }
}

/** @param {{name: string, text: string}|null} chosen */
async function setDocument(chosen) {
  chat.document = chosen;
  chat.dropped = 0;
  for (const turn of chat.turns) turn.spans = [];
  showChat();
  await save();
}

/**
 * Has the server read the file at once, so that the first question finds it cached.
 * @param {File} file
 * @param {AbortSignal} signal
 */
async function attach(file, signal) {
  const text = await readTextFile(file);
  const context = await connect();
  const request = requestFor([{ role: "user", content: text }]);
  const tokens = await countTokens(request, signal);
  if (tokens >= context) {
    const size = `${file.name} has ${formatCount(tokens)} tokens`;
    throw new Error(`${size}, but the context holds ${formatCount(context)}.`);
  }
  // Earlier answers were about the old document.
  if (chat.document && chat.turns.length > 0) chat = newChat();
  await setDocument({ name: file.name, text });
  byId("question").focus();
  byId("stop").hidden = false;
  startProgress(`Reading ${formatCount(tokens)} tokens`);
  for await (const chunk of streamChat({ ...request, max_tokens: 1 }, signal)) {
    if (chunk.progress) showProgress(chunk.progress[0], chunk.progress[1]);
  }
  byId("announcer").textContent = `${file.name} has been read.`;
}

byId("composer").onsubmit = (/** @type {Event} */ event) => {
  event.preventDefault();
  const question = byId("question").value.trim();
  if (!question) return;
  byId("question").value = "";
  run((signal) => ask(question, chat.turns.length, signal));
};
byId("question").onkeydown = (/** @type {KeyboardEvent} */ event) => {
  if (sendsMessage(event)) byId("composer").requestSubmit();
  if (event.key === "Escape") stopper.abort();
};
byId("stop").onclick = () => stopper.abort();
byId("attach").onclick = () => byId("file").click();
byId("file").onchange = () => {
  const [file] = byId("file").files;
  byId("file").value = "";
  if (file) run((signal) => attach(file, signal));
};
byId("detach").onclick = () => run(() => setDocument(null));
byId("switch-pane").onclick = () => choosePane(!document.body.matches(".shows-document"));
byId("new-chat").onclick = () => {
  run(() => open(newChat()));
  byId("question").focus();
};
byId("chats").onchange = () => {
  const id = Number(byId("chats").value);
  run(async () => open((await loadChat(id)) ?? newChat()));
};
byId("delete-chat").onclick = () => {
  if (!confirm(`Delete "${titleOf(chat)}"?`)) return;
  run(async () => {
    await deleteChat(chat.id);
    await open(newChat());
  });
};

document.ondragover = (event) => {
  if (!event.dataTransfer?.types.includes("Files")) return;
  event.preventDefault();
  document.body.classList.add("dropping");
};
document.ondragleave = () => document.body.classList.remove("dropping");
document.ondrop = (event) => {
  document.body.classList.remove("dropping");
  const files = [...(event.dataTransfer?.files ?? [])];
  if (files.length === 0) return;
  event.preventDefault();
  if (files.length > 1) return notify("Drop one file at a time.");
  run((signal) => attach(files[0], signal));
};

run(async () => {
  const [newest] = await listChats().catch(() => []);
  await open((newest && (await loadChat(newest[0]))) ?? chat);
  await connect();
  byId("question").focus();
});
