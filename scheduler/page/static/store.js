// @ts-check
// Keeps chats in the browser. IndexedDB has room for long documents, which localStorage lacks.

/** @typedef {import("./chat.js").Chat} Chat */

const TABLE = "chats";

/** @type {Promise<IDBDatabase>} */
const database = new Promise((resolve, reject) => {
  const request = indexedDB.open("psa", 1);
  request.onupgradeneeded = () =>
    request.result.createObjectStore(TABLE, { keyPath: "id" }).createIndex("list", ["id", "title"]);
  request.onsuccess = () => resolve(request.result);
  request.onerror = () => reject(request.error);
});

/**
 * Resolves to the request's result, once its transaction is committed.
 * @param {IDBTransactionMode} mode
 * @param {(table: IDBObjectStore) => IDBRequest} start
 * @returns {Promise<any>}
 */
async function transact(mode, start) {
  const transaction = (await database).transaction(TABLE, mode);
  const request = start(transaction.objectStore(TABLE));
  return new Promise((resolve, reject) => {
    transaction.oncomplete = () => resolve(request.result);
    transaction.onabort = () => reject(transaction.error);
  });
}

/** @type {(chat: Chat) => Promise<void>} */
export const saveChat = (chat) => transact("readwrite", (table) => table.put(chat));

/** @type {(id: number) => Promise<Chat|undefined>} */
export const loadChat = (id) => transact("readonly", (table) => table.get(id));

/** @type {(id: number) => Promise<void>} */
export const deleteChat = (id) => transact("readwrite", (table) => table.delete(id));

/**
 * The id and the title of each chat, the newest first. It loads no document.
 * @returns {Promise<[number, string][]>}
 */
export async function listChats() {
  /** @type {[number, string][]} */
  const chats = [];
  await transact("readonly", (table) => {
    const request = table.index("list").openKeyCursor(null, "prev");
    request.onsuccess = () => {
      if (request.result) chats.push(/** @type {any} */ (request.result.key));
      request.result?.continue();
    };
    return request;
  });
  return chats;
}
