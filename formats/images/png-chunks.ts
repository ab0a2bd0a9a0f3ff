import crc32 from 'crc-32';

/** The signature and the IHDR chunk, which must come first. */
const HEADER_BYTES = 33;

/** Adds a chunk ahead of the pixels. `body` is its four-letter type, then its data. */
export function withPngChunk(png: Buffer, body: Buffer): Buffer {
  const chunk = Buffer.alloc(body.length + 8);
  chunk.writeUInt32BE(body.length - 4);
  chunk.set(body, 4);
  chunk.writeInt32BE(crc32.buf(body), body.length + 4);
  return Buffer.concat([png.subarray(0, HEADER_BYTES), chunk, png.subarray(HEADER_BYTES)]);
}
