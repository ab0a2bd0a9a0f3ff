// GGUF, versions 2 and 3: typed settings, a table of tensors, and then their data.
import { fileError, parsing } from '../file-errors.js';
import { InputFile } from '../input-file.js';
import { BLOCK_FORMATS, decodeBlocks } from './ggml-blocks.js';
import {
  byteLength,
  type Dtype,
  decodedTensor,
  elementCount,
  isShape,
  isSize,
  MAX_RANK,
  MAX_TENSORS,
  type StoredTensor,
} from './stored-tensor.js';

export const GGUF_MAGIC = 'GGUF';

/** A language model's header holds its vocabulary, in some 10 MB. */
const MAX_HEADER_BYTES = 2 ** 25;
const MAX_NAME_BYTES = 1024;
const WINDOW_BYTES = 2 ** 18;
const USUAL_ALIGNMENT = 32;
/** ComfyUI's converter reshapes a tensor whose rows are not whole blocks, and keeps its true shape under this. */
const TRUE_SHAPE = 'comfy.gguf.orig_shape.';

const VALUE = { U32: 4, I32: 5, STRING: 8, ARRAY: 9 };
/** By a setting's type. Strings and arrays have no fixed size. */
const VALUE_BYTES = [1, 1, 2, 2, 4, 4, 4, 1, 0, 0, 8, 8, 8];

const PLAIN_TYPES: Readonly<Record<number, Dtype>> = {
  0: 'F32',
  1: 'F16',
  24: 'I8',
  25: 'I16',
  26: 'I32',
  27: 'I64',
  28: 'F64',
  30: 'BF16',
};
const UNREAD_TYPES: Readonly<Record<number, string>> = {
  9: 'Q8_1',
  15: 'Q8_K',
  16: 'IQ2_XXS',
  17: 'IQ2_XS',
  18: 'IQ3_XXS',
  19: 'IQ1_S',
  20: 'IQ4_NL',
  21: 'IQ3_S',
  22: 'IQ2_S',
  23: 'IQ4_XS',
  29: 'IQ1_M',
  34: 'TQ1_0',
  35: 'TQ2_0',
  39: 'MXFP4',
  40: 'NVFP4',
  41: 'Q1_0',
};

interface Entry {
  readonly name: string;
  readonly shape: readonly number[];
  readonly type: number;
  readonly offset: number;
}

/** The header does not state its length, so it is read through a window. */
class HeaderReader {
  position = 0;
  private window: Buffer = Buffer.alloc(0);
  private windowStart = 0;

  constructor(private readonly file: InputFile) {}

  skip(length: number): void {
    this.position += length;
    if (this.position > this.file.size) throw new Error('its header is truncated');
    if (this.position > MAX_HEADER_BYTES) throw new Error(`its header is longer than ${MAX_HEADER_BYTES} bytes`);
  }

  /** Moves past `length` bytes, and gives where the window has them. */
  private take(length: number): number {
    const start = this.position;
    this.skip(length);
    if (this.position > this.windowStart + this.window.length) {
      this.window = this.file.read(start, Math.min(WINDOW_BYTES, this.file.size - start));
      this.windowStart = start;
    }
    return start - this.windowStart;
  }

  word(): number {
    const at = this.take(4);
    return this.window.readUInt32LE(at);
  }

  size(what: string, most = Number.MAX_SAFE_INTEGER): number {
    const value = this.word() + 2 ** 32 * this.word();
    if (value > most) throw new Error(`it claims ${value} ${what}, and the limit is ${most}`);
    return value;
  }

  name(): string {
    const length = this.size('bytes in a name', MAX_NAME_BYTES);
    const at = this.take(length);
    return this.window.toString('utf8', at, at + length);
  }
}

function skipValues(header: HeaderReader, type: number, count: number): void {
  if (type === VALUE.STRING) for (let i = 0; i < count; i++) header.skip(header.size('bytes in a text'));
  else if (VALUE_BYTES[type]) header.skip(count * VALUE_BYTES[type]);
  else throw new Error(`a setting has the unsupported type ${type}`);
}

/** Only small whole numbers and short lists of them are kept, since nothing else says how to read a tensor. */
function readSetting(header: HeaderReader): number[] | undefined {
  const outer = header.word();
  const [type, count] = outer === VALUE.ARRAY ? [header.word(), header.size('values')] : [outer, 1];
  if ((type === VALUE.U32 || type === VALUE.I32) && count <= MAX_RANK)
    return Array.from({ length: count }, () => header.word());
  skipValues(header, type, count);
  return undefined;
}

function readEntry(header: HeaderReader): Entry {
  const [name, rank] = [header.name(), header.word()];
  if (rank > MAX_RANK) throw new Error(`tensor "${name}" has ${rank} axes`);
  // ggml lists the innermost axis first.
  const shape = Array.from({ length: rank }, () => header.size('entries along an axis')).reverse();
  if (!isSize(elementCount(shape))) throw new Error(`tensor "${name}" has an invalid shape`);
  return { name, shape, type: header.word(), offset: header.size('bytes before a tensor') };
}

/** Gives the tensor, and its length in the file. */
function openTensor(file: InputFile, { name, shape, type }: Entry, start: number): [StoredTensor, number] {
  const [dtype, format] = [PLAIN_TYPES[type], BLOCK_FORMATS.get(type)];
  if (dtype) return [file.tensorAt(start, dtype, shape), byteLength({ dtype, shape })];
  if (!format) {
    const read = [...BLOCK_FORMATS.values()].map((known) => known.name).join(', ');
    const kind = UNREAD_TYPES[type] ?? `ggml's type ${type}`;
    throw fileError(file.path, `tensor "${name}" is in ${kind}, which is not read; get a copy in ${read} or floats`);
  }
  const { weights, bytes } = format;
  if (elementCount(shape) % weights !== 0) throw new Error(`tensor "${name}" is not whole blocks of ${format.name}`);
  const length = (elementCount(shape) / weights) * bytes;
  file.checkRange(start, length);
  const decode = (first: number, count: number): Float32Array =>
    decodeBlocks(format, file.read(start + first * bytes, count * bytes));
  return [decodedTensor(shape, { name: format.name, bits: (8 * bytes) / weights }, weights, decode), length];
}

function withTrueShape(entry: Entry, shape: readonly number[] = entry.shape): Entry {
  if (isShape(shape) && elementCount(shape) === elementCount(entry.shape)) return { ...entry, shape };
  throw new Error(`tensor "${entry.name}" of shape [${entry.shape}] cannot have been [${shape}]`);
}

/** Reads and checks the header. A tensor in blocks is given as floats, which are decoded when they are asked for. */
export function readGguf(path: string): Map<string, StoredTensor> {
  return parsing(path, 'GGUF file', () => {
    const file = new InputFile(path);
    if (!file.startsWith(GGUF_MAGIC)) throw new Error(`it does not start with "${GGUF_MAGIC}"`);
    const header = new HeaderReader(file);
    header.skip(GGUF_MAGIC.length);
    const version = header.word();
    if (version !== 2 && version !== 3)
      throw new Error(version % 2 ** 24 === 0 ? 'it is big-endian' : `its version is ${version}, not 2 or 3`);
    const [tensorCount, settingCount] = [header.size('tensors', MAX_TENSORS), header.size('settings', MAX_TENSORS)];
    const settings = new Map(Array.from({ length: settingCount }, () => [header.name(), readSetting(header)]));
    if (settings.has('split.count') && /-\d+-of-0*(?!1\.)[1-9]\d*\.gguf$/i.test(path))
      throw fileError(path, 'it is one part of a split GGUF; join the parts with llama-gguf-split --merge');
    const entries = Array.from({ length: tensorCount }, () => readEntry(header));
    const alignment = settings.get('general.alignment')?.[0] ?? USUAL_ALIGNMENT;
    if (!Number.isInteger(Math.log2(alignment))) throw new Error(`its alignment, ${alignment}, is not a power of two`);
    const dataStart = Math.ceil(header.position / alignment) * alignment;
    const tensors = new Map<string, StoredTensor>();
    let end = 0;
    for (const entry of entries.toSorted((a, b) => a.offset - b.offset)) {
      const { name, offset } = entry;
      // Tensors that shared bytes would let a small file ask for any amount of memory.
      if (offset < end || tensors.has(name)) throw new Error(`tensor "${name}" overlaps another or is listed twice`);
      const [tensor, length] = openTensor(
        file,
        withTrueShape(entry, settings.get(TRUE_SHAPE + name)),
        dataStart + offset,
      );
      tensors.set(name, tensor);
      end = offset + length;
    }
    return tensors;
  });
}
