import { fileError, parsing } from './file-errors.js';
import { InputFile } from './input-file.js';

const MAX_TEXT_BYTES = 2 ** 28;

function detectEncoding(bytes: Uint8Array): string {
  if (bytes[0] === 0xff && bytes[1] === 0xfe) return 'utf-16le';
  if (bytes[0] === 0xfe && bytes[1] === 0xff) return 'utf-16be';
  // Without a byte-order mark, only UTF-16 puts zero bytes in text.
  const firstZero = bytes.indexOf(0);
  if (firstZero < 0) return 'utf-8';
  return firstZero % 2 === 1 ? 'utf-16le' : 'utf-16be';
}

/** Reads UTF-8 or UTF-16, drops a byte-order mark, and ends every line with `\n`. */
export function readText(path: string): string {
  const file = new InputFile(path);
  if (file.size > MAX_TEXT_BYTES) throw fileError(path, `too large for a text file (over ${MAX_TEXT_BYTES} bytes)`);
  const bytes = file.read(0, file.size);
  const notText = (): Error => fileError(path, 'not UTF-8 or UTF-16 text; save it as UTF-8');
  let text: string;
  try {
    text = new TextDecoder(detectEncoding(bytes), { fatal: true }).decode(bytes);
  } catch {
    throw notText();
  }
  if (text.includes('\0')) throw notText();
  return text.replace(/\r\n?/g, '\n');
}

/** Python writes Infinity and NaN into JSON, and published scheduler configs hold them. */
function parsePythonJson(text: string): unknown {
  const marker = '\0number:';
  const quoted = text.replace(/"[^"\\]*(?:\\.[^"\\]*)*"?|-?Infinity|NaN/g, (token) =>
    token.startsWith('"') ? token : JSON.stringify(marker + token),
  );
  return JSON.parse(quoted, (_, value: unknown) =>
    typeof value === 'string' && value.startsWith(marker) ? Number(value.slice(marker.length)) : value,
  );
}

export function readJson(path: string): unknown {
  const text = readText(path);
  if (text.trim() === '') throw fileError(path, 'it is empty, but should hold JSON');
  return parsing(path, 'JSON file', () => {
    try {
      return JSON.parse(text);
    } catch {
      return parsePythonJson(text);
    }
  });
}

export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && Object.getPrototypeOf(value) === Object.prototype;
}
