// Reverse-mode gradients. A gradient belongs to memory and not to a tensor: it is laid out as the values are, so any
// view of the values is also a view of the gradient, and reshapes, slices and transposes need no rules.
import { binaryInto, copy, copyInto } from '../elementwise.js';
import { hasOutlivedScope, relinquish, retain, scope } from '../memory.js';
import { reduce } from '../reduction.js';
import { type Shape, Tensor } from '../tensor.js';
import { listening, type Operation } from '../trace.js';
import { sumOf } from '../values.js';
import type { Flow } from './flow.js';
import { ruleFor } from './rules.js';

const DEFAULT_BLOCK_BYTES = 2 ** 30;
const SHARE_IN_USE = 1 / 6;

/** The memory of a parameter, or of a result that depends on one. */
class Storage {
  values?: Float32Array;
  gradient?: Float32Array;
  /** A gradient that came straight from a rule may be another storage's too, and must not be added to in place. */
  ownsGradient = false;
  /** The last block that reads it. */
  lastBlock = 0;

  constructor(readonly length: number) {}

  setGradient(gradient: Float32Array | undefined, owns = false): void {
    if (gradient) retain(gradient);
    if (this.gradient) relinquish(this.gradient);
    this.gradient = gradient;
    this.ownsGradient = owns;
  }
}

/** A tensor that can be found again after its storage has been dropped and recomputed. */
class View {
  constructor(
    readonly storage: Storage,
    readonly offset: number,
    readonly shape: Shape,
    readonly strides: Shape,
  ) {}

  over(data: Float32Array | undefined): Tensor {
    if (!data) throw new Error('the tape has lost a value');
    return new Tensor(this.offset ? data.subarray(this.offset) : data, this.shape, this.strides);
  }

  /** Adds a gradient of this view's shape, or of one that it was broadcast to. */
  accumulate(gradient: Tensor): void {
    const { storage, offset } = this;
    const { strides } = new Tensor(gradient.data, this.shape, this.strides).expand(gradient.shape);
    const repeated = strides.flatMap((stride, axis) => (stride === 0 && gradient.shape[axis] > 1 ? axis : []));
    const sum = repeated.length > 0 ? reduce('sum', gradient, repeated) : gradient;
    const part = new View(storage, offset, sum.shape, strides);
    const [earlier, whole] = [storage.gradient, sum.size === storage.length];
    if (!earlier && whole && strides.every((stride, axis) => sum.shape[axis] === 1 || stride === sum.strides[axis])) {
      storage.setGradient(sum.data.subarray(0, storage.length));
      return;
    }
    const target = earlier && storage.ownsGradient ? earlier : Tensor.empty([storage.length]).data;
    if (!whole && !earlier) target.fill(0);
    if (!whole && earlier && earlier !== target) target.set(earlier);
    if (earlier) binaryInto(part.over(target), 'add', part.over(earlier), sum);
    else copyInto(part.over(target), sum);
    storage.setGradient(target, true);
  }
}

interface Entry {
  /** With a view in place of each tensor that has a gradient. */
  readonly operation: unknown;
  readonly result: View;
}

/** Copies an operation, with `swap` applied to each tensor or view in it. */
function rebuilt(value: unknown, swap: (item: Tensor | View) => Tensor | View): unknown {
  if (value instanceof Tensor || value instanceof View) return swap(value);
  if (typeof value !== 'object' || value === null || ArrayBuffer.isView(value)) return value;
  if (Array.isArray(value)) return value[0] instanceof Tensor || value[0] instanceof View ? value.map(swap) : value;
  const fields: Record<string, unknown> = { ...value };
  for (const key in fields) if (typeof fields[key] === 'object') fields[key] = rebuilt(fields[key], swap);
  return fields;
}

/**
 * Records operators in blocks. When a block's results fill its budget, those that the forward pass has finished with
 * are dropped, and the way back computes them again from the few that were kept.
 */
class Tape {
  private readonly storages = new Map<ArrayBufferLike, Storage>();
  private readonly constants: Float32Array[] = [];
  private readonly blocks: Entry[][] = [[]];
  private readonly everything: Storage[] = [];
  private blockBytes = 0;

  constructor(
    private readonly budget: { readonly usual: number; readonly most: number },
    private readonly visit?: GradientOptions['visit'],
  ) {}

  track(tensor: Tensor): View {
    if (this.storages.has(tensor.data.buffer)) throw new Error('two parameters share their memory');
    const storage = new Storage(tensor.size);
    this.everything.push(storage);
    this.hold(storage, tensor.data);
    return new View(storage, 0, tensor.shape, tensor.strides);
  }

  record(operation: Operation, result: Tensor): void {
    if (this.storages.has(result.data.buffer)) return;
    const [constants, read]: [Float32Array[], Storage[]] = [[], []];
    const recorded = rebuilt(operation, (item) => {
      const view = this.viewOf(item as Tensor);
      if (view) read.push(view.storage);
      else constants.push((item as Tensor).data);
      return view ?? item;
    });
    if (read.length === 0 || result.size === 0) return;
    ruleFor(operation);
    for (const constant of constants) retain(constant);
    this.constants.push(...constants);
    if (this.isBlockDue()) this.closeBlock();
    for (const storage of read) storage.lastBlock = this.blocks.length - 1;
    this.blocks[this.blocks.length - 1].push({ operation: recorded, result: this.track(result) });
    this.blockBytes += result.size * Float32Array.BYTES_PER_ELEMENT;
  }

  backward(loss: Tensor): void {
    this.viewOf(loss)?.accumulate(Tensor.of([1], loss.shape));
    this.dropFinished(this.blocks.length - 1);
    for (const block of this.blocks.toReversed()) {
      for (const entry of block) if (!entry.result.storage.values) scope(() => this.recompute(entry));
      for (const entry of block.toReversed()) {
        const { storage } = entry.result;
        if (storage.gradient) scope(() => this.propagate(entry));
        this.drop(storage);
        storage.setGradient(undefined);
      }
    }
  }

  close(): void {
    for (const constant of this.constants) relinquish(constant);
    for (const storage of this.everything) {
      this.drop(storage);
      storage.setGradient(undefined);
    }
  }

  viewOf({ data, shape, strides }: Tensor): View | undefined {
    const storage = this.storages.get(data.buffer);
    if (!storage?.values) return undefined;
    const offset = (data.byteOffset - storage.values.byteOffset) / data.BYTES_PER_ELEMENT;
    // A parameter may lie in one buffer with constants, as the tensors of a file do.
    return offset >= 0 && offset < storage.length ? new View(storage, offset, shape, strides) : undefined;
  }

  private hold(storage: Storage, values: Float32Array): void {
    retain(values);
    storage.values = values;
    this.storages.set(values.buffer, storage);
  }

  private drop(storage: Storage): void {
    if (!storage.values) return;
    this.storages.delete(storage.values.buffer);
    relinquish(storage.values);
    storage.values = undefined;
  }

  /** What is in use when a block ends may have to be kept, so a full block waits for a moment when that is little. */
  private isBlockDue(): boolean {
    if (this.blockBytes <= this.budget.usual) return false;
    if (this.blockBytes > this.budget.most) return true;
    const inUse = sumOf(this.blocks[this.blocks.length - 1], ({ result: { storage } }) =>
      storage.values && !hasOutlivedScope(storage.values) ? storage.values.byteLength : 0,
    );
    return inUse <= SHARE_IN_USE * this.blockBytes;
  }

  /** Of the first `count` blocks, keeps only the results that a later block reads or may yet read. */
  private dropFinished(count: number): void {
    for (const [index, block] of this.blocks.slice(0, count).entries()) {
      for (const { storage } of block.map(({ result }) => result)) {
        if (storage.values && storage.lastBlock <= index && hasOutlivedScope(storage.values)) this.drop(storage);
      }
    }
  }

  private closeBlock(): void {
    this.dropFinished(this.blocks.length);
    this.blocks.push([]);
    this.blockBytes = 0;
  }

  private restore({ operation }: Entry): Operation {
    return rebuilt(operation, (item) => (item instanceof View ? item.over(item.storage.values) : item)) as Operation;
  }

  private recompute(entry: Entry): void {
    const operation = this.restore(entry);
    this.hold(entry.result.storage, ruleFor(operation).compute(operation).data);
  }

  private propagate(entry: Entry): void {
    const [operation, { result }] = [this.restore(entry), entry];
    const flow: Flow = {
      result: result.over(result.storage.values),
      gradient: result.over(result.storage.gradient),
      wants: (input) => this.viewOf(input) !== undefined,
      give: (input, gradient) => input && this.viewOf(input)?.accumulate(gradient()),
    };
    this.visit?.(operation, flow);
    ruleFor(operation).backward(operation, flow);
  }
}

let recording: Tape | undefined;

export interface GradientOptions {
  /** How much memory the results of one block of operators may take. It does not change the gradients. */
  readonly blockBytes?: number;
  /** How far a block may grow beyond that, to end between two of a network's modules. */
  readonly mostBlockBytes?: number;
  /** Is shown each operator on the way back, with its result and that result's gradient. */
  readonly visit?: (operation: Operation, flow: Pick<Flow, 'result' | 'gradient'>) => void;
}

/**
 * Computes a loss of one element and its gradients, which are borrowed from the current scope. A parameter is a dense
 * tensor with memory of its own; one that the loss does not depend on gets no gradient.
 */
export function gradientsOf(
  parameters: readonly Tensor[],
  computeLoss: () => Tensor,
  { blockBytes = DEFAULT_BLOCK_BYTES, mostBlockBytes = blockBytes, visit }: GradientOptions = {},
): { loss: number; gradients: (Tensor | undefined)[] } {
  if (!parameters.every(({ isDense }) => isDense)) throw new RangeError('a parameter must be dense');
  const [tape, outer] = [new Tape({ usual: blockBytes, most: mostBlockBytes }, visit), recording];
  recording = tape;
  try {
    const views = parameters.map((parameter) => tape.track(parameter));
    const result = scope(() => listening((operation, output) => tape.record(operation, output), computeLoss));
    if (result.size !== 1) throw new RangeError(`a loss has one element, not [${result.shape}]`);
    const loss = result.data[0];
    scope(() => tape.backward(result));
    const gradients = views.map(
      (view) => view.storage.gradient && copyInto(Tensor.empty(view.shape), view.over(view.storage.gradient)),
    );
    return { loss, gradients };
  } finally {
    recording = outer;
    tape.close();
  }
}

/** A view of followed memory would still be followed, so it is copied. */
function detached(value: unknown): unknown {
  if (Array.isArray(value) && value[0] instanceof Tensor) return value.map(detached);
  return value instanceof Tensor && recording?.viewOf(value) ? copy(value) : value;
}

/** Runs `body` unseen by the tape, so that the tensor or tensors it returns are constants. */
export function withoutGradient<Result>(body: () => Result): Result {
  return listening(undefined, () => detached(body()) as Result);
}
