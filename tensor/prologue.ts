import { ACTIVATIONS, NORMS, type Options, QUAD, STAGINGS } from '../kernels/binding.js';
import { native } from '../kernels/runtime.js';
import type { Activation } from './elementwise.js';
import { rowPerSample, rowsOf } from './layout.js';
import { allocate } from './memory.js';
import { isPointwise, NO_PADDING, type Padding, type Window } from './spatial/window.js';
import { type Shape, sizeOf, Tensor } from './tensor.js';
import { listener, record } from './trace.js';

declare module './trace.js' {
  interface Operations {
    stage: { x: Tensor; prologue: Prologue; padding: Padding };
  }
}

type Staging = (typeof STAGINGS)[number];

export interface Norm {
  /** Normalizes over each sample's pixels and a share of its channels. Without it, over each row's channels. */
  readonly groups?: number;
  readonly epsilon: number;
  readonly gain?: Tensor;
  readonly bias?: Tensor;
}

/** Multiplies each channel by its factor, and then each block of `rotation` channels by a Hadamard matrix of ±1. */
export interface ChannelTransform {
  readonly factors: Tensor;
  /** A power of two that divides the channels; 1 for no rotation. */
  readonly rotation: number;
}

/** A grid for each sample, which is known ahead of its data. */
export interface SampleGrids {
  readonly steps: ArrayLike<number>;
  readonly zeros: ArrayLike<number>;
  /** For a grid that does not use all its codes. */
  readonly largestCode?: number;
}

/**
 * What happens to a channels-last tensor on its way into a product:
 * transform(activation(norm(x) * (1 + scale) + shift)).
 */
export interface Prologue {
  readonly norm?: Norm;
  /** [batch, channels], or one row for all. */
  readonly scale?: Tensor;
  readonly shift?: Tensor;
  readonly activation?: Activation;
  readonly transform?: ChannelTransform;
  /** Repeats each pixel this many times in both directions. */
  readonly upsample?: number;
}

/** Quantized activations: value = scale * (code - zero). The byte encoding belongs to the instruction set in use. */
export interface Codes {
  /** Padding included. In `data` the last axis is rounded up to a multiple of 4. */
  readonly shape: Shape;
  readonly data: Uint8Array;
  readonly scales: Float32Array;
  readonly zeros: Int32Array;
  readonly perRow: boolean;
  readonly largestCode: number;
}

export function roundUp(value: number, multiple: number): number {
  return Math.ceil(value / multiple) * multiple;
}

export function stagedShape({ shape }: Tensor, { upsample = 1 }: Prologue, [top, left, bottom, right]: Padding): Shape {
  if (upsample === 1 && top + left + bottom + right === 0) return shape;
  if (shape.length !== 4) throw new RangeError(`only images can be padded or enlarged, not [${shape}]`);
  return [shape[0], shape[1] * upsample + top + bottom, shape[2] * upsample + left + right, shape[3]];
}

export function prologueOptions({
  norm,
  activation = 'none',
}: Prologue): Pick<Options<'stage'>, 'norm' | 'groups' | 'epsilon' | 'activation'> {
  return {
    norm: NORMS.indexOf(norm ? (norm.groups ? 'group' : 'layer') : 'none'),
    groups: norm?.groups ?? 1,
    epsilon: norm?.epsilon ?? 0,
    activation: ACTIVATIONS.indexOf(activation),
  };
}

function run(x: Tensor, prologue: Prologue, padding: Padding, out: Tensor | Codes, staging: Staging): void {
  const [batch, channels] = [x.length(0), x.length(-1)];
  const { norm, transform, upsample = 1 } = prologue;
  const spatial = out.shape !== x.shape;
  const [height, width] = spatial ? [x.shape[1], x.shape[2]] : [1, x.size / (batch * channels)];
  const input = rowsOf(x);
  const [scale, shift] = [rowPerSample(prologue.scale, batch, channels), rowPerSample(prologue.shift, batch, channels)];
  const codes = out instanceof Tensor ? undefined : out;
  const { norm: kind, groups, epsilon, activation } = prologueOptions(prologue);
  const options = {
    batch,
    height,
    width,
    channels,
    norm: kind,
    groups,
    epsilon,
    activation,
    rotation: transform?.rotation ?? 1,
    upsample,
    padTop: padding[0],
    padLeft: padding[1],
    outH: spatial ? out.shape[1] : height,
    outW: spatial ? out.shape[2] : width,
    staging: STAGINGS.indexOf(staging),
    largestCode: codes?.largestCode ?? 1,
    inputStride: input.stride,
    scaleStride: scale?.stride ?? 0,
    shiftStride: shift?.stride ?? 0,
  };
  const [gain, bias] = [rowPerSample(norm?.gain, 1, channels), rowPerSample(norm?.bias, 1, channels)];
  native().stage(
    options,
    input.data,
    gain?.data,
    bias?.data,
    scale?.data,
    shift?.data,
    rowPerSample(transform?.factors, 1, channels)?.data,
    out.data,
    codes?.scales,
    codes?.zeros,
  );
}

/** Applies a prologue and pads with zeros, in one pass. Returns `x` itself when there is nothing to do. */
export function applyPrologue(x: Tensor, prologue: Prologue = {}, padding: Padding = NO_PADDING): Tensor {
  if (listener) return record({ op: 'stage', x, prologue, padding }, () => applyPrologue(x, prologue, padding));
  const shape = stagedShape(x, prologue, padding);
  const { norm, scale, shift, transform, activation = 'none' } = prologue;
  if (shape === x.shape && !norm && !scale && !shift && !transform && activation === 'none') return x;
  const out = Tensor.empty(shape);
  run(x, prologue, padding, out, 'floats');
  return out;
}

/**
 * The same pass, ending in codes on an asymmetric grid fitted to the data. Each row gets its own grid for a pointwise
 * window. Otherwise one sum spans several pixels, so each sample gets one. With `given` grids, nothing is fitted.
 */
export function quantizeActivations(
  x: Tensor,
  prologue: Prologue,
  window: Window,
  bits: number,
  given?: SampleGrids,
): Codes {
  const perRow = isPointwise(window) && !given;
  const { norm, transform, upsample = 1 } = prologue;
  const rangeIsForeseeable = (!norm || norm.groups !== undefined) && (transform?.rotation ?? 1) === 1;
  if (perRow && upsample > 1) return quantizeActivations(applyPrologue(x, prologue), {}, window, bits);
  if (!perRow && !given && !rangeIsForeseeable) {
    return quantizeActivations(applyPrologue(x, { ...prologue, upsample: 1 }), { upsample }, window, bits);
  }
  const shape = stagedShape(x, prologue, window.padding);
  const rows = sizeOf(shape) / x.length(-1);
  const grids = perRow ? rows : shape[0];
  const codes: Codes = {
    shape,
    data: allocate(Uint8Array, rows * roundUp(x.length(-1), QUAD)),
    scales: allocate(Float32Array, grids),
    zeros: allocate(Int32Array, grids),
    perRow,
    largestCode: given?.largestCode ?? 2 ** bits - 1,
  };
  if (given) {
    codes.scales.set(given.steps);
    codes.zeros.set(given.zeros);
  }
  run(x, prologue, window.padding, codes, given ? 'codesOnGrid' : perRow ? 'codesPerRow' : 'codesPerSample');
  return codes;
}
