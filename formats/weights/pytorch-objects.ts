import { PickleGlobal, type PickleRules, SKIPPED } from './pickle.js';
import { DTYPE_BITS, type Dtype, elementCount, isShape, isSize } from './stored-tensor.js';

/** A flat array that tensors share. Its bytes lie outside the pickle, under `key`. */
export class TorchStorage {
  constructor(
    readonly key: string,
    readonly dtype: Dtype,
    readonly count: number,
  ) {}

  get elementBytes(): number {
    return DTYPE_BITS[this.dtype] / 8;
  }
}

export class TorchTensor {
  /** How many of the storage's elements lie from the tensor's first to its last. */
  readonly span: number;

  constructor(
    readonly storage: TorchStorage,
    readonly offset: number,
    readonly shape: number[],
    readonly strides: number[],
  ) {
    this.span = shape.includes(0) ? 0 : shape.reduce((span, size, axis) => span + (size - 1) * strides[axis], 1);
  }
}

const STORAGE_TYPES = new Map<string, Dtype>([
  ['torch.DoubleStorage', 'F64'],
  ['torch.FloatStorage', 'F32'],
  ['torch.HalfStorage', 'F16'],
  ['torch.BFloat16Storage', 'BF16'],
  ['torch.LongStorage', 'I64'],
  ['torch.IntStorage', 'I32'],
  ['torch.ShortStorage', 'I16'],
  ['torch.CharStorage', 'I8'],
  ['torch.ByteStorage', 'U8'],
  ['torch.BoolStorage', 'BOOL'],
]);

/** A stride of 0 repeats elements, so a tiny file could ask for any amount of memory. */
const MAX_EXPANDED_ELEMENTS = 2 ** 20;

function buildTensor([storage, offset, shape, strides]: unknown[]): TorchTensor {
  if (
    !(storage instanceof TorchStorage && isSize(offset) && isShape(shape) && isShape(strides)) ||
    shape.length !== strides.length
  ) {
    throw new Error('it describes a tensor with an invalid storage, shape or strides');
  }
  // Copies, because later opcodes can still append to the pickle's own arrays.
  const tensor = new TorchTensor(storage, offset, [...shape], [...strides]);
  const overruns = tensor.span > 0 && offset + tensor.span > storage.count;
  if (overruns || elementCount(shape) > Math.max(storage.count, MAX_EXPANDED_ELEMENTS)) {
    throw new Error(`a tensor of shape [${shape}] does not fit its storage of ${storage.count} elements`);
  }
  return tensor;
}

const BUILDERS = new Map<string, (args: unknown[]) => unknown>([
  // Python 2 passes the items as a list of pairs.
  ['collections.OrderedDict', ([pairs]) => new Map(Array.isArray(pairs) ? pairs : [])],
  ['torch._utils._rebuild_tensor', buildTensor],
  ['torch._utils._rebuild_tensor_v2', buildTensor],
  ['torch._utils._rebuild_parameter', ([tensor]) => tensor],
  ['torch._utils._rebuild_parameter_with_state', ([tensor]) => tensor],
  ['torch.Size', ([sizes]) => sizes],
]);

/** The allow-list for a checkpoint's pickle. It collects the storages that the pickle names. */
export class TorchRules implements PickleRules {
  readonly storages = new Map<string, TorchStorage>();
  /** The first global that is not on the list. */
  foreign?: string;

  findGlobal(fullName: string): PickleGlobal | typeof SKIPPED {
    const name = fullName.replace(/^torch\.cuda\./, 'torch.');
    if (BUILDERS.has(name) || STORAGE_TYPES.has(name)) return new PickleGlobal(name, BUILDERS.get(name));
    this.foreign ??= fullName;
    return SKIPPED;
  }

  loadPersistent(id: unknown): TorchStorage {
    const [kind, type, key, , count, view] = Array.isArray(id) ? id : [];
    const dtype = type instanceof PickleGlobal ? STORAGE_TYPES.get(type.name) : undefined;
    if (kind === 'module') throw new Error('it holds a whole module; save only the state_dict');
    if (kind !== 'storage' || !dtype || typeof key !== 'string' || !isSize(count)) {
      throw new Error('it describes an invalid storage');
    }
    if (view) throw new Error('it uses storage views, from before PyTorch 0.4; load and save it again');
    const storage = this.storages.get(key) ?? new TorchStorage(key, dtype, count);
    if (storage.dtype !== dtype || storage.count !== count)
      throw new Error(`it describes storage "${key}" in two ways`);
    this.storages.set(key, storage);
    return storage;
  }
}
