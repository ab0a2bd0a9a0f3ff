// Rounds a few of a layer's outputs in each way that it could be rounded, and prices what they miss by the probe's
// weight gradients. Error feedback is fitted to calibration's inputs, and the gradients come from others.
import { binary } from '../../tensor/elementwise.js';
import { dense, lasting, reshape, toArray } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { applyPrologue, type ChannelTransform } from '../../tensor/prologue.js';
import { dequantize, type Feedback, fitGrid, roundToGrid } from '../../tensor/quantized/integer-matrix.js';
import { total } from '../../tensor/reduction.js';
import { convolve } from '../../tensor/spatial/convolve.js';
import { tapsOf } from '../../tensor/spatial/window.js';
import { Tensor } from '../../tensor/tensor.js';
import type { ChannelRange, MomentBlock } from '../calibration/hessian.js';
import { errorFeedback, importanceOf } from '../fitting/error-feedback.js';
import { squaredNorm } from '../fitting/output-metric.js';
import { forInputs, forWeights, type InputTransform } from '../layer/input-transform.js';
import { gridOf, type Precision } from '../layer/quantized-layer.js';
import type { InputSketch, WeightSample } from './layer-sketch.js';
import { channelEnergies } from './transforms.js';

/** The final sample's squared error from rounding the weights so. Without a damping, there is no error feedback. */
export type WeightTrial = (precision: Precision, damping?: number) => number;

function transformedRows(rows: Tensor, channels: number, transform?: ChannelTransform): Tensor {
  return scope(() => lasting(reshape(applyPrologue(reshape(rows, [1, -1, channels]), { transform }), rows.shape)));
}

function transformedSample({ definition, weights, gradients }: WeightSample, transform: InputTransform): WeightSample {
  return {
    definition,
    weights: transformedRows(weights, definition.inputs, forWeights(definition, transform)),
    gradients: transformedRows(gradients, definition.inputs, forInputs(definition, transform)),
  };
}

function narrowed({ definition, weights, gradients }: WeightSample, { start, channels }: ChannelRange): WeightSample {
  const cut = (rows: Tensor): Tensor => {
    const kept = reshape(rows, [-1, definition.inputs]).narrow(1, start, channels);
    return Tensor.of(toArray(kept), [rows.length(0), channels * tapsOf(definition.window)]);
  };
  return { definition: { ...definition, inputs: channels }, weights: cut(weights), gradients: cut(gradients) };
}

/** The moments of the transformed input, from the lower triangle of the plain one's. */
function transformedMoments(
  { data, shape: [size] }: Tensor,
  channels: number,
  transform?: ChannelTransform,
): MomentBlock {
  for (let row = 0; row < size; row++) for (let at = 0; at < row; at++) data[at * size + row] = data[row * size + at];
  const gram = scope(() => {
    const half = applyPrologue(Tensor.of(data, [1, size ** 2 / channels, channels]), { transform });
    return transformedRows(dense(reshape(half, [size, size]).permute([1, 0])), channels, transform);
  });
  return { columns: Int32Array.from({ length: size }, (_, at) => at), gram };
}

function missed(
  { definition, weights }: WeightSample,
  precision: Precision,
  block?: MomentBlock,
  feedback?: Feedback,
): Tensor {
  const grid = gridOf(definition, precision);
  const steps = fitGrid(weights.data, grid, !!block && grid.bits === 2, block && importanceOf(grid, [block]));
  const rounded = dequantize(roundToGrid(weights.data, grid, steps, feedback && [feedback]));
  return binary('sub', Tensor.of(rounded, weights.shape), weights);
}

function effectOf(errors: Tensor, { gradients }: WeightSample): number {
  return squaredNorm(convolve(errors, gradients));
}

/** What rounding to the nearest does if each weight errs on its own, which a few outputs tell with little noise. */
function independentEffect(sample: WeightSample, precision: Precision): number {
  return scope(() => {
    const errors = missed(sample, precision);
    return total(binary('mul', binary('mul', errors, errors), Tensor.of(channelEnergies(sample.gradients)))).data[0];
  });
}

/** Error feedback is tried on the `sampled` channels, and taken to do as well on the others. */
export function weightTrial(
  plain: WeightSample,
  transform: InputTransform,
  { sampled }: InputSketch,
  usual: Precision,
): WeightTrial {
  const whole = transformedSample(plain, transform);
  if (!sampled) return (precision) => independentEffect(whole, precision);
  const { start, channels } = sampled.range;
  const part = narrowed(whole, sampled.range);
  const own = forInputs(part.definition, {
    ...transform,
    divisors: transform.divisors?.subarray(start, start + channels),
  });
  const block = transformedMoments(sampled.moments.blocks[0].gram, channels, own);
  const isWhole = channels === plain.definition.inputs;
  const reach = isWhole ? 1 : independentEffect(whole, usual) / independentEffect(part, usual);
  const feedbacks = new Map<number, Feedback | undefined>();
  return (precision, damping) => {
    if (!Number.isFinite(reach)) return independentEffect(whole, precision);
    if (damping === undefined) return reach * scope(() => effectOf(missed(part, precision), part));
    if (!feedbacks.has(damping)) feedbacks.set(damping, errorFeedback(block, damping, true));
    return reach * scope(() => effectOf(missed(part, precision, block, feedbacks.get(damping)), part));
  };
}
