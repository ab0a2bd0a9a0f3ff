// QArtSR (Zhu, Qin, Yang, Li, Guo, Zhang, Rahardja and Yang): a one-step upscaler is retrained at a low timestep, its
// modules are quantized and trained from the output back, and then all are trained together. Its weights stay frozen:
// what learns is a low-rank correction inside the rounding, the float bypass, the channel factors and the steps.

import { z } from 'zod';
import type { DenoiserInput } from '../../models/network.js';
import { takeStep } from '../../samplers/one-step.js';
import { binary } from '../../tensor/elementwise.js';
import { withoutGradient } from '../../tensor/gradients/tape.js';
import type { Tensor } from '../../tensor/tensor.js';
import { withRecords } from '../quantization.js';
import type { TrainingContext } from '../training/context.js';
import { gridsForm } from '../training/distillation.js';
import { type Example, teacherExamples, teacherOutput } from '../training/examples.js';
import { type TrainingSpec, train } from '../training/loop.js';
import { meanSquaredError } from '../training/losses.js';
import type { NetworkMethod } from '../training/method.js';
import { reversedStages, runStage } from '../training/one-step/reversed-modules.js';
import { cropExamples, oneStepTaskOf } from '../training/one-step/task.js';
import type { TrainingRecord } from '../training/record.js';
import { needsLayers, Student } from '../training/student.js';
import { adapterForm, needsPlainGrid } from '../training/trainable/weights.js';

const STAGE_ITERATIONS = 500;
const LARGEST_USUAL_BATCH = 4;

const options = z.strictObject({
  /** Timestep retraining. It changes the float model, so the upscaling job does it before any pass. */
  retrain: z.boolean().default(true),
  timestep: z.int().min(0).default(0),
  /** Relative to the size of each layer's weights. */
  retrainRate: z.number().positive().default(0.03),
  /** Retrains an update of this rank, and not every weight. */
  retrainRank: z.int().min(1).max(4096).optional(),
  /** Reversed per-module quantization, and the weight of a module's own error beside the image's. */
  reversed: z.boolean().default(true),
  moduleWeight: z.number().min(0).default(1),
  /** Extended training. */
  extended: z.boolean().default(true),
  /** Of the correction F1·F2, and at most half of a layer's narrower side. With 0 the weights keep their codes. */
  rank: z.int().min(0).max(4096).default(32),
  /** Of that correction, in steps of the weights' grid. */
  rate: z.number().positive().default(0.01),
  /** Of the bypass, the channel factors and the bias, relative to their size. */
  floatRate: z.number().min(0).default(0.003),
  /** Of the static activation grids, relative to their size. The weights' steps learn at a tenth of it. */
  stepRate: z.number().min(0).default(0.01),
  /** How many crops of pictures an upscaler trains on. */
  crops: z.int().min(2).max(65536).default(512),
});

export type QartsrOptions = z.output<typeof options>;

/** One stage's own context. The stages are short, and gain more from many updates than from large ones. */
export function stageTraining(training: TrainingContext, stage: string): TrainingContext {
  const batch = training.context.recipe.training?.batch ?? Math.min(LARGEST_USUAL_BATCH, training.batch);
  return { ...training, batch, id: `${training.id}-${stage}`, method: `${training.method} (${stage})` };
}

function lowRankStudent(training: TrainingContext, { rank, rate, floatRate, stepRate }: QartsrOptions): Student {
  return new Student(training, (definition, parts) => ({
    weights: rank > 0 ? adapterForm(definition, parts, { rank, rate, scaleRate: stepRate / 10 }) : undefined,
    inputs: stepRate > 0 ? gridsForm(definition, parts, stepRate) : undefined,
    floatRate,
  }));
}

/** For a denoiser that takes many steps, its prediction stands in for the image. */
function imageErrorOf(training: TrainingContext): (output: Tensor, example: Example) => Tensor {
  const task = oneStepTaskOf(training);
  if (!task) return (output, { target }) => meanSquaredError(output, target);
  const imageOf = ({ sample }: DenoiserInput, output: Tensor): Tensor =>
    task.decode(takeStep(task.step, sample, output));
  return (output, { input, target }) =>
    meanSquaredError(
      imageOf(input, output),
      withoutGradient(() => imageOf(input, target)),
    );
}

/** Each module has an equal share of the time, over which the rates fall to 0. */
function reversedSpec(
  training: TrainingContext,
  student: Student,
  { input }: Example,
  moduleWeight: number,
): Pick<TrainingSpec, 'loss' | 'pace'> {
  const [stages, imageError] = [reversedStages(training.network, input, training.chosen), imageErrorOf(training)];
  const indexAt = (progress: number): number => Math.min(stages.length - 1, Math.floor(progress * stages.length));
  return {
    loss(example, progress) {
      const { output, moduleError } = runStage(
        training.network,
        student.kernels,
        stages[indexAt(progress)],
        example.input,
      );
      return binary('add', imageError(output, example), binary('mul', moduleError, moduleWeight));
    },
    pace: (progress) => indexAt(progress) + 1 - progress * stages.length,
  };
}

export const qartsr: NetworkMethod<QartsrOptions> = {
  kind: 'network',
  afterRecipe: { retrain: false },
  options,
  whyUnsupported(subject, { retrain, reversed, extended, rank, floatRate, stepRate }) {
    if (retrain) return 'retrains only one-step upscalers; set its option "retrain" to false';
    if (!reversed && !extended) return 'has all its stages switched off';
    if (rank + floatRate + stepRate === 0) return 'has nothing to learn: its rank, floatRate and stepRate are all 0';
    return needsLayers(subject) ?? needsPlainGrid(subject, () => rank > 0);
  },
  async learn(training, settings) {
    const [student, task, imageError] = [
      lowRankStudent(training, settings),
      oneStepTaskOf(training),
      imageErrorOf(training),
    ];
    const stages = (['reversed', 'extended'] as const).filter((stage) => settings[stage]);
    const trainings = stages.map((stage) => stageTraining(training, stage));
    const { batchAt, validation } = await (task
      ? cropExamples(trainings[0], task, (input) => ({ input, target: teacherOutput(training, input) }))
      : teacherExamples(trainings[0]));
    const whole: TrainingSpec = {
      parameters: student.parameters,
      iterations: STAGE_ITERATIONS * stages.length,
      validations: 5,
      batchAt,
      loss: (example) => imageError(student.forward(example.input), example),
      validate: () => student.validate(validation, (forward, example) => imageError(forward(example.input), example)),
    };
    const records: TrainingRecord[] = [];
    for (const [index, stage] of stages.entries()) {
      const own = stage === 'reversed' && reversedSpec(training, student, validation[0], settings.moduleWeight);
      records.push(await train(trainings[index], { ...whole, ...own }, { index, of: stages.length }));
    }
    return withRecords({ ...training.quantization, layers: student.layers() }, ...records);
  },
};
