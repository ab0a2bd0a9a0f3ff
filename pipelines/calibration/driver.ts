// Runs a recipe on whatever can be quantized. Each kind of model only says what its network is shown.
import { type Layer, releaseWeights, withFloatLimit } from '../../models/layer.js';
import type { Network } from '../../models/network.js';
import { memoryLimits } from '../../quant/calibration/memory-limits.js';
import type { QuantizeSettings } from '../../quant/context.js';
import { ProgressStore } from '../../quant/progress-store.js';
import type { Quantization } from '../../quant/quantization.js';
import { quantizeNetwork } from '../../quant/quantize.js';
import type { Recipe } from '../../quant/recipes/schema.js';
import { dropIdleMemory } from '../../tensor/memory.js';
import type { Job } from '../job.js';
import { memoryLimit } from '../resources.js';

/** A recipe that is known to fit its model. */
export interface Calibration {
  readonly recipe: Recipe;
  /** Empty unless the model takes text. */
  readonly prompts: readonly string[];
  /** Where finished work is kept. Undefined if the cache cannot be written. */
  readonly folder?: string;
}

/** Holds the seconds that a calibration took, once it has finished. */
export const TIME_PIECE = 'seconds';

export function wasFinished({ folder }: Calibration): boolean {
  return new ProgressStore(folder).read(TIME_PIECE) !== undefined;
}

/** A float network, and the inputs that it meets in use: a denoiser's trajectories, or an upscaler's crops. */
export interface Quantizable
  extends Pick<QuantizeSettings, 'trajectories' | 'smallTrajectories' | 'sampling' | 'base' | 'costs'> {
  readonly network: Network;
}

/** Runs `body` with as few of a large network's float weights in memory as calibration has, and lets go of them afterwards. */
export async function streaming<Result>(layers: readonly Layer[], body: () => Promise<Result>): Promise<Result> {
  const { weights } = memoryLimits(layers, memoryLimit());
  try {
    return await withFloatLimit(layers, weights, body);
  } finally {
    if (weights < Infinity) releaseWeights(layers);
  }
}

/** A method may train in several turns, and has gained if any of them did. */
function warnOfIdleTraining({ recipe, training = [] }: Quantization, job: Job): void {
  for (const name of new Set(training.map(({ method }) => method))) {
    if (training.some(({ method, bestIteration }) => method === name && bestIteration > 0)) continue;
    job.warn(
      `${name} never did better than its start on other seeds, so ${recipe.name} keeps the model from before that training; try more --iterations`,
    );
  }
}

/** Takes up whatever an earlier run left in the cache. The result may still read from there. */
export async function runRecipe(
  { network, ...inputs }: Quantizable,
  { recipe, folder }: Pick<Calibration, 'recipe' | 'folder'>,
  job: Job,
): Promise<Quantization> {
  const task = `Quantizing ${recipe.name}`;
  const tasks: Record<string, string> = { measuring: `Measuring ${recipe.name}`, training: `Training ${recipe.name}` };
  await job.advance(task, 0);
  const quantization = await quantizeNetwork(network, recipe, {
    ...inputs,
    progressFolder: folder,
    memoryBytes: memoryLimit(),
    signal: job.options.signal,
    warn: (warning) => job.warn(warning),
    onProgress: ({ stage, fraction }) => job.report(tasks[stage] ?? task, fraction),
  });
  dropIdleMemory();
  warnOfIdleTraining(quantization, job);
  return quantization;
}
