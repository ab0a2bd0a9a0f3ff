// Ways to learn a layer's integer weights.

import { UserError } from '../../../errors.js';
import type { LayerDefinition } from '../../../models/layer.js';
import { binary, unary } from '../../../tensor/elementwise.js';
import { toArray } from '../../../tensor/layout.js';
import { scope } from '../../../tensor/memory.js';
import { dequantize, groupsPerRow, type IntegerMatrix, roundToGrid } from '../../../tensor/quantized/integer-matrix.js';
import { roundValues } from '../../../tensor/quantized/rounding.js';
import { Generator } from '../../../tensor/random.js';
import { convolve } from '../../../tensor/spatial/convolve.js';
import { POINTWISE } from '../../../tensor/spatial/window.js';
import { Tensor } from '../../../tensor/tensor.js';
import { weightToRound } from '../../layer/layer-state.js';
import type { LayerParts } from '../../layer/quantized-layer.js';
import { weightMatrix } from '../../layer/simulated-kernel.js';
import { mean } from '../losses.js';
import type { NetworkInfo } from '../method.js';
import { type Parameter, parameter } from '../optimizer.js';
import type { TrainableWeights, WeightRates } from './form.js';

/**
 * Where a weight starts, in steps from its code, if an earlier pass did not round it to the nearest. At the very edge, the
 * first updates would undo that pass's work.
 */
const LEANING = 0.1;
/** AdaRound stretches its sigmoid to these ends, so that it can reach 0 and 1. */
const [STRETCH_LOW, STRETCH_HIGH] = [-0.1, 1.1];

/** The step of each weight. */
function stepsOf({ grid, scales, multipliers }: IntegerMatrix): Float32Array {
  const ones = new Uint8Array(grid.rows * grid.taps * grid.channels).fill(1);
  return dequantize({ grid: { ...grid, bits: 8 }, stream: ones, scales, multipliers });
}

export function meanStep({ grid, scales, multipliers }: IntegerMatrix): number {
  const groups = groupsPerRow(grid);
  if (groups === 0) return scales.reduce((sum, scale) => sum + scale, 0) / grid.rows;
  return (
    multipliers.reduce((sum, multiplier, at) => sum + Math.abs(multiplier) * scales[Math.floor(at / groups)], 0) /
    multipliers.length
  );
}

/** A float weight, moved if it has to be so that it rounds to what an earlier pass gave it. */
export function leaning(exact: number, rounded: number, step: number): number {
  const miss = exact - rounded;
  return rounded + (Math.abs(miss) < 0.4999 * step ? miss : Math.sign(miss) * LEANING * step);
}

/** `whyUnsupported` for a method that uses the forms of this file, on the layers whose weights it `learns`. */
export function needsPlainGrid(
  subject: NetworkInfo,
  learns = (_: LayerDefinition): boolean => true,
): string | undefined {
  for (const { definition } of subject.chosen) {
    const rounding = subject.roundingOf(definition);
    if (!rounding?.method.formatBits || !learns(definition)) continue;
    const way = rounding.method.form ? 'train it with qat' : 'exclude that layer';
    return `needs weights on the plain grid, but ${rounding.name} gives ${definition.name} a format of its own; ${way}, or round it with rtn or gptq`;
  }
  return undefined;
}

function latentWeights(definition: LayerDefinition, parts: LayerParts, fromCodes = false): Float32Array {
  const { encoded } = parts.integers;
  if (encoded)
    throw new UserError(
      `${definition.name} is in the format ${encoded.format.kind}, and this training needs the plain grid`,
    );
  if (fromCodes) return dequantize(parts.integers);
  const exact = weightToRound({ ...parts, definition, grid: parts.integers.grid });
  const [rounded, steps] = [dequantize(parts.integers), stepsOf(parts.integers)];
  for (let at = 0; at < exact.length; at++) rounded[at] = leaning(exact[at], rounded[at], Math.abs(steps[at]));
  return rounded;
}

/** Rounds `latent` straight through, on the layer's grid, whose row scales are learned as multiples of their first values. */
function straightThroughForm(
  integers: IntegerMatrix,
  latent: () => Tensor,
  own: readonly Parameter[],
  scaleRate: number,
): TrainableWeights {
  const { grid } = integers;
  const groups = groupsPerRow(grid) || 1;
  const gains = parameter(new Float32Array(grid.rows).fill(1), [grid.rows, 1], scaleRate, { bounds: [0.01, 100] });
  const firstScales = Tensor.of(integers.scales, [grid.rows, 1]);
  const multipliers = Tensor.of(grid.groupSize ? integers.multipliers : new Float32Array(grid.rows).fill(1), [
    grid.rows,
    groups,
  ]);
  const zeros = Tensor.of(new Float32Array(grid.rows * groups).fill(2 ** (grid.bits - 1)));
  const width = grid.groupSize ? grid.channels : grid.taps * grid.channels;
  const scales = (): Tensor => binary('mul', gains.values, firstScales);
  const weight = (): Tensor =>
    roundValues(latent(), {
      bits: grid.bits,
      width,
      groupSize: grid.groupSize || width,
      steps: binary('mul', scales(), multipliers),
      zeros,
    });
  return {
    parameters: [...own, gains],
    weight,
    finish: () =>
      scope(() => roundToGrid(weight().data, grid, { scales: toArray(scales()), multipliers: integers.multipliers })),
  };
}

/** Every weight is learned. */
export function latentForm(
  definition: LayerDefinition,
  parts: LayerParts,
  { rate, scaleRate, fromCodes }: WeightRates,
): TrainableWeights {
  const latent = {
    values: weightMatrix(definition, latentWeights(definition, parts, fromCodes)),
    rate: rate * meanStep(parts.integers),
  };
  return straightThroughForm(parts.integers, () => latent.values, [latent], scaleRate);
}

export interface AdapterSettings extends WeightRates {
  readonly rank: number;
  /** The step that `rate` is measured in, where it is not the layer's own. */
  readonly step?: number;
}

/**
 * Frozen weights plus a low-rank update. The random factor has unit variance and learns at `rate`; the other starts at
 * zero and learns at `rate` steps, so that both change the update by a like share of a step.
 */
export function lowRankUpdate(
  frozen: Tensor,
  wantedRank: number,
  rate: number,
  step: number,
): { parameters: Parameter[]; latent(): Tensor } {
  const [outputs, depth] = frozen.shape;
  const rank = Math.max(1, Math.min(wantedRank, Math.floor(Math.min(outputs, depth) / 2)));
  const down = parameter(new Generator(depth).normal(depth * rank), [depth, rank], 10 * rate);
  const up = parameter(new Float32Array(outputs * rank), [outputs, rank], (rate * step) / Math.sqrt(rank));
  return { parameters: [down, up], latent: () => convolve(up.values, down.values, POINTWISE, { residual: frozen }) };
}

/** A low-rank update is added to the frozen weights before rounding, so it vanishes into the codes. */
export function adapterForm(
  definition: LayerDefinition,
  parts: LayerParts,
  settings: AdapterSettings,
): TrainableWeights {
  const { rank, rate, scaleRate, step = meanStep(parts.integers) } = settings;
  const frozen = weightMatrix(definition, latentWeights(definition, parts, settings.fromCodes));
  const { parameters, latent } = lowRankUpdate(frozen, rank, rate, step);
  return straightThroughForm(parts.integers, latent, parameters, scaleRate);
}

export interface RoundingForm extends TrainableWeights {
  /** The mean of 1 − |2g − 1|^β, which is 0 once every choice is made. β is even. */
  indecision(beta: number): Tensor;
}

function raised(x: Tensor, exponent: number): Tensor {
  if (exponent === 1) return x;
  const even = raised(binary('mul', x, x), Math.floor(exponent / 2));
  return exponent % 2 ? binary('mul', even, x) : even;
}

/** AdaRound (Nagel, Amjad, van Baalen, Louizos and Blankevoort, 2020): each weight learns whether to round up or down. */
export function roundingForm(definition: LayerDefinition, parts: LayerParts, rate: number): RoundingForm {
  const { integers } = parts;
  const steps = weightMatrix(definition, stepsOf(integers));
  const half = 2 ** (integers.grid.bits - 1);
  const exact = latentWeights(definition, parts).map((weight, at) =>
    Math.min(half - 1, Math.max(-half, weight / steps.data[at])),
  );
  const floors = weightMatrix(
    definition,
    exact.map((value) => Math.min(half - 2, Math.floor(value))),
  );
  const logitOf = (fraction: number): number => Math.log((fraction - STRETCH_LOW) / (STRETCH_HIGH - fraction));
  const logits = parameter(
    exact.map((value, at) => logitOf(value - floors.data[at])),
    steps.shape,
    rate,
  );
  const choices = (): Tensor => {
    const stretched = binary(
      'add',
      binary('mul', unary('sigmoid', logits.values), STRETCH_HIGH - STRETCH_LOW),
      STRETCH_LOW,
    );
    return binary('min', binary('max', stretched, 0), 1);
  };
  const weightOf = (choice: Tensor): Tensor => binary('mul', binary('add', choice, floors), steps);
  return {
    parameters: [logits],
    weight: () => weightOf(choices()),
    indecision: (beta) =>
      binary('sub', Tensor.of([1], []), mean(raised(binary('sub', binary('mul', choices(), 2), 1), beta))),
    finish: () => scope(() => roundToGrid(weightOf(unary('round', choices())).data, integers.grid, integers)),
  };
}
