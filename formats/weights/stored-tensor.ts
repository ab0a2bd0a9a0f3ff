/** Bits per element, under safetensors' names. I4 and U4 exist in ONNX files only. */
export const DTYPE_BITS = {
  F64: 64,
  F32: 32,
  F16: 16,
  BF16: 16,
  F8_E4M3: 8,
  F8_E5M2: 8,
  I64: 64,
  I32: 32,
  I16: 16,
  I8: 8,
  I4: 4,
  U64: 64,
  U32: 32,
  U16: 16,
  U8: 8,
  U4: 4,
  BOOL: 8,
} as const;

export type Dtype = keyof typeof DTYPE_BITS;

/** A form in which another tool has stored weights in 8 bits or fewer. */
export interface Encoding {
  readonly name: string;
  /** For each weight, with its share of the steps. */
  readonly bits: number;
}

/** A tensor as a file holds it: little-endian, row-major, and not read until asked for. */
export interface StoredTensor {
  readonly dtype: Dtype;
  readonly shape: readonly number[];
  /** Present if its values have been rounded so, whatever type they are given in. */
  readonly encoding?: Encoding;
  /** A fresh buffer, which the caller owns, aligned for any typed-array view. */
  bytes(): Uint8Array;
  /** Likewise for a part of them, where that costs less than reading all. It may put them `into` that array. */
  bytesAt?(offset: number, length: number, into?: Uint8Array): Uint8Array;
}

export const MAX_RANK = 32;
export const MAX_TENSORS = 100_000;

export function elementCount(shape: readonly number[]): number {
  return shape.includes(0) ? 0 : shape.reduce((count, size) => count * size, 1);
}

export function byteLength({ dtype, shape }: Pick<StoredTensor, 'dtype' | 'shape'>): number {
  return Math.ceil((elementCount(shape) * DTYPE_BITS[dtype]) / 8);
}

export function isSize(value: unknown): value is number {
  return Number.isSafeInteger(value) && (value as number) >= 0;
}

export function isShape(value: unknown): value is number[] {
  return Array.isArray(value) && value.length <= MAX_RANK && value.every(isSize);
}

/** `count` entries of the first axis, from `first` on. */
export function rowsOf(stored: StoredTensor, first: number, count: number): StoredTensor {
  const [{ dtype, encoding }, [rows, ...row]] = [stored, stored.shape];
  const size = (elementCount(row) * DTYPE_BITS[dtype]) / 8;
  if (!(isSize(first) && isSize(count) && first + count <= rows && Number.isInteger(size)))
    throw new RangeError(`a ${dtype} tensor of shape [${stored.shape}] has no rows ${first} to ${first + count}`);
  const bytesAt = (offset: number, length: number): Uint8Array => {
    const start = first * size + offset;
    return stored.bytesAt?.(start, length) ?? new Uint8Array(stored.bytes().subarray(start, start + length));
  };
  return {
    dtype,
    shape: [count, ...row],
    ...(encoding && { encoding }),
    bytes: () => bytesAt(0, count * size),
    bytesAt,
  };
}

/** Floats that are computed when they are asked for. `decode` gives `count` runs of `run` values, from the `first` on. */
export function decodedTensor(
  shape: readonly number[],
  encoding: Encoding | undefined,
  run: number,
  decode: (first: number, count: number) => Float32Array,
): StoredTensor {
  const runBytes = run * Float32Array.BYTES_PER_ELEMENT;
  const bytesAt = (offset: number, length: number): Uint8Array => {
    const first = Math.floor(offset / runBytes);
    const { buffer } = decode(first, Math.ceil((offset + length) / runBytes) - first);
    const start = offset - first * runBytes;
    return new Uint8Array(buffer.byteLength === length ? buffer : buffer.slice(start, start + length));
  };
  return { dtype: 'F32', shape, encoding, bytes: () => bytesAt(0, byteLength({ dtype: 'F32', shape })), bytesAt };
}

/** What a tensor takes in its file. */
export function storedLength(stored: StoredTensor): number {
  return stored.encoding ? Math.ceil((elementCount(stored.shape) * stored.encoding.bits) / 8) : byteLength(stored);
}

/** Wraps values in memory. They are not copied until `bytes()` is called. */
export function storedArray(dtype: Dtype, values: ArrayBufferView, shape: readonly number[]): StoredTensor {
  if (values.byteLength !== byteLength({ dtype, shape })) {
    throw new RangeError(`${values.byteLength} bytes do not make a ${dtype} tensor of shape [${shape}]`);
  }
  return { dtype, shape, bytes: () => new Uint8Array(values.buffer, values.byteOffset, values.byteLength).slice() };
}

export function storedFloats(values: Float32Array, shape: readonly number[]): StoredTensor {
  return storedArray('F32', values, shape);
}

/** Rounds to the nearest float16. What is too large for one becomes the largest. */
export function storedHalves(values: Float32Array, shape: readonly number[]): StoredTensor {
  const halves = new Uint16Array(values.length);
  for (let i = 0; i < values.length; i++) halves[i] = halfBits(values[i]);
  return storedArray('F16', halves, shape);
}

/** Likewise for a float32 tensor, as it is read. Any other stays as it is. */
export function halved(stored: StoredTensor): StoredTensor {
  if (stored.dtype !== 'F32') return stored;
  const flat = { ...stored, shape: [elementCount(stored.shape)] };
  const bytesAt = (offset: number, length: number): Uint8Array =>
    storedHalves(toFloat32(rowsOf(flat, offset / 2, length / 2)), [length / 2]).bytes();
  return { dtype: 'F16', shape: stored.shape, bytes: () => bytesAt(0, byteLength(stored) / 2), bytesAt };
}

export function storedBytes(values: Int8Array | Uint8Array, shape: readonly number[]): StoredTensor {
  return storedArray(values instanceof Int8Array ? 'I8' : 'U8', values, shape);
}

/** A tensor's bytes for a writer, which has already promised their length in a header. */
export function checkedBytes(stored: StoredTensor): Uint8Array {
  const bytes = stored.bytes();
  if (bytes.length !== byteLength(stored)) {
    throw new RangeError(`${bytes.length} bytes do not make a ${stored.dtype} tensor of shape [${stored.shape}]`);
  }
  return bytes;
}

export function toFloat32(stored: StoredTensor): Float32Array {
  const values = decode(stored);
  return values instanceof Float32Array ? values : new Float32Array(values);
}

/** Like `toFloat32` of `rowsOf`, but for the usual types it allocates nothing: the result may lie in `scratch`. */
export function floatRows(stored: StoredTensor, first: number, count: number, scratch: Float32Array): Float32Array {
  const rows = rowsOf(stored, first, count);
  const [{ dtype }, length, size] = [rows, byteLength(rows), elementCount(rows.shape)];
  if (!stored.bytesAt || !['F32', 'F16', 'BF16'].includes(dtype)) return toFloat32(rows);
  const values = scratch.subarray(0, size);
  // Halves go at the end, so that widening overwrites only those that it has read.
  const into = new Uint8Array(values.buffer, values.byteOffset + values.byteLength - length, length);
  const { buffer, byteOffset } = stored.bytesAt((first * length) / count, length, into);
  if (dtype === 'F32') return new Float32Array(buffer, byteOffset, size);
  const halves = new Uint16Array(buffer, byteOffset, size);
  return dtype === 'F16' ? lookUp(halfValues(), halves, values) : widenBrainFloats(halves, values);
}

/** Exact for integers up to 2^53, so this is the one for shapes, indices and statistics. */
export function toFloat64(stored: StoredTensor): Float64Array {
  const values = decode(stored);
  return values instanceof Float64Array ? values : new Float64Array(values);
}

function decode(stored: StoredTensor): ArrayLike<number> {
  const { buffer, byteOffset } = stored.bytes();
  const count = elementCount(stored.shape);
  switch (stored.dtype) {
    case 'F64':
      return new Float64Array(buffer, byteOffset, count);
    case 'F32':
      return new Float32Array(buffer, byteOffset, count);
    case 'F16':
      return lookUp(halfValues(), new Uint16Array(buffer, byteOffset, count));
    case 'BF16':
      return widenBrainFloats(new Uint16Array(buffer, byteOffset, count));
    case 'I64':
      return Float64Array.from(new BigInt64Array(buffer, byteOffset, count), Number);
    case 'U64':
      return Float64Array.from(new BigUint64Array(buffer, byteOffset, count), Number);
    case 'I32':
      return new Int32Array(buffer, byteOffset, count);
    case 'U32':
      return new Uint32Array(buffer, byteOffset, count);
    case 'I16':
      return new Int16Array(buffer, byteOffset, count);
    case 'U16':
      return new Uint16Array(buffer, byteOffset, count);
    case 'I8':
      return new Int8Array(buffer, byteOffset, count);
    case 'U8':
    case 'BOOL':
      return new Uint8Array(buffer, byteOffset, count);
    case 'I4':
    case 'U4':
      return unpackNibbles(new Uint8Array(buffer, byteOffset), count, stored.dtype === 'I4');
    case 'F8_E4M3':
      return lookUp(E4M3_VALUES, new Uint8Array(buffer, byteOffset, count));
    case 'F8_E5M2':
      return lookUp(E5M2_VALUES, new Uint8Array(buffer, byteOffset, count));
  }
}

let halfTable: Float32Array | undefined;

function halfValue(bits: number): number {
  const sign = bits & 0x8000 ? -1 : 1;
  const exponent = (bits >> 10) & 31;
  const fraction = bits & 1023;
  if (exponent === 31) return fraction === 0 ? sign * Infinity : NaN;
  return sign * (exponent === 0 ? fraction * 2 ** -24 : (1024 + fraction) * 2 ** (exponent - 25));
}

/** It has no infinity, and only one NaN of each sign. */
function e4m3Value(bits: number): number {
  const [sign, exponent, fraction] = [bits & 0x80 ? -1 : 1, (bits >> 3) & 15, bits & 7];
  if ((bits & 0x7f) === 0x7f) return NaN;
  return sign * (exponent === 0 ? fraction * 2 ** -9 : (8 + fraction) * 2 ** (exponent - 10));
}

const E4M3_VALUES = Float32Array.from({ length: 256 }, (_, bits) => e4m3Value(bits));
/** The upper byte of a float16. */
const E5M2_VALUES = Float32Array.from({ length: 256 }, (_, bits) => halfValue(bits << 8));

const asFloat = new Float32Array(1);
const asBits = new Int32Array(asFloat.buffer);

function halfBits(value: number): number {
  if (Number.isNaN(value)) return 0x7e00;
  const magnitude = Math.min(65504, Math.abs(value));
  // Reading and writing the exponent's bits is many times as fast as a logarithm and a power.
  asFloat[0] = magnitude;
  const exponent = Math.max(-14, (asBits[0] >> 23) - 127);
  asBits[0] = (127 + 10 - exponent) << 23;
  // The leading 1 of the fraction carries into the exponent, as does a fraction that rounds up to 2.
  const [steps, nearest] = [magnitude * asFloat[0], Math.round(magnitude * asFloat[0])];
  return (value < 0 ? 0x8000 : 0) + ((exponent + 14) << 10) + (nearest - steps === 0.5 ? nearest & ~1 : nearest);
}

/** Every float16, by its bits. */
export function halfValues(): Float32Array {
  halfTable ??= Float32Array.from({ length: 65536 }, (_, bits) => halfValue(bits));
  return halfTable;
}

function lookUp(
  table: Float32Array,
  codes: Uint8Array | Uint16Array,
  values: Float32Array = new Float32Array(codes.length),
): Float32Array {
  for (let i = 0; i < codes.length; i++) values[i] = table[codes[i]];
  return values;
}

function widenBrainFloats(
  upperHalves: Uint16Array,
  values: Float32Array = new Float32Array(upperHalves.length),
): Float32Array {
  const bits = new Int32Array(values.buffer, values.byteOffset, values.length);
  for (let i = 0; i < upperHalves.length; i++) bits[i] = upperHalves[i] << 16;
  return values;
}

function unpackNibbles(packed: Uint8Array, count: number, signed: boolean): Int8Array {
  const values = new Int8Array(count);
  for (let i = 0; i < count; i++) {
    const nibble = (packed[i >>> 1] >> (4 * (i & 1))) & 15;
    values[i] = signed && nibble > 7 ? nibble - 16 : nibble;
  }
  return values;
}

/** The low four bits of each, two to a byte, as I4 and U4 lie. */
export function packNibbles(count: number, nibble: (index: number) => number): Uint8Array {
  const bytes = new Uint8Array(Math.ceil(count / 2));
  for (let index = 0; index < count; index++) bytes[index >>> 1] |= (nibble(index) & 15) << (4 * (index & 1));
  return bytes;
}
