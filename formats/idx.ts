import { pipeline } from 'node:stream';
import { constants, createGunzip, gunzipSync } from 'node:zlib';
import { ChunkReader } from './chunk-reader.js';
import { explainParseError, parsing } from './file-errors.js';
import { InputFile } from './input-file.js';
import { elementCount, type StoredTensor, storedBytes } from './weights/stored-tensor.js';
import { MAX_DEFLATE_RATIO } from './zip.js';

/** An IDX file of unsigned bytes, as the MNIST family stores images and labels. */
export interface IdxFile {
  shape: number[];
  dataOffset: number;
  /** The whole file, header included, after decompression. */
  chunks(): AsyncIterable<Uint8Array>;
}

export const GZIP_MAGIC = '\x1f\x8b';
export const IDX_MAGIC = '\0\0\x08';

const FORMAT = 'IDX file';
const HEAD_BYTES = 4096;

export function openIdx(path: string): IdxFile {
  return parsing(path, FORMAT, () => {
    const file = new InputFile(path);
    const gzipped = file.startsWith(GZIP_MAGIC);
    const start = file.read(0, Math.min(file.size, HEAD_BYTES));
    const head = gzipped ? gunzipSync(start, { finishFlush: constants.Z_SYNC_FLUSH }) : start;
    if (head.toString('latin1', 0, 3) !== IDX_MAGIC) throw new Error('it does not start as an array of unsigned bytes');
    const dataOffset = 4 + 4 * head[3];
    if (!(dataOffset <= head.length)) throw new Error('it is truncated');
    const shape = Array.from({ length: head[3] }, (_, axis) => head.readUInt32BE(4 + 4 * axis));
    const needed = dataOffset + elementCount(shape);
    if (gzipped ? needed > file.size * MAX_DEFLATE_RATIO : needed !== file.size) {
      throw new Error(`shape [${shape}] needs ${needed} bytes, but it has ${file.size}`);
    }
    // A failure destroys the last stream, and so reaches whoever reads it.
    return {
      shape,
      dataOffset,
      chunks: () => (gzipped ? pipeline(file.stream(), createGunzip(), () => {}) : file.stream()),
    };
  });
}

/** Reads a whole IDX file, such as a list of labels. */
export async function readIdx(path: string): Promise<StoredTensor> {
  const { shape, dataOffset, chunks } = openIdx(path);
  const reader = new ChunkReader(chunks());
  try {
    await reader.read(dataOffset);
    const values = await reader.read(elementCount(shape));
    await reader.expectEnd();
    return storedBytes(values, shape);
  } catch (error) {
    throw explainParseError(path, FORMAT, error);
  } finally {
    await reader.close();
  }
}
