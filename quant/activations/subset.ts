// Each channel of each sample is normalized to ±1 and rounded to that channel's own points.
import { z } from 'zod';
import { storedArray } from '../../formats/weights/stored-tensor.js';
import { type SnapSettings, snapChannels } from '../../tensor/channel-statistics.js';
import { binary } from '../../tensor/elementwise.js';
import { concat, reshape } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { type Epilogue, integerProduct } from '../../tensor/product.js';
import { applyPrologue, quantizeActivations } from '../../tensor/prologue.js';
import {
  dequantize,
  fitGrid,
  type IntegerMatrix,
  packIntegers,
  roundToGrid,
} from '../../tensor/quantized/integer-matrix.js';
import { convolve } from '../../tensor/spatial/convolve.js';
import type { Window } from '../../tensor/spatial/window.js';
import { Tensor } from '../../tensor/tensor.js';
import { ANY, type StoredParts } from '../layer/stored-parts.js';
import { type ActivationQuantizer, type ActivationSite, straightThrough } from './quantizer.js';

export const subsetSchema = z.strictObject({ kind: z.literal('subset'), centred: z.boolean() });

/** A point is stored as a whole number of these parts of 1. */
export const POINT_PARTS = 1024;
/** With fewer pixels, refolding the weights for each image would cost more than its product. */
const FOLDING_PIXELS = 1024;
const UNIT_GRID = { steps: [1 / 127], zeros: [127], largestCode: 254 };

function oneSample(after: Epilogue, sample: number): Epilogue {
  const own = (x: Tensor | undefined): Tensor | undefined =>
    x && x.rank > 1 && x.length(0) > 1 ? x.narrow(0, sample, 1) : x;
  const { partial, shift, gate, residual } = after;
  return { ...after, partial: own(partial), shift: own(shift), gate: own(gate), residual: own(residual) };
}

/** One image, with its channels' spreads multiplied into 8-bit weights. `weight` is [outputs * taps, channels]. */
function foldedProduct(
  image: Tensor,
  { weight, grid }: { weight: Tensor; grid: IntegerMatrix['grid'] },
  { window, settings }: { window: Window; settings: SnapSettings },
  after: Epilogue,
): Tensor {
  const { values, centres, spreads } = snapChannels(image, settings);
  const [folded, bytes] = [binary('mul', weight, spreads).data, { ...grid, bits: 8, groupSize: 0 }];
  const packed = packIntegers(roundToGrid(folded, bytes, fitGrid(folded, bytes)));
  // The means are a convolution of an image of ones, whose padding keeps the taps beyond the border from counting.
  const perTap = reshape(convolve(centres, weight), [grid.rows, grid.taps]);
  const ones = Tensor.empty(image.shape.with(-1, 1));
  ones.data.fill(1);
  const partial = convolve(ones, perTap, window, { partial: after.partial });
  return integerProduct(quantizeActivations(values, {}, window, 8, UNIT_GRID), packed, window, { ...after, partial });
}

/** `points` is [points, channels], rising down each column, where a column with fewer points repeats its last. */
export function subsetQuantizer(
  { definition }: ActivationSite,
  centred: boolean,
  points: Int16Array,
): ActivationQuantizer {
  const { window, inputs } = definition;
  const shape = [points.length / inputs, inputs];
  const settings = {
    centred,
    codebook: Tensor.of(
      Float32Array.from(points, (point) => point / POINT_PARTS),
      shape,
    ),
  };
  const decoded = (x: Tensor): Tensor => snapChannels(x, { ...settings, decode: true }).values;
  return {
    settings: { kind: 'subset', centred },
    tensors: { codebook: storedArray('I16', points, shape) },
    simulate: (x) => straightThrough(x, () => decoded(x)),
    bind(weights) {
      const [packed, { grid }] = [packIntegers(weights), weights];
      let weight: Tensor | undefined;
      return (x, before, after) => {
        const input = applyPrologue(x, before);
        const batch = input.length(0);
        if (input.size / (batch * inputs) < FOLDING_PIXELS) {
          return integerProduct(quantizeActivations(decoded(input), {}, window, 8), packed, window, after);
        }
        weight ??= Tensor.of(dequantize(weights), [grid.rows * grid.taps, inputs]);
        const matrix = { weight, grid };
        const images = Array.from({ length: batch }, (_, sample) =>
          scope(() =>
            foldedProduct(input.narrow(0, sample, 1), matrix, { window, settings }, oneSample(after, sample)),
          ),
        );
        return batch === 1 ? images[0] : concat(images, 0);
      };
    },
  };
}

export function readCodebook(parts: StoredParts, { definition: { inputs }, bits }: ActivationSite): Int16Array {
  const points = Int16Array.from(parts.floats('codebook', 'I16', [ANY, inputs]));
  const sound = points.every(
    (point, at) => Math.abs(point) <= POINT_PARTS && (at < inputs || point >= points[at - inputs]),
  );
  if (!sound || points.length > inputs * 2 ** bits) parts.refuse('has an impossible codebook');
  return points;
}
