// @ts-check
// Reads the text files that `psa chat --file` reads, but for UTF-32.

// A request may have 16 MiB, and JSON adds to the text.
const MOST_MIB = 12;

/** @type {(bytes: Uint8Array) => string} */
function decode(bytes) {
  if (bytes[0] === 0xff && bytes[1] === 0xfe) return new TextDecoder("utf-16le").decode(bytes);
  if (bytes[0] === 0xfe && bytes[1] === 0xff) return new TextDecoder("utf-16be").decode(bytes);
  try {
    return new TextDecoder("utf-8", { fatal: true }).decode(bytes);
  } catch {
    return new TextDecoder("windows-1252").decode(bytes);
  }
}

/**
 * Resolves to the text, with Unix line ends. It is in NFC, to which some tokenizers bring any text.
 * @param {File} file
 * @returns {Promise<string>}
 */
export async function readTextFile(file) {
  if (file.size > MOST_MIB * 2 ** 20) throw new Error(`${file.name} has over ${MOST_MIB} MiB.`);
  const text = decode(new Uint8Array(await file.arrayBuffer()));
  if (text.includes("\0") || text.startsWith("%PDF-"))
    throw new Error(`${file.name} is not plain text. Save it as UTF-8 text first.`);
  if (!text.trim()) throw new Error(`${file.name} is empty.`);
  return text.replace(/\r\n?/g, "\n").normalize();
}
