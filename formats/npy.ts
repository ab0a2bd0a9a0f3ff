import { parsing } from './file-errors.js';
import { InputFile } from './input-file.js';
import {
  byteLength,
  DTYPE_BITS,
  type Dtype,
  elementCount,
  isShape,
  type StoredTensor,
} from './weights/stored-tensor.js';
import { toRowMajor } from './weights/strided.js';

export interface NpyHeader {
  dtype: Dtype;
  shape: number[];
  fortranOrder: boolean;
  bigEndian: boolean;
  dataOffset: number;
}

/** An array of strings, objects, records or complex numbers. */
export class UnsupportedArrayError extends Error {}

export const NPY_MAGIC = '\x93NUMPY';
export const MAX_NPY_HEADER_BYTES = 2 ** 14;

const TYPE_CODES: Partial<Record<Dtype, string>> = {
  F64: 'f8',
  F32: 'f4',
  F16: 'f2',
  I64: 'i8',
  I32: 'i4',
  I16: 'i2',
  I8: 'i1',
  U64: 'u8',
  U32: 'u4',
  U16: 'u2',
  U8: 'u1',
  BOOL: 'b1',
};

/** `head` is the start of an .npy file of `fileSize` bytes. */
export function parseNpyHeader(head: Buffer, fileSize: number): NpyHeader {
  if (head.length < 12 || head.toString('latin1', 0, 6) !== NPY_MAGIC) throw new Error('it has no NumPy header');
  const version = head[6];
  if (version < 1 || version > 3) throw new Error(`it has the unknown format version ${version}`);
  const dataOffset = version === 1 ? 10 + head.readUInt16LE(8) : 12 + head.readUInt32LE(8);
  if (dataOffset > head.length) throw new Error('its header is truncated or too long');
  const text = head.toString('latin1', 10, dataOffset);
  const type = /'descr':\s*(?:'([<>|=]?)([^']*)'|\[)/.exec(text);
  const order = /'fortran_order':\s*(True|False)/.exec(text);
  // Python 2 ends long integers with an L.
  const shape = /'shape':\s*\(([\d\sL,]*)\)/
    .exec(text)?.[1]
    .match(/\d+|^\s*$/g)
    ?.filter((size) => size.trim())
    .map(Number);
  if (!type || !order || !isShape(shape)) throw new Error('its header is malformed');
  const dtype = (Object.keys(TYPE_CODES) as Dtype[]).find((name) => TYPE_CODES[name] === type[2]);
  if (!dtype) throw new UnsupportedArrayError(`its elements (${type[2] ?? 'records'}) are not plain numbers`);
  const needed = byteLength({ dtype, shape });
  if (needed !== fileSize - dataOffset) {
    throw new Error(`a ${dtype} array of shape [${shape}] needs ${needed} bytes, but it has ${fileSize - dataOffset}`);
  }
  return { dtype, shape, fortranOrder: order[1] === 'True', bigEndian: type[1] === '>', dataOffset };
}

/** Makes an array's data little-endian and row-major. It takes over `data`, which must fill its buffer. */
export function normalizeNpyData({ dtype, shape, fortranOrder, bigEndian }: NpyHeader, data: Uint8Array): Uint8Array {
  const elementBytes = DTYPE_BITS[dtype] / 8;
  if (bigEndian && elementBytes > 1) {
    Buffer.from(data.buffer)[`swap${DTYPE_BITS[dtype] as 16 | 32 | 64}`]();
  }
  if (!fortranOrder) return data;
  return toRowMajor(
    data,
    elementBytes,
    shape,
    shape.map((_, axis) => elementCount(shape.slice(0, axis))),
  );
}

export function readNpyHeader(file: InputFile): NpyHeader {
  return parsing(file.path, '.npy file', () =>
    parseNpyHeader(file.read(0, Math.min(file.size, MAX_NPY_HEADER_BYTES)), file.size),
  );
}

export function readNpy(path: string): StoredTensor {
  const file = new InputFile(path);
  const header = readNpyHeader(file);
  const raw = file.tensorAt(header.dataOffset, header.dtype, header.shape);
  return { dtype: header.dtype, shape: header.shape, bytes: () => normalizeNpyData(header, raw.bytes()) };
}

export function encodeNpyHeader({ dtype, shape }: Pick<StoredTensor, 'dtype' | 'shape'>): Buffer {
  const code = TYPE_CODES[dtype];
  if (!code) throw new RangeError(`NumPy has no ${dtype} type`);
  const tuple = `(${shape.join(', ')}${shape.length === 1 ? ',' : ''})`;
  const text = `{'descr': '${DTYPE_BITS[dtype] === 8 ? '|' : '<'}${code}', 'fortran_order': False, 'shape': ${tuple}, }`;
  const header = Buffer.alloc(Math.ceil((10 + text.length + 1) / 64) * 64, ' ');
  header.write(`${NPY_MAGIC}\x01\x00`, 'latin1');
  header.writeUInt16LE(header.length - 10, 8);
  header.write(text, 10);
  header.write('\n', header.length - 1);
  return header;
}
