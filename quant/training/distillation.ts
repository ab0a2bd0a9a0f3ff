// The distillation that the learned methods share. They differ in what their student learns.
import { z } from 'zod';
import type { LayerDefinition } from '../../models/layer.js';
import { siteOf } from '../layer/layer-state.js';
import type { LayerParts } from '../layer/quantized-layer.js';
import type { Quantization } from '../quantization.js';
import type { TrainingContext } from './context.js';
import { type Collector, plainExamples, stressingLastStep, teacherExamples } from './examples.js';
import { finishedImages, imageValidation, unroll } from './image-validation.js';
import { type TrainingSpec, train } from './loop.js';
import { relativeError } from './losses.js';
import type { Student } from './student.js';
import { type TrainableActivations, tableForm } from './trainable/activations.js';

export const VALIDATIONS = 6;
/** Up to so many iterations, only the start and the end are compared, and on fewer images. */
const SHORT_RUN = 300;

/** An update goes back through every step of its trajectories, so there are fewer of both. */
const THROUGH_PICTURES = { iterations: 200, trajectories: 8, validations: 2 };

export const targetSchema = z.enum(['steps', 'pictures']);

export const distillationOptions = z.strictObject({
  /** Whether the loss is each step's error, or the finished picture's, which weighs each step by what it does to that. */
  target: targetSchema.default('steps'),
  /** In place of the method's usual count, for a recipe whose methods need different ones. `--iterations` overrides it. */
  iterations: z.int().min(1).max(100_000_000).optional(),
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

/**
 * The student samples, and the gradient goes back through all its steps. A step's own error cannot tell noise, which
 * later steps remove, from bias, which they add up, and lowering it trades the first for the second.
 */
export async function trainedOnPictures(
  training: TrainingContext,
  student: Student,
  collect: Collector = finishedImages,
  changes: Partial<TrainingSpec> = {},
): Promise<Quantization> {
  const { iterations, trajectories, validations } = THROUGH_PICTURES;
  const count = training.context.recipe.training?.batch ?? Math.min(training.batch, trajectories);
  const record = await train(training, {
    parameters: student.parameters,
    iterations,
    validations,
    batchAt: async (iteration) =>
      (await collect(training.trajectories('training', iteration * count, count), training))[0],
    loss: (example) => relativeError(unroll(training, student.frozen(), example), example.target),
    validate: await imageValidation(training, student, undefined, collect),
    ...changes,
  });
  return student.finish(record);
}

/** Trains on each sample's relative error, and keeps what gives the best finished images. `changes` has a method's own ways. */
export async function distilled(
  training: TrainingContext,
  student: Student,
  { target, iterations, lastStep }: z.output<typeof distillationOptions>,
  own: Partial<TrainingSpec> = {},
): Promise<Quantization> {
  const changes = { ...own, ...(iterations && { iterations }) };
  if (target === 'pictures') return trainedOnPictures(training, student, undefined, changes);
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
