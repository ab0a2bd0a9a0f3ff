// The distillation that the learned methods share. They differ in what their student learns.
import { z } from 'zod';
import type { LayerDefinition } from '../../models/layer.js';
import { siteOf } from '../layer/layer-state.js';
import type { LayerParts } from '../layer/quantized-layer.js';
import type { Quantization } from '../quantization.js';
import type { TrainingContext } from './context.js';
import { plainExamples, stressingLastStep, teacherExamples } from './examples.js';
import { imageValidation } from './image-validation.js';
import { type TrainingSpec, train } from './loop.js';
import { relativeError } from './losses.js';
import type { Student } from './student.js';
import { type TrainableActivations, tableForm } from './trainable/activations.js';

export const VALIDATIONS = 6;
/** Up to so many iterations, only the start and the end are compared, and on fewer images. */
const SHORT_RUN = 300;

export const distillationOptions = z.strictObject({
  /** The share of the samples that come from the last step. */
  lastStep: z.number().min(0).max(0.9).default(0.35),
});

/** A layer with static activation grids learns them. */
export function gridsForm(
  definition: LayerDefinition,
  parts: LayerParts,
  rate: number,
): TrainableActivations | undefined {
  const { table } = parts.activations;
  return table && tableForm(siteOf({ definition, ...parts }), table, rate);
}

/** Trains on each sample's relative error, and keeps what gives the best finished images. `changes` has a method's own ways. */
export async function distilled(
  training: TrainingContext,
  student: Student,
  { lastStep }: z.output<typeof distillationOptions>,
  changes: Partial<TrainingSpec> = {},
): Promise<Quantization> {
  // Validating in full would take a third of a short run.
  const short = (training.context.recipe.training?.iterations ?? Infinity) <= SHORT_RUN && !changes.validations;
  const record = await train(training, {
    parameters: student.parameters,
    iterations: 2000,
    batchAt: (await teacherExamples(training, stressingLastStep(plainExamples, lastStep))).batchAt,
    loss: ({ input, target }) => relativeError(student.forward(input), target),
    validations: short ? 1 : VALIDATIONS,
    validate: await imageValidation(training, student, short ? 2 : undefined),
    ...changes,
  });
  return student.finish(record);
}
