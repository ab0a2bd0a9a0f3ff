// What each layer can be, and what each choice costs in bytes, time and error.

import type { Layer } from '../../models/layer.js';
import { weightCount } from '../../models/layer.js';
import { leastBy, medianOf, sumOf } from '../../tensor/values.js';
import { type Precision, storedSize } from '../layer/quantized-layer.js';
import { daq } from '../methods/daq.js';
import type { DiffproOptions } from '../methods/diffpro.js';
import type { LayerPlan } from '../recipes/apply-recipe.js';
import type { CandidateEvaluator } from './evaluator.js';
import { type RoundedLayers, roundingKey, type Variant, type Variants } from './rounded-layers.js';
import { finalError, layerErrors, spreadOver } from './sensitivity.js';

/** Sensitivity is measured at the end of a trajectory this short, with one layer at about this many bits. */
const PROBE_STEPS = 5;
const PROBE_BITS = 4;
const LAYER_ERROR_CALLS = 3;
/** DAQ is slower than the default grids, so it must cut a layer's error by this factor. */
const DAQ_ADVANTAGE = 0.9;
const TIMING_REPEATS = 2;
/** About what a tensor's entry takes in a file's header, besides its name. */
const HEADER_BYTES = 80;

export interface Choice extends Variant {
  bytes: number;
  /** For each image, in one call of the denoiser. */
  seconds: number;
  /** Its share of the final sample's squared error, if the layers' errors add up. */
  error: number;
}

export interface Candidates {
  readonly layer: Layer;
  choices: Choice[];
}

export function listChoices(
  plan: LayerPlan,
  roundedLayers: RoundedLayers,
  evaluator: CandidateEvaluator,
  options: DiffproOptions,
): Candidates {
  const { layer } = plan;
  const grouped = { kind: 'grouped', ...options.daqOptions } as const;
  const fitsDaq = options.daq !== 'never' && daq.appliesTo?.(layer.definition, options.daqOptions);
  const grids = !fitsDaq ? [undefined] : options.daq === 'always' ? [grouped] : [undefined, grouped];
  const widths = (options.activationBits ?? [plan.precision.activationBits]).toSorted((a, b) => b - a);
  const choices = roundedLayers.precisionsOf(plan).flatMap((rounding): Choice[] => {
    const stored = roundedLayers.layerOf(layer, rounding);
    const bytes = storedSize(stored) + (stored.tensors.size + 1) * (layer.name.length + HEADER_BYTES);
    return widths.flatMap((activationBits) =>
      grids.map((grid) => ({ precision: { ...rounding, activationBits }, daq: grid, bytes, seconds: 0, error: 0 })),
    );
  });
  const float = {
    bytes: weightCount(layer.definition) * evaluator.floatWeightBytes + HEADER_BYTES,
    seconds: 0,
    error: 0,
  };
  return { layer, choices: options.floatLayers ? [...choices, float] : choices };
}

/** Sorts the choices into versions of the network, one for each key, with each layer's first choice of that key. */
function intoColumns(menus: readonly Candidates[], keyOf: (choice: Choice, layer: Layer) => string | undefined) {
  const columns = new Map<string, Map<Layer, Choice>>();
  for (const { layer, choices } of menus) {
    for (const choice of choices) {
      const key = keyOf(choice, layer);
      if (key === undefined || columns.get(key)?.has(layer)) continue;
      columns.set(key, (columns.get(key) ?? new Map<Layer, Choice>()).set(layer, choice));
    }
  }
  return columns;
}

function activationKey({ precision, daq: grid }: Choice): string {
  return `a${precision?.activationBits}${grid ? 'daq' : ''}`;
}

/**
 * A choice's error is that at its layer's output, times how much of such an error reaches the final sample. Errors
 * of weights and of activations are taken to add, so each kind is measured with only one choice of the other.
 */
export async function priceErrors(
  menus: readonly Candidates[],
  roundedLayers: RoundedLayers,
  evaluator: CandidateEvaluator,
  calibrated: readonly number[],
): Promise<void> {
  const timesteps = spreadOver([...new Set(calibrated.map(Math.round))], PROBE_STEPS);
  const teacher = await evaluator.trace(new Map(), timesteps);
  const calls = spreadOver(teacher.calls.toReversed(), LAYER_ERROR_CALLS);
  const bitsOf = ({ precision }: Choice): number => precision?.weightBits ?? -Infinity;
  const anchors = new Map(menus.map(({ layer, choices }) => [layer, leastBy(choices, (choice) => -bitsOf(choice))]));
  const weightKey = ({ precision }: Choice, layer: Layer): string => roundingKey(layer, precision as Precision);
  const columns = intoColumns(menus, (choice, layer) => {
    const anchor = anchors.get(layer) as Choice;
    if (!choice.precision) return undefined;
    if (activationKey(choice) !== activationKey(anchor))
      return weightKey(choice, layer) === weightKey(anchor, layer) ? activationKey(choice) : undefined;
    return weightKey(choice, layer);
  });
  const errors = new Map<string, Map<Layer, number>>();
  const report = (done: number): Promise<void> =>
    evaluator.report('Measuring sensitivity', done / (columns.size + menus.length));
  for (const [key, column] of columns) {
    await report(errors.size);
    errors.set(key, layerErrors(evaluator.network, roundedLayers.kernelsOf(column), calls));
  }
  for (const [index, candidates] of menus.entries()) {
    const { layer, choices } = candidates;
    const anchorError = errors.get(weightKey(anchors.get(layer) as Choice, layer))?.get(layer) ?? 0;
    const activationError = (choice: Choice): number => errors.get(activationKey(choice))?.get(layer) ?? anchorError;
    const localError = (choice: Choice): number => {
      if (!choice.precision) return 0;
      const weights = (errors.get(weightKey(choice, layer))?.get(layer) ?? 0) - anchorError;
      return Math.max(0, weights) + activationError(choice);
    };
    const probe = leastBy(choices, (choice) => Math.abs(bitsOf(choice) - PROBE_BITS));
    const student = await evaluator.trace(roundedLayers.kernelsOf(new Map([[layer, probe]])), timesteps);
    const gain = finalError(student, teacher) / (localError(probe) || 1);
    for (const choice of choices) choice.error = gain * localError(choice);
    const optional = choices.some((choice) => choice.precision && !choice.daq);
    const earnsDaq = (choice: Choice): boolean =>
      activationError(choice) < DAQ_ADVANTAGE * activationError({ ...choice, daq: undefined });
    candidates.choices = choices.filter((choice) => !choice.daq || !optional || earnsDaq(choice));
    await report(columns.size + index + 1);
  }
}

/** Times the layers inside the network, where the caches are as they will be. Gives the seconds spent outside them. */
export async function priceSeconds(
  menus: readonly Candidates[],
  roundedLayers: RoundedLayers,
  evaluator: CandidateEvaluator,
): Promise<number> {
  const keyOf = (choice: Choice): string => `w${choice.precision?.weightBits}${activationKey(choice)}`;
  const columns = intoColumns(menus, keyOf);
  const others: Variants = new Map(menus.map(({ layer, choices }) => [layer, choices[0]]));
  const [rests, slowdowns]: number[][] = [[], []];
  for (const [key, column] of columns) {
    await evaluator.report('Timing the kernels', rests.length / columns.size);
    const kernels = roundedLayers.kernelsOf(new Map([...others, ...column]));
    const { call, layers, rest } = await evaluator.stopwatch.time(kernels, TIMING_REPEATS);
    for (const { layer, choices } of menus) {
      for (const choice of choices) if (keyOf(choice) === key) choice.seconds = layers.get(layer) ?? 0;
    }
    const best = rest + sumOf([...layers.values()], (seconds) => seconds);
    rests.push(best - sumOf(menus, ({ layer }) => layers.get(layer) ?? 0));
    slowdowns.push(call / best);
  }
  await evaluator.report('Timing the kernels', 1);
  // Best times rank the choices well, but a whole call is never at its best everywhere.
  const slowdown = medianOf(slowdowns);
  for (const choice of menus.flatMap(({ choices }) => choices)) choice.seconds *= slowdown;
  return slowdown * medianOf(rests);
}
