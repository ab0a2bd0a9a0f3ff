// Keeps what an upscaler's passes have fitted to some pictures only if it holds on others.
import { join } from 'node:path';
import { withKernels } from '../../models/layer.js';
import type { DenoiserInput, Network } from '../../models/network.js';
import { squaredNorm } from '../../quant/fitting/output-metric.js';
import { ProgressStore } from '../../quant/progress-store.js';
import { type Quantization, standInKernels } from '../../quant/quantization.js';
import { withoutFittedPasses } from '../../quant/recipes/recipe.js';
import { binary } from '../../tensor/elementwise.js';
import { lasting } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import type { Tensor } from '../../tensor/tensor.js';
import { sumOf } from '../../tensor/values.js';
import { type Calibration, type Quantizable, runRecipe } from '../calibration/driver.js';
import type { Job } from '../job.js';

/** From each source of pictures. */
const UNSEEN_CROPS = 8;
const PIECE = 'checked';

type Crops = readonly Float32Array[];

/** Takes `count` crops, the same ones for the same seed. */
export type CropSource = (count: number, seed: number) => Promise<Crops>;

export interface CheckedCalibration extends Pick<Calibration, 'recipe' | 'folder'> {
  /** The network with the crops that were taken for it. */
  readonly target: Quantizable;
  /** Absent unless the user gave pictures. */
  readonly given?: CropSource;
  /** The pictures that serve when the user gives none. */
  readonly usual: CropSource;
  targetOf(crops: Crops): Quantizable;
}

type Fit = 'given' | 'usual' | 'none';

interface Example {
  readonly input: DenoiserInput;
  readonly exact: Tensor;
}

async function examplesOf({ network, trajectories }: Quantizable, count: number, job: Job): Promise<Example[]> {
  const examples: Example[] = [];
  for (let first = 0; first < count; first++) {
    for await (const input of trajectories({ first, total: count, seeds: [0], steps: 1 }))
      examples.push({ input, exact: scope(() => lasting(network.forward(input))) });
    await job.pause();
  }
  return examples;
}

/** For each set, its errors as a mean PSNR counts them, and as the PSNR of all its pixels does. */
async function errorsOf(network: Network, made: Quantization, sets: readonly Example[][], job: Job): Promise<number[]> {
  const [kernels, measures]: [ReturnType<typeof standInKernels>, number[]] = [standInKernels(network, made), []];
  for (const examples of sets) {
    const errors: number[] = [];
    for (const { input, exact } of examples) {
      errors.push(withKernels(kernels, () => scope(() => squaredNorm(binary('sub', network.forward(input), exact)))));
      await job.pause();
    }
    measures.push(sumOf(errors, Math.log), sumOf(errors, Number));
  }
  return measures;
}

/** Tries the user's pictures, then the usual ones, and last the recipe without its fitted passes. */
export async function runChecked(calibration: CheckedCalibration, job: Job): Promise<Quantization> {
  const { recipe, folder, target, given, usual, targetOf } = calibration;
  const unfitted = withoutFittedPasses(recipe);
  if (!unfitted) return runRecipe(target, calibration, job);
  const { trajectories: count = UNSEEN_CROPS, seed } = recipe.calibration;
  const fits: Fit[] = given ? ['given', 'usual'] : ['usual'];
  const run = async (fit: Fit): Promise<Quantization> => {
    if (fit === fits[0]) return runRecipe(target, calibration, job);
    const own = { recipe: fit === 'none' ? unfitted : recipe, folder: folder && join(folder, fit) };
    return runRecipe(fit === 'none' ? target : targetOf(await usual(count, seed)), own, job);
  };
  const choose = async (): Promise<[Fit, Quantization]> => {
    const [unseen, sets]: [number, Example[][]] = [Math.min(UNSEEN_CROPS, count), []];
    for (const source of given ? [given, usual] : [usual])
      sets.push(await examplesOf(targetOf(await source(unseen, seed + count)), unseen, job));
    const plain = await run('none');
    const bounds = await errorsOf(target.network, plain, sets, job);
    for (const fit of fits) {
      const made = await run(fit);
      if ((await errorsOf(target.network, made, sets, job)).every((error, at) => error <= bounds[at]))
        return [fit, made];
    }
    return ['none', plain];
  };

  const store = new ProgressStore(folder);
  const known = store.read<Fit>(PIECE)?.notes;
  const [fit, quantization] = known ? [known, await run(known)] : await choose();
  store.write(PIECE, { tensors: new Map(), notes: fit });
  if (fit !== fits[0]) {
    const instead = fit === 'none' ? 'its fitted passes are left out' : 'it is fitted to the usual pictures instead';
    job.warn(`Fitted to the calibration pictures, ${recipe.name} did worse on others than unfitted, so ${instead}`);
  }
  return quantization;
}
