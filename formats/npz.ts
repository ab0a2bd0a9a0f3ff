import { createWriteStream } from 'node:fs';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { ZipFile } from 'yazl';
import { stageFile } from './atomic-write.js';
import { explainSystemError, parsing } from './file-errors.js';
import { InputFile } from './input-file.js';
import {
  encodeNpyHeader,
  MAX_NPY_HEADER_BYTES,
  type NpyHeader,
  normalizeNpyData,
  parseNpyHeader,
  UnsupportedArrayError,
} from './npy.js';
import { byteLength, checkedBytes, type Dtype, type StoredTensor } from './weights/stored-tensor.js';
import { readZip, type ZipEntry } from './zip.js';

export interface NpzArray extends StoredTensor {
  readonly header: NpyHeader;
  /** The whole .npy file, for streaming. */
  readonly entry: ZipEntry;
}

/** An array whose data comes in pieces, so that it need not fit in memory. */
export interface StreamedArray {
  readonly dtype: Dtype;
  readonly shape: readonly number[];
  readonly chunks: AsyncIterable<Uint8Array>;
}

const FORMAT = '.npz file';

/** A fixed date makes equal arrays give equal files. */
const ENTRY_DATE = new Date(1980, 0, 1);

function openArray(path: string, entry: ZipEntry): NpzArray {
  const header = parseNpyHeader(entry.head(MAX_NPY_HEADER_BYTES), entry.size);
  const readData = (): Uint8Array => new Uint8Array(entry.readVerified().subarray(header.dataOffset));
  const bytes = (): Uint8Array => parsing(path, FORMAT, () => normalizeNpyData(header, readData()));
  return { dtype: header.dtype, shape: header.shape, bytes, header, entry };
}

/** The numeric arrays of an archive, unread. Arrays of strings or pickled objects are left out. */
export function readNpz(path: string): Map<string, NpzArray> {
  return parsing(path, FORMAT, () => {
    const arrays = new Map<string, NpzArray>();
    for (const [name, entry] of readZip(new InputFile(path))) {
      if (!name.endsWith('.npy')) continue;
      try {
        arrays.set(name.slice(0, -'.npy'.length), openArray(path, entry));
      } catch (error) {
        if (!(error instanceof UnsupportedArrayError)) throw error;
      }
    }
    return arrays;
  });
}

async function* npyChunks(header: Buffer, array: StoredTensor | StreamedArray): AsyncGenerator<Uint8Array> {
  yield header;
  if ('chunks' in array) yield* array.chunks;
  else yield checkedBytes(array);
}

/** Atomic and uncompressed, like `numpy.savez`, with zip64 past 4 GB. */
export async function writeNpz(path: string, arrays: ReadonlyMap<string, StoredTensor | StreamedArray>): Promise<void> {
  const staged = stageFile(path);
  const zip = new ZipFile();
  const archive = zip.outputStream as Readable;
  const fail = (error: Error): void => void archive.destroy(error);
  zip.on('error', fail);
  try {
    for (const [name, array] of arrays) {
      const header = encodeNpyHeader(array);
      const options = {
        compress: false,
        size: header.length + byteLength(array),
        mtime: ENTRY_DATE,
        forceDosTimestamp: true,
      };
      const contents = Readable.from(npyChunks(header, array), { objectMode: false }).on('error', fail);
      zip.addReadStream(contents, `${name}.npy`, options);
    }
    zip.end();
    const output = createWriteStream(staged.tempPath, { flags: 'wx' });
    // A failed pipeline can settle before the file is even open, and it would then appear after the clean-up.
    const closed = new Promise<void>((resolve) => output.on('close', resolve));
    await pipeline(archive, output).finally(() => closed);
    staged.commit();
  } catch (error) {
    staged.discard();
    throw explainSystemError(path, 'write', error);
  }
}
