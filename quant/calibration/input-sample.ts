// A few of a layer's inputs, on which a pass tries its candidates with the kernels that will run them.

import { duringCall } from '../../models/call.js';
import { weightCount } from '../../models/layer.js';
import { binary } from '../../tensor/elementwise.js';
import { dense, reshape, toArray } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { reduce, total } from '../../tensor/reduction.js';
import { convolve } from '../../tensor/spatial/convolve.js';
import { isPointwise } from '../../tensor/spatial/window.js';
import { type Shape, sameShape, sizeOf, Tensor } from '../../tensor/tensor.js';
import { concatenated } from '../../tensor/values.js';
import { integerForward } from '../layer/integer-kernel.js';
import type { LayerParts } from '../layer/quantized-layer.js';
import { weightMatrix } from '../layer/simulated-kernel.js';
import type { LayerInfo, PassCost } from '../method.js';
import { EvenPicker } from './subsample.js';

/** What a channel that was always zero counts as. */
export const SMALLEST_PEAK = 1e-5;
const TOKENS = 2048;
/** Under a window, a grid spans an image, so whole images are kept: about this many pixels, and at least a few. */
const PIXELS = 16384;
const FEWEST_IMAGES = 4;
/** The multiply-adds that rounding and packing one weight are worth. */
const ROUNDING_COST = 1500;

function keptShare({ definition, samples, rows }: LayerInfo, whole = !isPointwise(definition.window)): number {
  const share = (isPointwise(definition.window) ? TOKENS : PIXELS) / rows;
  return Math.min(1, whole ? Math.max(share, FEWEST_IMAGES / samples) : share);
}

/** Raises each channel's peak to its largest magnitude in `input`. */
export function raisePeaks(peaks: Float32Array, input: Tensor): void {
  const rows = reshape(input, [-1, peaks.length]);
  const own = reduce('max', binary('max', rows, binary('mul', rows, -1)), [0]).data;
  for (let channel = 0; channel < peaks.length; channel++) peaks[channel] = Math.max(peaks[channel], own[channel]);
}

/** What it takes to keep a sample and try so many candidates on it. */
export function trialCost(subject: LayerInfo, candidates: number): PassCost {
  const { inputs, window } = subject.definition;
  const [kept, weights] = [keptShare(subject) * subject.rows, weightCount(subject.definition)];
  return {
    bytes: Float32Array.BYTES_PER_ELEMENT * kept * inputs * window.stride[0] * window.stride[1],
    observing: 100 * subject.rows * inputs,
    applying: candidates * weights * (ROUNDING_COST + kept / 3),
  };
}

export class InputSample {
  /** Each channel's largest magnitude, over everything seen. */
  readonly peaks: Float32Array;
  private readonly picker: EvenPicker;
  private pieces: Float32Array[] = [];
  private pieceShape?: Shape;

  /** With `whole`, a linear layer's samples are kept whole too, for a trial that mixes their tokens. */
  constructor(
    private readonly subject: LayerInfo,
    private readonly whole = !isPointwise(subject.definition.window),
  ) {
    this.peaks = new Float32Array(subject.definition.inputs);
    this.picker = new EvenPicker(keptShare(subject, whole));
  }

  get isEmpty(): boolean {
    return this.pieces.length === 0;
  }

  add(input: Tensor): void {
    raisePeaks(this.peaks, input);
    const shape = input.shape.slice(this.whole ? 1 : -1);
    this.pieceShape ??= shape;
    if (!sameShape(shape, this.pieceShape)) return;
    const [{ data }, size] = [dense(input), sizeOf(shape)];
    for (const at of this.picker.among(input.size / size)) this.pieces.push(data.slice(at * size, (at + 1) * size));
  }

  /** [1, tokens, inputs], or [images, height, width, inputs]. */
  stacked(): Tensor {
    const [values, shape = []] = [concatenated(this.pieces), this.pieceShape];
    this.pieces = [values];
    return Tensor.of(values, [...(shape.length === 1 ? [1] : []), values.length / sizeOf(shape), ...shape]);
  }

  /** Gives the function that measures a candidate's squared output error. A NaN counts as the worst. */
  trial(weight: Float32Array): (candidate: LayerParts) => number {
    const { definition } = this.subject;
    const x = this.stacked();
    const residual = scope(() => {
      const exact = convolve(x, weightMatrix(definition, weight), definition.window, { bias: definition.bias });
      return Tensor.of(toArray(binary('mul', exact, -1)), exact.shape);
    });
    return (candidate) =>
      scope(() => {
        const forward = integerForward(definition, candidate);
        const miss = duringCall({ timesteps: Tensor.of([0]) }, () => forward(x, { after: { residual } }));
        const error = total(binary('mul', miss, miss)).data[0];
        return Number.isNaN(error) ? Infinity : error;
      });
  }
}

export function peaksCost({ rows, definition }: LayerInfo): PassCost {
  return { bytes: 0, observing: 100 * rows * definition.inputs, applying: 0 };
}
