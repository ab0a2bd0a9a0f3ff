import { scope } from '../tensor/memory.js';
import { type Epilogue, floatProduct, type PackedFloats, packFloats } from '../tensor/product.js';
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

export function weightCount({ inputs, outputs, window }: LayerDefinition): number {
  return inputs * outputs * tapsOf(window);
}

export class FloatKernel implements LayerKernel {
  private packed?: PackedFloats;

  constructor(private readonly definition: LayerDefinition) {}

  prepare(): PackedFloats {
    if (!this.packed) {
      const { outputs } = this.definition;
      const weight = this.definition.readWeight();
      this.packed = packFloats(Tensor.of(weight, [outputs, weight.length / outputs]), 'lasting');
    }
    return this.packed;
  }

  release(): void {
    this.packed = undefined;
  }

  forward(x: Tensor, { before, after }: Fusion): Tensor {
    const { window, bias, inputs, rearranges } = this.definition;
    if (rearranges && suitsWinograd(window, inputs))
      return winogradProduct(x, before ?? {}, this.prepare(), { bias, ...after });
    return floatProduct(applyPrologue(x, before, window.padding), this.prepare(), window, { bias, ...after });
  }
}

/** A linear layer over [batch, ..., inputs], or a convolution over [batch, height, width, inputs]. */
export class Layer {
  kernel: LayerKernel;

  constructor(readonly definition: LayerDefinition) {
    this.kernel = new FloatKernel(definition);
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
