import crc32 from 'crc-32';
import { parsing } from '../file-errors.js';
import { InputFile } from '../input-file.js';
import { isRecord } from '../text.js';
import { withPngChunk } from './png-chunks.js';
import { parametersChunk, parametersText } from './png-parameters.js';

const SIGNATURE = '\x89PNG\r\n\x1a\n';

/** The chunk's type and keyword, then zeros: no compression, no language, no translated keyword. */
const CHUNK_START = 'iTXtdiffquant\0\0\0\0\0';

/** Records them twice: whole, and as the text that other tools read. */
export function withPngSettings(png: Buffer, settings: object): Buffer {
  const text = parametersText(settings);
  return withPngChunk(
    text === undefined ? png : withPngChunk(png, parametersChunk(text)),
    Buffer.from(CHUNK_START + JSON.stringify(settings)),
  );
}

/** The settings that made a picture, or undefined if it records none. */
export function readPngSettings(path: string): Record<string, unknown> | undefined {
  return parsing(path, 'PNG image', () => {
    const file = new InputFile(path);
    if (!file.startsWith(SIGNATURE)) throw new Error('its signature is missing');
    for (let rest = file.read(SIGNATURE.length, file.size - SIGNATURE.length); ; ) {
      if (rest.length < 12 || rest.length < 12 + rest.readUInt32BE()) throw new Error('it is truncated');
      const end = 8 + rest.readUInt32BE();
      const body = rest.subarray(4, end);
      if (body.toString('latin1', 0, 4) === 'IEND') return undefined;
      if (body.toString('latin1', 0, CHUNK_START.length) === CHUNK_START) {
        if (crc32.buf(body) !== rest.readInt32BE(end)) throw new Error('its settings fail their checksum');
        const settings: unknown = JSON.parse(body.toString('utf8', CHUNK_START.length));
        if (!isRecord(settings)) throw new Error('its settings are not a JSON object');
        return settings;
      }
      rest = rest.subarray(end + 4);
    }
  });
}
