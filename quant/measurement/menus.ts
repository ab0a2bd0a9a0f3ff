// Prices each form that a measured layer could take by the error that it would leave in the final sample.
import { leastBy, medianOf, sumOf } from '../../tensor/values.js';
import type { Precision } from '../layer/quantized-layer.js';
import { type LayerPlan, precisionFor } from '../recipes/apply-recipe.js';
import { type Choice, costsOf, type LayerForm, undominated } from './choices.js';
import type { LayerMeasurement, Measurement } from './measure.js';
import { type WeightTrial, weightTrial } from './weight-trials.js';

/** A trial is noisy, so a form must do this much better than a plainer one to be believed. */
const MARGIN = 1.1;
const STRONGER_DAMPINGS = [10, 100];

/** A few trajectories are far less stable than the rest. Each counts relative to its own error, as in a mean PSNR. */
export function trajectoryWeights({ layers, trajectories }: Measurement): number[] {
  const errors = layers.map(({ effects }) => effects.inputErrors()).filter((each) => each.length > 0);
  const totals = Array.from({ length: trajectories }, (_, trajectory) =>
    sumOf(errors, (each) => Math.min(...each.map((error) => error[trajectory])) || 0),
  );
  const least = medianOf(totals) / 10;
  return totals.map((error) => (error > 0 ? 1 / Math.max(error, least) : 0));
}

export function dampingOf({ passes }: LayerPlan): number | undefined {
  return (passes[passes.length - 1].options as { damping?: number }).damping;
}

/** Error feedback is damped further, or dropped, where it does worse on inputs that it has not seen. */
function checkedDamping(trial: WeightTrial, precision: Precision, usual?: number): number | undefined {
  if (usual === undefined) return undefined;
  let [best, least]: [number | undefined, number] = [usual, trial(precision, usual)];
  for (const damping of [...STRONGER_DAMPINGS.map((factor) => factor * usual), undefined]) {
    const error = trial(precision, damping);
    if (MARGIN * error < least) [best, least] = [damping, error];
  }
  return best;
}

/** Undefined for a layer whose effect could not be measured. `precisions` are those that it may have. */
export function menuOf(
  { plan, inputs, effects }: LayerMeasurement,
  weights: readonly number[],
  precisions: readonly Precision[],
  rows: number,
): Choice[] | undefined {
  const [{ definition }, { transforms }, sample] = [plan.layer, effects, effects.weightSample(weights)];
  if (!sample) return undefined;
  const trials = transforms.map((transform) => weightTrial(sample, transform, inputs, plan.precision));
  const best = leastBy(trials, (trial) => trial(plan.precision, dampingOf(plan)));
  const damping = checkedDamping(best, plan.precision, dampingOf(plan));
  const priced = (form: LayerForm, error: number): Choice => ({ ...form, ...costsOf(definition, rows, form), error });
  const choices = effects.inputErrors().flatMap((errors, index) => {
    const [transform, inputError] = [
      transforms[index],
      errors.reduce((sum, error, at) => sum + error * weights[at], 0),
    ];
    const doubt = index === 0 ? 1 : MARGIN;
    return precisions.flatMap((given) => {
      const precision = precisionFor(given);
      const weightError = trials[index](precision, damping);
      return [
        priced({ precision, transform, damping }, doubt * (weightError + inputError)),
        priced(
          { precision: { ...precision, activationBits: 8 }, transform, damping, unrounded: true },
          doubt * weightError,
        ),
      ];
    });
  });
  return choices.every(({ error }) => Number.isFinite(error)) ? undominated([priced({}, 0), ...choices]) : undefined;
}
