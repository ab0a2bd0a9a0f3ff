// Quantization-aware training of weights in whatever format their rounding pass gave them, by that method's own gradients.
import { z } from 'zod';
import { matchesAny, patternsSchema } from '../recipes/layer-patterns.js';
import type { TrainingContext } from '../training/context.js';
import { distillationOptions, distilled, gridsForm } from '../training/distillation.js';
import type { NetworkInfo, NetworkMethod } from '../training/method.js';
import { needsLayers, Student } from '../training/student.js';
import type { TrainableWeights } from '../training/trainable/form.js';
import { needsUntrained } from '../training/trainable/formats.js';
import { latentForm } from '../training/trainable/weights.js';

export const qatOptions = distillationOptions.extend({
  /** Of the weights, in steps of their grid. By default it is higher at fewer bits. */
  rate: z.number().positive().optional(),
  /** Of the weights' scales and of static activation grids, relative to their size. */
  scaleRate: z.number().min(0).default(0.003),
  /** Of biases, channel divisors and low-rank branches, relative to their size. What is learned of those has to be stored. */
  floatRate: z.number().min(0).default(0),
  /** Layers that keep their weights, and learn only the rest. */
  keep: patternsSchema.default([]),
});

type Options = z.output<typeof qatOptions>;

export function usualRate(bits: number): number {
  return bits <= 2 ? 0.02 : bits === 3 ? 0.01 : 0.005;
}

export function needsForms(subject: NetworkInfo, { keep }: Options): string | undefined {
  for (const { definition } of subject.chosen) {
    const rounding = subject.roundingOf(definition);
    if (rounding?.method.formatBits && !rounding.method.form && !matchesAny(keep, definition))
      return `cannot train the weights that ${rounding.name} gives ${definition.name}; exclude that layer, or list it in "keep"`;
  }
  return needsLayers(subject) ?? needsUntrained(subject);
}

/** `wrap` may change how a layer's weights are learned. */
export function qatStudent(
  training: TrainingContext,
  { rate, scaleRate, floatRate, keep }: Options,
  wrap = (form: TrainableWeights): TrainableWeights => form,
): Student {
  return new Student(training, (definition, parts) => {
    const rest = { inputs: gridsForm(definition, parts, scaleRate), floatRate };
    if (matchesAny(keep, definition)) return rest;
    const rounding = training.roundingOf(definition);
    const rates = { rate: rate ?? usualRate(parts.precision.weightBits), scaleRate };
    const form = rounding?.method.form?.(definition, parts, rates, rounding.options);
    return { ...rest, weights: wrap(form ?? latentForm(definition, parts, rates)) };
  });
}

export const qat: NetworkMethod<Options> = {
  kind: 'network',
  options: qatOptions,
  whyUnsupported: needsForms,
  learn: (training, options) => distilled(training, qatStudent(training, options), options),
};
