import { UserError } from '../errors.js';
import { floatRows, type StoredTensor, toFloat32 } from '../formats/weights/stored-tensor.js';
import { LANES } from '../kernels/binding.js';
import { type AttentionSettings, attention } from '../tensor/attention.js';
import { copyInto } from '../tensor/elementwise.js';
import { channelsLast } from '../tensor/layout.js';
import { withHugePages } from '../tensor/memory.js';
import type { Norm } from '../tensor/prologue.js';
import { POINTWISE, tapsOf, type Window } from '../tensor/spatial/window.js';
import { type Shape, sameShape, sizeOf, Tensor } from '../tensor/tensor.js';
import { concatenated } from '../tensor/values.js';
import { type AttentionLayout, type AttentionPrecision, Layer, type LayerRole } from './layer.js';

const NAMED_KEYS = 3;
/** Weights are read so many at a time, which stay in cache until they are packed. */
const BAND_WEIGHTS = 2 ** 18;

export interface LayerOptions {
  readonly role?: LayerRole;
  readonly attention?: AttentionLayout;
  readonly upsamples?: boolean;
  /** True by default. */
  readonly bias?: boolean;
  /** Sibling layers with one input, whose outputs this layer gives side by side in a single product. */
  readonly joins?: readonly string[];
  /** For a linear layer that stands for a convolution over whole patches: the stored shape of one output's weights. */
  readonly flattens?: Shape;
}

function listKeys(keys: readonly string[]): string {
  const more = keys.length > NAMED_KEYS ? ` and ${keys.length - NAMED_KEYS} more` : '';
  return `${keys.slice(0, NAMED_KEYS).join(', ')}${more}`;
}

/** The stored parts of a layer's weight, each of `shape`, as [outputs, ...taps, inputs] in bands that each last until the next. */
export function* bandsOf(parts: readonly StoredTensor[], [outputs, ...row]: Shape, window: Window): Generator<Tensor> {
  const usual = LANES * Math.ceil(BAND_WEIGHTS / sizeOf(row) / LANES);
  const scratch = new Float32Array(outputs > usual ? usual * sizeOf(row) : 0);
  for (const part of parts) {
    const size = part.bytesAt && part.shape[0] === outputs ? usual : outputs;
    for (let first = 0; first < outputs; first += size) {
      const count = Math.min(size, outputs - first);
      const band = Tensor.of(count === outputs ? toFloat32(part) : floatRows(part, first, count, scratch), [
        count,
        ...row,
      ]);
      yield tapsOf(window) === 1 ? band : channelsLast(band);
    }
  }
}

function joinBands(bands: Iterable<Tensor>, size: number): Float32Array {
  const whole = withHugePages(new Float32Array(size));
  let done = 0;
  for (const band of bands) {
    copyInto(new Tensor(whole.subarray(done), band.shape), band);
    done += band.size;
  }
  return whole;
}

/** A checkpoint's tensors, and what a network has asked of them so far. */
export class Checkpoint {
  readonly layers: Layer[] = [];
  /** The tensors that the network depends on. */
  readonly needed = new Map<string, StoredTensor>();
  readonly attention: AttentionPrecision = {};
  /** For the layers that are built from here on. */
  rearranges = false;
  private readonly missing: string[] = [];
  private readonly ignored = new Set<string>();

  /** The weights of the layers named in `replaced` are not read, and may be absent: their kernels come from elsewhere. */
  constructor(
    readonly origin: string,
    readonly stored: ReadonlyMap<string, StoredTensor>,
    readonly replaced: ReadonlySet<string> = new Set(),
  ) {}

  get root(): Parameters {
    return new Parameters(this, '');
  }

  /** Trailing axes of length 1 do not count, so a 1x1 convolution's weight also serves a linear layer. */
  take(key: string, shape: Shape): StoredTensor | undefined {
    const tensor = this.stored.get(key);
    if (!tensor) {
      this.missing.push(key);
      return undefined;
    }
    const trimmed = (lengths: Shape): Shape => lengths.slice(0, lengths.findLastIndex((length) => length !== 1) + 1);
    if (!sameShape(trimmed(tensor.shape), trimmed(shape))) {
      throw new UserError(`${this.origin}: ${key} has shape [${tensor.shape}], but the config calls for [${shape}]`);
    }
    this.needed.set(key, tensor);
    return tensor;
  }

  ignore(key: string): void {
    this.ignored.add(key);
  }

  /** Fails unless the network and the checkpoint have exactly the same tensors. */
  finish(): void {
    const unused = [...this.stored.keys()].filter((key) => !this.needed.has(key) && !this.ignored.has(key));
    const problems = [
      ...(this.missing.length > 0 ? [`missing ${listKeys(this.missing)}`] : []),
      ...(unused.length > 0 ? [`unused ${listKeys(unused)}`] : []),
    ];
    if (problems.length > 0) {
      throw new UserError(`${this.origin}: the weights do not fit the config: ${problems.join('; ')}`);
    }
  }
}

/** One module's part of a checkpoint, under the names that diffusers gives it. */
export class Parameters {
  constructor(
    readonly checkpoint: Checkpoint,
    readonly prefix: string,
  ) {}

  at(...path: (string | number)[]): Parameters {
    return new Parameters(this.checkpoint, `${this.prefix}${path.join('.')}.`);
  }

  tensor(name: string, shape: Shape): Tensor {
    const stored = this.checkpoint.take(this.prefix + name, shape);
    // A missing tensor is reported by `finish`, together with all the others, before anything runs.
    return new Tensor(stored ? toFloat32(stored) : new Float32Array(0), shape);
  }

  /** Attention, at the precision that the network has when it is called. */
  attend(q: Tensor, k: Tensor, v: Tensor, settings: AttentionSettings): Tensor {
    return attention(q, k, v, { ...settings, ...this.checkpoint.attention });
  }

  checkDivides(count: number, parts: string, channels: number): void {
    if (channels % count !== 0) {
      throw new UserError(`${this.checkpoint.origin}: ${count} ${parts} do not divide ${channels} channels`);
    }
  }

  /** A layer norm, or with `groups` a group norm, with its gain and bias. */
  norm(name: string, channels: number, epsilon: number, groups?: number): Norm {
    if (groups) this.checkDivides(groups, 'norm groups', channels);
    const [gain, bias] = [this.tensor(`${name}.weight`, [channels]), this.tensor(`${name}.bias`, [channels])];
    return { groups, epsilon, gain, bias };
  }

  linear(name: string, inputs: number, outputs: number, options: LayerOptions = {}): Layer {
    return this.conv(name, inputs, outputs, POINTWISE, options);
  }

  conv(name: string, inputs: number, outputs: number, window: Window, options: LayerOptions = {}): Layer {
    const { role = 'hidden', bias = true, joins = [name], flattens, attention, upsamples } = options;
    const { checkpoint, prefix } = this;
    const shape = [outputs / joins.length, ...(flattens ?? [inputs, ...window.kernel])];
    const weightKeys = checkpoint.replaced.has(prefix + name) ? [] : joins.map((part) => `${prefix}${part}.weight`);
    if (weightKeys.length === 0) for (const part of joins) checkpoint.ignore(`${prefix}${part}.weight`);
    const weights = weightKeys.flatMap((key) => checkpoint.take(key, shape) ?? []);
    const biases = bias ? joins.map((part) => this.tensor(`${part}.bias`, [shape[0]]).data) : undefined;
    const bands = (): Iterable<Tensor> => {
      if (weights.length === 0) throw new Error(`${prefix}${name} has no float weights`);
      return bandsOf(weights, shape, window);
    };
    const definition = {
      name: prefix + name,
      role,
      inputs,
      outputs,
      window,
      bias: biases?.every((part) => part.length === shape[0]) ? Tensor.of(concatenated(biases)) : undefined,
      attention,
      rearranges: checkpoint.rearranges,
      upsamples,
      weightKeys,
      parts: joins.map((part) => ({ key: `${prefix}${part}.weight`, shape })),
      readWeight: () => joinBands(bands(), joins.length * sizeOf(shape)),
    };
    const layer = new Layer(definition, joins.length === 1 || shape[0] % LANES === 0 ? bands : undefined);
    checkpoint.layers.push(layer);
    return layer;
  }
}
