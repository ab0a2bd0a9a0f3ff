import { discardPages, scope } from '../tensor/memory.js';
import { type Epilogue, floatProduct, type PackedFloats, packBands } from '../tensor/product.js';
import { applyPrologue, type Prologue } from '../tensor/prologue.js';
import { tapsOf, type Window } from '../tensor/spatial/window.js';
import { suitsWinograd, winogradProduct } from '../tensor/spatial/winograd.js';
import { Tensor } from '../tensor/tensor.js';
import { listener, record } from '../tensor/trace.js';
import { sumOf } from '../tensor/values.js';

declare module '../tensor/trace.js' {
  interface Operations {
    layer: { x: Tensor; name: string; before?: Prologue; after?: Epilogue };
  }
}

export const LAYER_ROLES = [
  'first',
  'last',
  'time-embedding',
  'modulation',
  'attention-input',
  'attention-output',
  'feed-forward',
  'shortcut',
  'hidden',
] as const;
export type LayerRole = (typeof LAYER_ROLES)[number];

/** The work just before and after a layer. It is handed to the layer so that its kernels can absorb it. */
export interface Fusion {
  readonly before?: Prologue;
  readonly after?: Omit<Epilogue, 'bias' | 'partial'>;
}

/** Computes a layer. Replacing it is how a layer is quantized or observed. */
export interface LayerKernel {
  forward(x: Tensor, fusion: Fusion): Tensor;
  /** Whether it is built from operators that a listener can follow, which then sees those and not the layer. */
  readonly differentiable?: boolean;
  /** Reads and packs the weights now, rather than on first use. */
  prepare?(): void;
  /** Lets go of the packed weights. The next use reads them again. */
  release?(): void;
}

/** What all of a network's attention runs in. Setting `bits` is how it is quantized. */
export interface AttentionPrecision {
  bits?: 8;
}

/** Of a layer whose outputs go into attention as they are. */
export interface AttentionLayout {
  /** Queries, keys and values, side by side. */
  readonly gives: 'q' | 'kv' | 'qkv';
  readonly heads: number;
  /** Whether attention mixes the frames of a clip, and not the tokens of one of the layer's samples. */
  readonly overFrames?: boolean;
}

export interface LayerDefinition {
  readonly name: string;
  readonly role: LayerRole;
  readonly inputs: number;
  readonly outputs: number;
  /** POINTWISE for a linear layer. */
  readonly window: Window;
  readonly bias?: Tensor;
  readonly attention?: AttentionLayout;
  /** Whether its kernels may take fewer multiplications for other last bits. A denoiser's may not: sampling magnifies those. */
  readonly rearranges?: boolean;
  /** Whether its prologue usually doubles its input. */
  readonly upsamples?: boolean;
  /** The stored tensors that hold nothing but this layer's weight. */
  readonly weightKeys: readonly string[];
  /** The weights whose rows it stacks, as a float checkpoint has them. Absent in an ONNX graph. */
  readonly parts?: readonly { readonly key: string; readonly shape: readonly number[] }[];
  /** [outputs][taps][inputs], read afresh on each call. */
  readWeight(): Float32Array;
}

export function depthOf({ inputs, window }: LayerDefinition): number {
  return inputs * tapsOf(window);
}

export function weightCount(definition: LayerDefinition): number {
  return definition.outputs * depthOf(definition);
}

export function floatBytesOf(definition: LayerDefinition): number {
  return Float32Array.BYTES_PER_ELEMENT * weightCount(definition);
}

/** A layer's weights in order, a few outputs at a time. All but the last band have a multiple of `LANES` outputs. */
export type WeightBands = () => Iterable<Tensor>;

/** The bytes that some float kernels may hold between them. */
interface Allowance {
  readonly limit: number;
  held: number;
}

export class FloatKernel implements LayerKernel {
  private packed?: PackedFloats;
  allowance: Allowance = { limit: Infinity, held: 0 };

  constructor(
    private readonly definition: LayerDefinition,
    private readonly bands: WeightBands = () => [
      Tensor.of(definition.readWeight(), [definition.outputs, depthOf(definition)]),
    ],
  ) {}

  prepare(): void {
    const bytes = floatBytesOf(this.definition);
    if (this.packed || this.allowance.held + bytes > this.allowance.limit) return;
    this.packed = this.pack('lasting');
    this.allowance.held += bytes;
  }

  release(): void {
    if (!this.packed) return;
    discardPages(this.packed);
    this.allowance.held -= floatBytesOf(this.definition);
    this.packed = undefined;
  }

  /** From now on it holds its weights only if they fit `allowance`. */
  drawOn(allowance: Allowance): void {
    const bytes = floatBytesOf(this.definition);
    if (allowance.held + bytes > allowance.limit) this.release();
    if (this.packed) allowance.held += bytes;
    this.allowance = allowance;
  }

  forward(x: Tensor, { before, after }: Fusion): Tensor {
    const { window, bias, inputs, rearranges } = this.definition;
    this.prepare();
    const weights = this.packed ?? this.pack('scoped');
    if (rearranges && suitsWinograd(window, inputs))
      return winogradProduct(x, before ?? {}, weights, { bias, ...after });
    return floatProduct(applyPrologue(x, before, window.padding), weights, window, { bias, ...after });
  }

  private pack(lifetime: 'lasting' | 'scoped'): PackedFloats {
    return packBands(this.bands(), [this.definition.outputs, depthOf(this.definition)], lifetime);
  }
}

function floatKernelsOf(layers: readonly Layer[]): FloatKernel[] {
  return layers.flatMap(({ kernel }) => (kernel instanceof FloatKernel ? kernel : []));
}

/**
 * Lets the float layers among `layers` hold so many bytes of weights in all. Those that are used first keep theirs,
 * and the others read theirs from the source for each call. No result depends on it.
 */
export function limitFloatWeights(layers: readonly Layer[], bytes: number): void {
  const allowance = { limit: bytes, held: 0 };
  for (const kernel of floatKernelsOf(layers)) kernel.drawOn(allowance);
}

/** Likewise while `body` runs, unless the limit is lower already. */
export async function withFloatLimit<Result>(
  layers: readonly Layer[],
  bytes: number,
  body: () => Promise<Result>,
): Promise<Result> {
  const outer = floatKernelsOf(layers)[0]?.allowance.limit ?? Infinity;
  limitFloatWeights(layers, Math.min(outer, bytes));
  try {
    return await body();
  } finally {
    limitFloatWeights(layers, outer);
  }
}

/** What the float layers among `layers` would hold, without a limit. */
export function floatBytesIn(layers: readonly Layer[]): number {
  return sumOf(layers, ({ kernel, definition }) => (kernel instanceof FloatKernel ? floatBytesOf(definition) : 0));
}

export function releaseWeights(layers: readonly Layer[]): void {
  for (const { kernel } of layers) kernel.release?.();
}

/** A linear layer over [batch, ..., inputs], or a convolution over [batch, height, width, inputs]. */
export class Layer {
  kernel: LayerKernel;

  constructor(
    readonly definition: LayerDefinition,
    bands?: WeightBands,
  ) {
    this.kernel = new FloatKernel(definition, bands);
  }

  get name(): string {
    return this.definition.name;
  }

  forward(x: Tensor, fusion: Fusion = {}): Tensor {
    if (listener && !this.kernel.differentiable)
      return record({ op: 'layer', x, name: this.name, ...fusion }, () => this.forward(x, fusion));
    return scope(() => this.kernel.forward(x, fusion));
  }
}

/** Runs `body` with other kernels in some layers. */
export function withKernels<Result>(kernels: ReadonlyMap<Layer, LayerKernel>, body: () => Result): Result {
  const own = [...kernels.keys()].map((layer) => [layer, layer.kernel] as const);
  for (const [layer, kernel] of kernels) layer.kernel = kernel;
  try {
    return body();
  } finally {
    for (const [layer, kernel] of own) layer.kernel = kernel;
  }
}

/** Runs `body` with each layer's calls going through `intercept`, which gets the layer's own kernel to pass them to. */
export function intercepting<Result>(
  layers: readonly Layer[],
  intercept: (layer: Layer, kernel: LayerKernel, x: Tensor, fusion: Fusion) => Tensor,
  body: () => Result,
): Result {
  const through = (layer: Layer, kernel: LayerKernel): LayerKernel => ({
    differentiable: kernel.differentiable,
    forward: (x, fusion) => intercept(layer, kernel, x, fusion),
  });
  return withKernels(new Map(layers.map((layer) => [layer, through(layer, layer.kernel)])), body);
}

export function weightsIn(layers: readonly Layer[]): number {
  return sumOf(layers, ({ definition }) => weightCount(definition));
}

export function hasAttention(layers: readonly Layer[]): boolean {
  return layers.some(({ definition: { role } }) => role === 'attention-input' || role === 'attention-output');
}

/** The same kernel, which lets its weights go after each call. */
export function holdingNothing(kernel: LayerKernel): LayerKernel {
  return {
    forward(x, fusion) {
      const y = kernel.forward(x, fusion);
      kernel.release?.();
      return y;
    },
  };
}
