import { companionPath, InputFile } from '../input-file.js';
import {
  byteLength,
  DTYPE_BITS,
  type Dtype,
  isShape,
  isSize,
  type StoredTensor,
  storedArray,
} from '../weights/stored-tensor.js';
import { ENTRY, EXTERNAL_LOCATION, TENSOR } from './fields.js';
import type { Message } from './message.js';
import { dtypeOfOnnxType } from './model.js';

export function readEntries(message: Message, field: number): Record<string, string> {
  return Object.fromEntries(Array.from(message.messages(field), (e) => [e.string(ENTRY.key), e.string(ENTRY.value)]));
}

/** The values of the typed data fields, laid out as raw_data would hold them. */
function typedData(tensor: Message, dtype: Dtype): ArrayBufferView {
  if (dtype === 'F32') return Buffer.concat(tensor.parts(TENSOR.floats));
  if (dtype === 'F64') return Buffer.concat(tensor.parts(TENSOR.doubles));
  if (dtype === 'I64') return BigInt64Array.from(tensor.bigInts(TENSOR.int64s));
  if (dtype === 'U64') return BigUint64Array.from(tensor.bigInts(TENSOR.uint64s));
  if (dtype === 'U32') return new Uint32Array(tensor.ints(TENSOR.uint64s));
  // Narrower types, float16 among them, keep their bit patterns in int32s.
  const values = tensor.ints(TENSOR.int32s);
  if (DTYPE_BITS[dtype] === 32) return new Int32Array(values);
  return DTYPE_BITS[dtype] === 16 ? new Uint16Array(values) : new Uint8Array(values);
}

/** `tensor` must be a view of the whole of `file`, so that offsets in memory are offsets on disk. */
export function readTensor(tensor: Message, file: InputFile): StoredTensor {
  const label = `tensor "${tensor.string(TENSOR.name)}"`;
  const dtype = dtypeOfOnnxType(tensor.int(TENSOR.type));
  if (!dtype) throw new Error(`${label} has the unsupported element type ${tensor.int(TENSOR.type)}`);
  const shape = tensor.ints(TENSOR.dims);
  if (!isShape(shape)) throw new Error(`${label} has an invalid shape`);
  const needed = byteLength({ dtype, shape });
  const checkLength = (length: number): void => {
    if (length !== needed) throw new Error(`${label} (${dtype} [${shape}]) needs ${needed} bytes, but has ${length}`);
  };

  if (tensor.int(TENSOR.location) === EXTERNAL_LOCATION) {
    const { location = '', offset = '0', length } = readEntries(tensor, TENSOR.externalData);
    if (!isSize(Number(offset))) throw new Error(`${label} has the invalid offset "${offset}"`);
    if (length !== undefined) checkLength(Number(length));
    return new InputFile(companionPath(file.path, location)).tensorAt(Number(offset), dtype, shape);
  }
  const raw = tensor.last(TENSOR.raw);
  if (raw) {
    checkLength(raw.length);
    return file.tensorAt(raw.byteOffset, dtype, shape);
  }
  const values = typedData(tensor, dtype);
  checkLength(values.byteLength);
  return storedArray(dtype, values, shape);
}
