// EfficientDM (He, Liu, Wu, Zhou and Zhuang, 2024): low-rank adapters that are rounded together with the weights, at
// a rate in proportion to each layer's step, and a learned activation grid for each denoising step.
import { z } from 'zod';
import type { LayerDefinition } from '../../models/layer.js';
import { sumOf } from '../../tensor/values.js';
import { siteOf } from '../layer/layer-state.js';
import { type QuantizedLayer, readLayer } from '../layer/quantized-layer.js';
import type { TrainingContext } from '../training/context.js';
import { targetSchema, trainedOnPictures } from '../training/distillation.js';
import { teacherExamples } from '../training/examples.js';
import { train } from '../training/loop.js';
import type { NetworkMethod } from '../training/method.js';
import { needsLayers, Student, stepError } from '../training/student.js';
import { tableForm } from '../training/trainable/activations.js';
import { adapterForm, meanStep, needsPlainGrid } from '../training/trainable/weights.js';

export const adapterOptions = z.strictObject({
  /** At most half of a layer's narrower side. */
  rank: z.int().min(1).max(4096).default(32),
  /** Of the adapters, in steps of the weights' grid. */
  rate: z.number().positive().default(0.01),
  /** Of the static activation grids, relative to their size. */
  gridRate: z.number().min(0).default(0.01),
  /** Without it, every layer's adapter learns at the rate of the mean step. */
  scaleAware: z.boolean().default(true),
  /** Without it, the static grids stay grouped as they came. */
  perStep: z.boolean().default(true),
  /** Of biases and channel divisors, relative to their size. They are all that a layer with a dynamic grid can learn of its input. */
  floatRate: z.number().min(0).default(0),
  /** Whether the loss is each step's error, as in the paper, or the finished picture's. */
  target: targetSchema.default('steps'),
});

/** A calibrated recipe has chosen its codes with care, so the adapters move slowly. */
export const ADAPTERS_AFTER_RECIPE = { target: 'pictures', rate: 0.003, gridRate: 0.003, floatRate: 0.0015 };

function overallStep({ chosen, quantization }: TrainingContext): number {
  const steps = chosen.map(({ name, definition }) =>
    meanStep(readLayer(definition, quantization.layers.get(name) as QuantizedLayer).integers),
  );
  return sumOf(steps, (step) => step) / steps.length;
}

/** The ends of the network keep their weights. */
function isAdapted({ role }: LayerDefinition): boolean {
  return role !== 'first' && role !== 'last';
}

/** A layer with a dynamic activation grid keeps that. */
export function adaptedStudent(
  training: TrainingContext,
  { rank, rate, gridRate, scaleAware, perStep, floatRate, target }: z.output<typeof adapterOptions>,
): Student {
  const step = scaleAware ? undefined : overallStep(training);
  const adapter = { rank, rate, scaleRate: rate / 100, step, fromCodes: target === 'pictures' };
  return new Student(training, (definition, parts) => {
    const { table } = parts.activations;
    return {
      floatRate,
      weights: isAdapted(definition) ? adapterForm(definition, parts, adapter) : undefined,
      inputs:
        table &&
        tableForm(siteOf({ definition, ...parts }), table, gridRate, perStep ? training.plan.timesteps : undefined),
    };
  });
}

export const efficientdm: NetworkMethod<z.output<typeof adapterOptions>> = {
  kind: 'network',
  options: adapterOptions,
  afterRecipe: ADAPTERS_AFTER_RECIPE,
  whyUnsupported: (subject) => needsLayers(subject) ?? needsPlainGrid(subject, isAdapted),
  async learn(training, settings) {
    const student = adaptedStudent(training, settings);
    if (settings.target === 'pictures') return trainedOnPictures(training, student);
    const examples = await teacherExamples(training);
    const record = await train(training, {
      parameters: student.parameters,
      iterations: 2000,
      batchAt: examples.batchAt,
      loss: (example) => stepError(student.forward, example),
      validate: () => student.validate(examples.validation),
    });
    return student.finish(record);
  },
};
