import { fileError, parsing } from '../file-errors.js';
import { InputFile } from '../input-file.js';
import { readZip, ZIP_MAGIC } from '../zip.js';
import { SKIPPED, Unpickler } from './pickle.js';
import { TorchRules, type TorchStorage, TorchTensor } from './pytorch-objects.js';
import { MAX_TENSORS, type StoredTensor } from './stored-tensor.js';
import { isRowMajor, toRowMajor } from './strided.js';

type ReadRange = (offset: number, length: number) => Buffer;

interface Checkpoint {
  root: unknown;
  /** Throws unless the file holds all of the storage. */
  locate(storage: TorchStorage): ReadRange;
}

const FORMAT = 'PyTorch checkpoint';
const LEGACY_MAGIC = Number(0x1950a86a20f9469cfc6cn);
const MAX_PICKLE_BYTES = 2 ** 24;
const MAX_VISITS = 1_000_000;
const MAX_NAME_LENGTH = 1024;

function openZip(file: InputFile, rules: TorchRules): Checkpoint {
  const entries = readZip(file);
  const pickle = [...entries.values()].find(({ name }) => /^[^/]*\/data\.pkl$/.test(name));
  if (!pickle) throw new Error('the archive holds no data.pkl');
  if (pickle.size > MAX_PICKLE_BYTES) throw new Error(`its pickle is larger than ${MAX_PICKLE_BYTES} bytes`);
  const folder = pickle.name.slice(0, -'data.pkl'.length);
  if (entries.get(`${folder}byteorder`)?.head(8).toString() === 'big') throw new Error('it is big-endian');
  return {
    root: new Unpickler(pickle.read(), rules).load(),
    locate({ key, count, elementBytes }) {
      const entry = entries.get(`${folder}data/${key}`);
      if (entry?.size !== count * elementBytes) {
        throw new Error(`storage "${key}" needs ${count * elementBytes} bytes, but has ${entry?.size ?? 0}`);
      }
      return (offset, length) => entry.read(offset, length);
    },
  };
}

/** Five pickles (magic, version, system, contents, storage keys), then each storage after its element count. */
function openLegacy(file: InputFile, rules: TorchRules): Checkpoint {
  const pickles = new Unpickler(file.read(0, Math.min(file.size, MAX_PICKLE_BYTES)), rules);
  if (pickles.load() !== LEGACY_MAGIC) throw new Error('it is a pickle, but torch.save did not write it');
  const [, system, root, keys] = [pickles.load(), pickles.load(), pickles.load(), pickles.load()];
  if (system instanceof Map && system.get('little_endian') === false) throw new Error('it is big-endian');
  if (!Array.isArray(keys)) throw new Error('its list of storages is missing');
  const starts = new Map<string, number>();
  let position = pickles.position;
  for (const key of keys) {
    const storage = rules.storages.get(key);
    if (!storage || Number(file.read(position, 8).readBigUInt64LE()) !== storage.count) {
      throw new Error(`the storage at byte ${position} is not the one that its pickle describes`);
    }
    const length = storage.count * storage.elementBytes;
    file.checkRange(position + 8, length);
    starts.set(storage.key, position + 8);
    position += 8 + length;
  }
  return {
    root,
    locate({ key }) {
      const start = starts.get(key);
      if (start === undefined) throw new Error(`storage "${key}" is missing`);
      return (offset, length) => file.read(start + offset, length);
    },
  };
}

/** A trainer keeps its own objects beside the weights, which can be read without them. */
function holdsPlainWeights(root: unknown): boolean {
  const weights = root instanceof Map ? root.get('state_dict') : undefined;
  return weights instanceof Map && weights.size > 0 && ![...weights.values()].includes(SKIPPED);
}

/** Any other file that names a foreign global is refused for that, whatever else went wrong after it. */
function openCheckpoint(file: InputFile): Checkpoint {
  const rules = new TorchRules();
  try {
    const checkpoint = file.startsWith(ZIP_MAGIC) ? openZip(file, rules) : openLegacy(file, rules);
    if (rules.foreign === undefined || holdsPlainWeights(checkpoint.root)) return checkpoint;
  } catch (error) {
    if (rules.foreign === undefined) throw error;
  }
  throw fileError(
    file.path,
    `refused: its pickle names "${rules.foreign}", which is not plain tensor data; save only the state_dict, or use safetensors`,
  );
}

/** The limits also end the walk through a pickle that contains itself. */
function collectTensors(root: unknown): Map<string, TorchTensor> {
  const tensors = new Map<string, TorchTensor>();
  let visits = 0;
  const visit = (value: unknown, name: string): void => {
    if (name.length > MAX_NAME_LENGTH || tensors.size > MAX_TENSORS)
      throw new Error('it nests too deep or holds too many tensors');
    if (value instanceof TorchTensor) tensors.set(name.slice(1), value);
    if (!(value instanceof Map || Array.isArray(value))) return;
    for (const [key, item] of value.entries()) {
      if (++visits > MAX_VISITS) throw new Error('it holds too many objects');
      if (typeof key === 'string' || typeof key === 'number') visit(item, `${name}.${key}`);
    }
  };
  visit(root, '');
  return tensors;
}

function storedView(
  path: string,
  { storage, offset, span, shape, strides }: TorchTensor,
  read: ReadRange,
): StoredTensor {
  const { dtype, elementBytes } = storage;
  const bytesAt = (start: number, length: number): Uint8Array =>
    parsing(path, FORMAT, () => new Uint8Array(read(offset * elementBytes + start, length).buffer));
  return {
    dtype,
    shape,
    bytes: () =>
      span === 0
        ? new Uint8Array()
        : parsing(path, FORMAT, () => toRowMajor(bytesAt(0, span * elementBytes), elementBytes, shape, strides)),
    ...(span > 0 && isRowMajor(shape, strides) && { bytesAt }),
  };
}

/**
 * The tensors of a file that `torch.save` wrote, in the zip or the legacy format. Nothing in it is run.
 * Keys of nested dicts and lists are joined with dots, and values that are not tensors are left out.
 */
export function readPytorch(path: string): Map<string, StoredTensor> {
  return parsing(path, FORMAT, () => {
    const { root, locate } = openCheckpoint(new InputFile(path));
    const tensors = [...collectTensors(root)];
    return new Map(tensors.map(([name, tensor]) => [name, storedView(path, tensor, locate(tensor.storage))]));
  });
}
