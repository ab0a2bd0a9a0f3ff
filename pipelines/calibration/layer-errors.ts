// Where a recipe's error lies by layer and timestep, for the report.

import type { Diagnosis } from '../../eval/report/report.js';
import { weightsIn } from '../../models/layer.js';
import type { Network } from '../../models/network.js';
import { type LayerErrors, measureLayerErrors } from '../../quant/calibration/layer-errors.js';
import { type Quantization, standInKernels } from '../../quant/quantization.js';
import { resolveRecipe } from '../../quant/recipes/recipe.js';
import { calibrationSteps } from '../../quant/recipes/schema.js';
import { loadDenoiser } from '../../quant/saved-model.js';
import { dropIdleMemory } from '../../tensor/memory.js';
import type { Job } from '../job.js';
import { type NativeModel, takesPrompts } from '../loading/model.js';
import { withDenoiser } from '../loading/variants.js';
import { readPrompts } from '../sampling/prompts.js';
import { type Calibration, streaming } from './driver.js';
import { trajectorySource } from './trajectories.js';

/** Far past the seeds that calibration and training count through. */
export const UNSEEN_SEEDS = 500_000_000;

/** By a model's weights times its input's pixels: the trajectories and their most steps. */
const EFFORTS = [
  { below: 1e10, trajectories: 4, steps: 20 },
  { below: 2e11, trajectories: 1, steps: 10 },
  { below: Infinity, trajectories: 1, steps: 5 },
];

function effortFor({ layers, input }: Network): (typeof EFFORTS)[number] {
  const weights = weightsIn(layers);
  const pixels = (input.frames ?? 1) * input.height * input.width;
  return EFFORTS.find(({ below }) => weights * pixels < below) as (typeof EFFORTS)[number];
}

async function measure(
  float: NativeModel,
  { recipe: asked, prompts }: Calibration,
  quantization: Quantization,
  job: Job,
): Promise<LayerErrors> {
  const [{ network }, { layers, sampling }] = [float.denoiser, quantization];
  // Planning or training may have settled on other steps than those asked for.
  const recipe = { ...asked, sampling };
  const [effort, task] = [effortFor(network), `Measuring the layers of ${recipe.name}`];
  const seeds = Array.from({ length: effort.trajectories }, (_, at) => recipe.calibration.seed + UNSEEN_SEEDS + at);
  const request = { first: 0, total: seeds.length, seeds, steps: Math.min(effort.steps, calibrationSteps(recipe)) };
  const run = async (): Promise<void> => {
    if (layers.size === 0) return;
    let calls = 0;
    await job.advance(task, 0);
    for await (const _ of trajectorySource(float, recipe, prompts, job)(request)) {
      // Some samplers call the denoiser more often than once a step.
      if (++calls < request.steps) await job.advance(task, calls / request.steps);
    }
    await job.advance(task, 1);
  };
  const errors = await streaming(network.layers, () =>
    measureLayerErrors(network.layers, layers, run, standInKernels(network, quantization)),
  );
  dropIdleMemory();
  return errors;
}

/** A folder does not keep its calibration's prompts, so it gets the usual ones, and the usual steps unless it has its own. */
function usualCalibration(model: NativeModel, name: string): Calibration {
  return {
    recipe: { ...resolveRecipe('rtn:w8a8'), name },
    prompts: takesPrompts(model) ? readPrompts() : [],
  };
}

/** What the report draws for each row that has a saved `denoiser`. */
export async function diagnose(
  model: NativeModel,
  rows: readonly { name: string; denoiser?: string; calibration?: Calibration }[],
  job: Job,
): Promise<Diagnosis[]> {
  const float = withDenoiser(model, model.files.denoiser);
  const diagnoses: Diagnosis[] = [];
  for (const { name, denoiser, calibration = usualCalibration(model, name) } of rows) {
    const quantization = denoiser && loadDenoiser(denoiser, model.files.base).quantization;
    if (!quantization) continue;
    const errors = await measure(float, calibration, quantization, job);
    diagnoses.push({ recipe: name, errors, training: quantization.training ?? [] });
  }
  return diagnoses;
}
