// A small network that scores, for each token, each slice of a layer's weights after the first.
import { type StoredTensor, storedFloats, storedHalves } from '../../../formats/weights/stored-tensor.js';
import { applyPrologue } from '../../../tensor/prologue.js';
import { convolve } from '../../../tensor/spatial/convolve.js';
import { isPointwise, POINTWISE, type Window } from '../../../tensor/spatial/window.js';
import { Tensor } from '../../../tensor/tensor.js';
import { ALL_BITS, SLICE_BITS, SLICE_ENDS } from '../../weights/slices.js';
import { ANY, type StoredParts } from '../stored-parts.js';

export const REFINEMENTS = SLICE_ENDS.length - 1;
/** One for each eighth of a bit. */
const QUANTILES = 8 * (ALL_BITS - SLICE_BITS) + 1;

export interface Scorer {
  /** [width, inputs] and [width] */
  readonly hidden: Tensor;
  readonly hiddenBias: Tensor;
  /** [refinements, width] and [refinements] */
  readonly output: Tensor;
  readonly outputBias: Tensor;
}

export interface Router extends Scorer {
  /** Of its scores on calibration data, evenly spaced and rising. */
  readonly quantiles: Float32Array;
}

/** The pixels that lie under the middle of the window. */
function centres(input: Tensor, window: Window): Tensor {
  return [0, 1].reduce(
    (image, axis) => {
      const [taps, dilation] = [window.kernel[axis], window.dilation[axis]];
      return image.narrow(axis + 1, Math.floor(taps / 2) * dilation, image.length(axis + 1) - (taps - 1) * dilation);
    },
    applyPrologue(input, {}, window.padding),
  );
}

/** The layer's output shape, with a score for each refinement last. */
export function scoresOf({ hidden, hiddenBias, output, outputBias }: Scorer, input: Tensor, window: Window): Tensor {
  const tokens = isPointwise(window) ? input : centres(input, window);
  const features = convolve(
    tokens,
    hidden,
    { ...POINTWISE, stride: window.stride },
    { bias: hiddenBias, activation: 'relu' },
  );
  return convolve(features, output, POINTWISE, { bias: outputBias });
}

export function quantilesOf(scores: Float32Array): Float32Array {
  const sorted = scores.toSorted();
  return Float32Array.from(
    { length: QUANTILES },
    (_, at) => sorted[Math.round((at * (sorted.length - 1)) / (QUANTILES - 1))] ?? 0,
  );
}

/** The score above which a slice is used, so that the tokens have `bits` bits on average. */
export function thresholdAt({ quantiles }: Pick<Router, 'quantiles'>, bits: number): number {
  if (bits <= SLICE_BITS || bits >= ALL_BITS) return bits <= SLICE_BITS ? Infinity : -Infinity;
  const place = ((ALL_BITS - bits) / (ALL_BITS - SLICE_BITS)) * (QUANTILES - 1);
  const [below, above] = [quantiles[Math.floor(place)], quantiles[Math.ceil(place)]];
  return below + (above - below) * (place % 1);
}

export function storeRouter(router: Router | undefined): Map<string, StoredTensor> {
  if (!router) return new Map();
  const { quantiles, hidden, hiddenBias, output, outputBias } = router;
  return new Map([
    ['routerHidden', storedHalves(hidden.data, hidden.shape)],
    ['routerHiddenBias', storedFloats(hiddenBias.data.slice(), hiddenBias.shape)],
    ['routerOutput', storedFloats(output.data.slice(), output.shape)],
    ['routerOutputBias', storedFloats(outputBias.data.slice(), outputBias.shape)],
    ['routerQuantiles', storedFloats(quantiles, [QUANTILES])],
  ]);
}

export function hasRouter(parts: Pick<StoredParts, 'has'>): boolean {
  return parts.has('routerHidden');
}

export function readRouter(parts: StoredParts, inputs: number): Router {
  const hidden = parts.floats('routerHidden', 'F16', [ANY, inputs]);
  const width = hidden.length / inputs;
  const read = (name: string, shape: number[]): Tensor => Tensor.of(parts.floats(name, 'F32', shape), shape);
  const quantiles = parts.floats('routerQuantiles', 'F32', [QUANTILES]);
  if (quantiles.some((score, at) => score < quantiles[at - 1])) parts.refuse("has its router's quantiles out of order");
  return {
    hidden: Tensor.of(hidden, [width, inputs]),
    hiddenBias: read('routerHiddenBias', [width]),
    output: read('routerOutput', [REFINEMENTS, width]),
    outputBias: read('routerOutputBias', [REFINEMENTS]),
    quantiles,
  };
}
