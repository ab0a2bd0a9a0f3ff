// Ways to learn how a layer's slices are clipped, and which tokens use them.
import type { LayerDefinition } from '../../../models/layer.js';
import { binary, unary } from '../../../tensor/elementwise.js';
import { gather } from '../../../tensor/gather.js';
import { toArray } from '../../../tensor/layout.js';
import { scope } from '../../../tensor/memory.js';
import { roundValues } from '../../../tensor/quantized/rounding.js';
import { Generator } from '../../../tensor/random.js';
import { Tensor } from '../../../tensor/tensor.js';
import { REFINEMENTS, type Scorer } from '../../layer/extensions/slice-router.js';
import type { LayerParts } from '../../layer/quantized-layer.js';
import type { LayerWeights } from '../../weights/format.js';
import { runsShape } from '../../weights/runs.js';
import { FIRST_LEVELS, gridsOver, runRanges, SMALLEST_STEP, sliceUp, sliceWeights } from '../../weights/slices.js';
import { type Parameter, parameter } from '../optimizer.js';
import { beforeRounding } from './formats.js';

/** OmniQuant's start, which clips 2% of a range. */
const FIRST_LOGIT = 4;
const FEWEST_FEATURES = 8;
const INPUTS_PER_FEATURE = 16;
/** Enough to break the ties between tokens. */
const FIRST_SPREAD = 0.01;

export interface ClippingForm {
  readonly parameters: readonly Parameter[];
  /** The slices that end at these rising widths, each as [outputs, taps * inputs]. */
  slices(ends: readonly number[]): Tensor[];
  finish(): LayerWeights;
}

/** Each end of a group's range is its weights' own, times a sigmoid (OmniQuant: Shao and others, 2024). */
export function clippingForm(definition: LayerDefinition, parts: LayerParts, rate: number): ClippingForm {
  const { grid, weights } = beforeRounding(definition, parts);
  const [shape, depth] = [runsShape(grid), weights.length(1)];
  const groupSize = Math.min(depth, grid.groupSize || depth);
  const extremes = runRanges(weights.data, grid).map((ends) => Tensor.of(ends, shape));
  const parameters = extremes.map(({ data }) =>
    parameter(
      data.map(() => FIRST_LOGIT),
      shape,
      rate,
    ),
  );
  const range = (): Tensor[] =>
    extremes.map((ends, at) => binary('mul', unary('sigmoid', parameters[at].values), ends));
  const overRuns = {
    sources: Int32Array.from({ length: depth }, (_, at) => Math.floor(at / groupSize)),
    factors: new Float32Array(depth).fill(1),
    targets: new Int32Array(0),
  };
  const zeros = Tensor.of(new Float32Array(extremes[0].size), shape);
  return {
    parameters,
    slices(ends) {
      const [low, high] = range();
      const span = binary('max', binary('sub', high, low), FIRST_LEVELS * SMALLEST_STEP);
      const sums = ends.map((bits) => {
        const steps = binary('div', span, 2 ** bits);
        // Flooring to a bin is rounding to its centre.
        const lowest = gather(binary('add', low, binary('div', steps, 2)), overRuns);
        return binary(
          'add',
          roundValues(binary('sub', weights, lowest), { bits, width: depth, groupSize, steps, zeros }),
          lowest,
        );
      });
      return sums.map((sum, at) => (at === 0 ? sum : binary('sub', sum, sums[at - 1])));
    },
    finish() {
      const [lows, highs] = scope(() => range().map(toArray));
      return sliceWeights(sliceUp(weights.data, grid, gridsOver(lows, highs)), grid);
    },
  };
}

/** It starts with every gate open, and each slice a little less wanted than the one before. */
export function scorerForm({ inputs }: LayerDefinition, rate: number): { parameters: Parameter[]; scorer: Scorer } {
  const [width, generator] = [
    Math.max(FEWEST_FEATURES, Math.floor(inputs / INPUTS_PER_FEATURE)),
    new Generator(inputs),
  ];
  const random = (rows: number, columns: number, spread: number): Parameter =>
    parameter(
      generator.normal(rows * columns).map((value) => (value * spread) / Math.sqrt(columns)),
      [rows, columns],
      rate / Math.sqrt(columns),
    );
  const parameters = [
    random(width, inputs, 1),
    parameter(new Float32Array(width), [width], rate),
    random(REFINEMENTS, width, FIRST_SPREAD),
    parameter(
      Array.from({ length: REFINEMENTS }, (_, slice) => 1 - slice / REFINEMENTS),
      [REFINEMENTS],
      rate,
    ),
  ];
  const [hidden, hiddenBias, output, outputBias] = parameters.map(({ values }) => values);
  return { parameters, scorer: { hidden, hiddenBias, output, outputBias } };
}
