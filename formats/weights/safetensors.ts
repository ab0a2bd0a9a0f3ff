import { writeFileAtomic } from '../atomic-write.js';
import { parsing } from '../file-errors.js';
import { InputFile } from '../input-file.js';
import { checkNesting, isRecord } from '../text.js';
import {
  byteLength,
  checkedBytes,
  DTYPE_BITS,
  type Dtype,
  isShape,
  MAX_TENSORS,
  type StoredTensor,
} from './stored-tensor.js';

export interface SafetensorsFile {
  tensors: Map<string, StoredTensor>;
  metadata: Record<string, string>;
}

interface Entry {
  name: string;
  dtype: Dtype;
  shape: number[];
  begin: number;
  end: number;
}

/** Room for some 100,000 tensors, yet parsed in well under a second. */
const MAX_HEADER_BYTES = 2 ** 24;
const METADATA_KEY = '__metadata__';

function isSafetensorsDtype(name: unknown): name is Dtype {
  return typeof name === 'string' && Object.hasOwn(DTYPE_BITS, name) && DTYPE_BITS[name as Dtype] >= 8;
}

function parseEntry(name: string, description: unknown): Entry {
  if (!isRecord(description)) throw new Error(`the entry of tensor "${name}" is not an object`);
  const { dtype, shape, data_offsets: offsets } = description;
  if (!isSafetensorsDtype(dtype)) throw new Error(`tensor "${name}" has the unsupported type ${JSON.stringify(dtype)}`);
  if (!isShape(shape)) throw new Error(`tensor "${name}" has an invalid shape`);
  if (!isShape(offsets) || offsets.length !== 2) throw new Error(`tensor "${name}" has invalid offsets`);
  const [begin, end] = offsets;
  const length = byteLength({ dtype, shape });
  if (end - begin !== length) {
    throw new Error(`tensor "${name}" (${dtype} [${shape}]) needs ${length} bytes, but is given ${end - begin}`);
  }
  return { name, dtype, shape, begin, end };
}

function parseMetadata(metadata: unknown): Record<string, string> {
  if (!isRecord(metadata) || Object.values(metadata).some((value) => typeof value !== 'string')) {
    throw new Error('its metadata is not a map of strings');
  }
  return metadata as Record<string, string>;
}

function checkCoverage(entries: Entry[], dataLength: number): void {
  let position = 0;
  for (const { name, begin, end } of entries.toSorted((a, b) => a.begin - b.begin || a.end - b.end)) {
    if (begin !== position) throw new Error(`tensor "${name}" overlaps another or follows a gap`);
    position = end;
  }
  if (position > dataLength) throw new Error(`it is truncated: ${position - dataLength} bytes are missing`);
  if (position < dataLength) throw new Error(`${dataLength - position} bytes at its end belong to no tensor`);
}

/** Reads and checks the header. Tensors stay on disk until their `bytes()` is called. */
export function readSafetensors(path: string): SafetensorsFile {
  return parsing(path, 'safetensors file', () => {
    const file = new InputFile(path);
    const headerLength = Number(file.read(0, 8).readBigUInt64LE());
    if (headerLength > MAX_HEADER_BYTES) {
      throw new Error(`its header claims ${headerLength} bytes, and the limit is ${MAX_HEADER_BYTES}`);
    }
    const text = new TextDecoder('utf-8', { fatal: true }).decode(file.read(8, headerLength));
    const header: unknown = JSON.parse(checkNesting(text));
    if (!isRecord(header)) throw new Error('its header is not a JSON object');
    const names = Object.keys(header).filter((name) => name !== METADATA_KEY);
    if (names.length > MAX_TENSORS) throw new Error(`it holds more than ${MAX_TENSORS} tensors`);
    const entries = names.map((name) => parseEntry(name, header[name]));
    const dataStart = 8 + headerLength;
    checkCoverage(entries, file.size - dataStart);
    return {
      tensors: new Map(entries.map((e) => [e.name, file.tensorAt(dataStart + e.begin, e.dtype, e.shape)])),
      metadata: parseMetadata(header[METADATA_KEY] ?? {}),
    };
  });
}

function* encode(tensors: ReadonlyMap<string, StoredTensor>, metadata?: Record<string, string>): Generator<Uint8Array> {
  // Widest elements first keeps every tensor aligned for readers that map the file.
  const ordered = [...tensors].sort(([, a], [, b]) => DTYPE_BITS[b.dtype] - DTYPE_BITS[a.dtype]);
  const header = new Map<string, unknown>(metadata ? [[METADATA_KEY, metadata]] : []);
  let position = 0;
  for (const [name, tensor] of ordered) {
    if (name === METADATA_KEY || !isSafetensorsDtype(tensor.dtype)) {
      throw new RangeError(`safetensors cannot hold a ${tensor.dtype} tensor named "${name}"`);
    }
    const end = position + byteLength(tensor);
    header.set(name, { dtype: tensor.dtype, shape: tensor.shape, data_offsets: [position, end] });
    position = end;
  }
  const json = Buffer.from(JSON.stringify(Object.fromEntries(header)));
  if (json.length > MAX_HEADER_BYTES) throw new RangeError(`A header of ${json.length} bytes could not be read back`);
  const head = Buffer.alloc(8 + Math.ceil(json.length / 8) * 8, ' ');
  head.writeBigUInt64LE(BigInt(head.length - 8));
  head.set(json, 8);
  yield head;
  for (const [, tensor] of ordered) yield checkedBytes(tensor);
}

/** Atomic, and holds one tensor in memory at a time. */
export function writeSafetensors(
  path: string,
  tensors: ReadonlyMap<string, StoredTensor>,
  metadata?: Record<string, string>,
): void {
  writeFileAtomic(path, encode(tensors, metadata));
}
