// Quantizes a one-step upscaler. Its VAE's encoder stays in float.

import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { UserError } from '../../errors.js';
import type { ImageInput } from '../../formats/images/in-memory.js';
import { withKernels } from '../../models/layer.js';
import { loadNetwork } from '../../models/load.js';
import type { ImageShape } from '../../models/network.js';
import { QuantizationContext } from '../../quant/context.js';
import { fixedSimulation, simulatedKernel } from '../../quant/layer/simulated-kernel.js';
import { type QartsrOptions, stageTraining } from '../../quant/methods/qartsr.js';
import type { Quantization } from '../../quant/quantization.js';
import { planRecipe } from '../../quant/recipes/apply-recipe.js';
import type { Recipe } from '../../quant/recipes/recipe.js';
import { methodOf, resolveRecipe } from '../../quant/recipes/recipe.js';
import { beginTraining } from '../../quant/training/context.js';
import { retrainAt } from '../../quant/training/one-step/retraining.js';
import type { OneStepTask } from '../../quant/training/one-step/task.js';
import type { TrainingRecord } from '../../quant/training/record.js';
import { stepAt } from '../../samplers/one-step.js';
import { planSampling } from '../../samplers/plan.js';
import { concat, lasting } from '../../tensor/layout.js';
import { dropIdleMemory, scope } from '../../tensor/memory.js';
import { Tensor } from '../../tensor/tensor.js';
import {
  type CalibrationOptions,
  cacheKey,
  checkFloat,
  type RecipeSource,
  trajectoryFiles,
  usableFolder,
} from '../calibration/calibrate.js';
import { checkComponents, withQuantizedComponents } from '../calibration/components.js';
import type { Calibration, Quantizable } from '../calibration/driver.js';
import { withOptions } from '../calibration/recipe-options.js';
import type { Job } from '../job.js';
import {
  type CropSources,
  checkUpscalerOptions,
  cropSources,
  digestOf,
  looksAtActivations,
  takeCrops,
  withCropCalibration,
} from './calibrate.js';
import { runChecked } from './calibrate-checked.js';
import { callOf, cropShape, latentsOf, type OneStepModel, timestepProblem } from './one-step.js';

/** Beside the index: pictures like the model's inputs, for when the user gives none. */
const OWN_PICTURES = 'calibration.npz';
/** Retraining starts from the plain enlargement. It is unfinished while more than this share of that error is left. */
const LARGEST_LEFTOVER = 0.1;

export interface OneStepOptions extends CalibrationOptions {
  readonly recipe: RecipeSource;
  readonly calibration?: ImageInput;
}

/** The first part of a recipe that retrains. Its result serves every recipe that differs only in the rest. */
interface RetrainingPlan extends Calibration {
  readonly options: QartsrOptions;
}

interface EncodedCrops {
  readonly crops: number;
  /** One crop's Z_L, which is computed once. */
  latentsAt(crop: number): Tensor;
}

export interface OneStepCalibration extends Calibration, EncodedCrops, CropSources {
  readonly retraining?: RetrainingPlan;
  /** What is left of the recipe after any retraining. */
  readonly rest: Recipe;
}

function qartsrOptionsOf({ name, passes }: Recipe): QartsrOptions | undefined {
  const [pass, second] = passes.filter(({ method }) => method === 'qartsr');
  if (second) throw new UserError(`recipe ${name}: an upscaler takes qartsr only once`);
  return pass?.options as QartsrOptions | undefined;
}

function withHalfTheBudget(recipe: Recipe): Recipe {
  if (!recipe.training) return recipe;
  const { iterations, seconds, batch } = recipe.training;
  const training = { batch, iterations: iterations && Math.ceil(iterations / 2), seconds: seconds && seconds / 2 };
  return { ...recipe, training };
}

/** Takes the retraining out of a recipe. A model that is at the timestep already needs none. */
function splitRetraining(model: OneStepModel, recipe: Recipe, job: Job): { first?: Recipe; rest: Recipe } {
  const options = qartsrOptionsOf(recipe);
  if (!options?.retrain) return { rest: recipe };
  const problem =
    model.scheduler.prediction_type === 'sample'
      ? 'a model that predicts the image magnifies its errors at no timestep; set its option "retrain" to false'
      : timestepProblem(model, options.timestep);
  if (problem) throw new UserError(`recipe ${recipe.name}: qartsr cannot retrain: ${problem}`);
  const goesOn = options.reversed || options.extended;
  const passes = recipe.passes.flatMap((pass) =>
    pass.method !== 'qartsr' ? pass : goesOn ? { ...pass, options: { ...options, retrain: false } } : [],
  );
  if (options.timestep === model.timestep) {
    job.warn(`${model.files.name} works at timestep ${model.timestep} already, so it is not retrained`);
    return { rest: { ...recipe, passes } };
  }
  const shared = goesOn ? withHalfTheBudget(recipe) : recipe;
  const { timestep, retrainRate, retrainRank } = options;
  const own = { method: 'qartsr', options: { timestep, retrainRate, retrainRank }, include: ['*'], exclude: [] };
  return { first: { ...shared, passes: [own] }, rest: { ...shared, passes } };
}

function encodedCrops(model: OneStepModel, crops: readonly Float32Array[]): EncodedCrops {
  const [{ channels, height, width }, latents]: [ImageShape, Tensor[]] = [cropShape(model), []];
  return {
    crops: crops.length,
    latentsAt(crop) {
      latents[crop] ??= scope(() => lasting(latentsOf(model, Tensor.of(crops[crop], [1, channels, height, width]))));
      return latents[crop];
    },
  };
}

/** Makes every check that needs no weights, and takes the crops. */
export async function planOneStepCalibration(
  model: OneStepModel,
  options: OneStepOptions,
  job: Job,
): Promise<OneStepCalibration> {
  const { files, denoiser, scale, timestep, prompt } = model;
  checkUpscalerOptions(files, { ...options, iterations: undefined, timeBudget: undefined });
  checkFloat(files, denoiser);
  const recipe = withCropCalibration(withOptions(resolveRecipe(options.recipe, 'one-step'), options));
  const [{ first, rest }, training] = [splitRetraining(model, recipe, job), qartsrOptionsOf(recipe)];
  const calibrates = looksAtActivations(planRecipe(rest, denoiser.network)) || rest.measure;
  checkComponents(model, recipe);
  const decoderCalibrates =
    recipe.decoder?.measure ||
    recipe.decoder?.passes.map(methodOf).some((method) => 'calibrates' in method && method.calibrates);
  const count = Math.max(training?.crops ?? 0, calibrates || decoderCalibrates ? recipe.calibration.trajectories : 0);
  const shape = cropShape(model);
  const own = [join(dirname(files.index as string), OWN_PICTURES)].find(existsSync);
  const pictures = options.calibration ?? (count > 0 ? own : undefined);
  const crops = await takeCrops(pictures, shape, recipe, count, job);
  const others = [...trajectoryFiles(model), ...(files.components.vae?.files() ?? [])];
  const digest = digestOf({ scale, timestep, prompt }, crops);
  const folderOf = (key: Partial<Recipe>): string | undefined =>
    usableFolder(cacheKey(files, others, key, digest), job);
  return {
    recipe,
    rest,
    prompts: [],
    folder: folderOf(recipe),
    retraining: first &&
      training && {
        recipe: first,
        options: training,
        prompts: [],
        folder: folderOf({ passes: first.passes, training: first.training }),
      },
    ...encodedCrops(model, crops),
    ...cropSources([options.calibration, own], shape, recipe, job),
  };
}

function taskOf(model: OneStepModel, { crops, latentsAt }: EncodedCrops): OneStepTask {
  const { scheduler, timestep, vae } = model;
  const differentiable = new Map(
    vae?.layers.map((layer) => [layer, simulatedKernel(layer.definition, fixedSimulation(layer.definition))]),
  );
  return {
    plan: planSampling(scheduler, { sampler: 'ddim', steps: 1, timesteps: [timestep] }),
    cfgScale: 1,
    step: stepAt(scheduler, timestep),
    crops,
    callAt: (crop) => callOf(model, latentsAt(crop)),
    decode: (latents) => (vae ? withKernels(differentiable, () => vae.decode(latents)) : latents),
  };
}

/** The passes on single layers see a few of the crops, spread evenly. */
function quantizableOf(model: OneStepModel, calibration: EncodedCrops): Quantizable & { sampling: OneStepTask } {
  const { crops, latentsAt } = calibration;
  return {
    network: model.denoiser.network,
    async *trajectories({ first, total, seeds }) {
      const chosen = seeds.map((_, at) => latentsAt(Math.floor(((first + at) * crops) / total)));
      yield callOf(model, concat(chosen, 0));
    },
    sampling: taskOf(model, calibration),
  };
}

async function retrained(
  model: OneStepModel,
  calibration: OneStepCalibration,
  { recipe, options, folder }: RetrainingPlan,
  job: Job,
): Promise<{ model: OneStepModel; records: TrainingRecord[] }> {
  const { timestep, retrainRate: rate, retrainRank: rank } = options;
  const [task, settings] = [`Retraining at timestep ${timestep}`, quantizableOf(model, calibration)];
  await job.advance(task, 0);
  const context = new QuantizationContext(model.denoiser.network, recipe, {
    ...settings,
    progressFolder: folder,
    signal: job.options.signal,
    onProgress: ({ fraction }) => job.report(task, fraction),
  });
  const pass = { name: 'qartsr', chosen: [], roundingOf: () => undefined };
  const training = stageTraining(await beginTraining(context, pass, 0, { recipe, layers: new Map() }), 'retraining');
  const { layers, record } = await retrainAt(training, settings.sampling, { timestep, rate, rank });
  const leftover = Math.min(...record.curve.map(({ validation }) => validation)) / record.curve[0].validation;
  if (leftover > LARGEST_LEFTOVER) {
    job.warn(
      `Retraining left ${Math.round(100 * leftover)}% of the error that a plain enlargement has; train for longer, or set qartsr's "retrain" to false`,
    );
  }
  const source = model.files.denoiser;
  const denoiser = loadNetwork({ ...source, tensors: () => layers.writtenInto(source.tensors()) });
  dropIdleMemory();
  return { model: { ...model, denoiser, timestep }, records: [record] };
}

/** Gives the quantization, and the float model that it belongs to, which is a new one after retraining. */
export async function calibrateOneStep(
  given: OneStepModel,
  calibration: OneStepCalibration,
  job: Job,
): Promise<{ model: OneStepModel; quantization: Quantization }> {
  const { recipe, rest, retraining } = calibration;
  const { model, records } = retraining
    ? await retrained(given, calibration, retraining, job)
    : { model: given, records: [] };
  const targetOf = (crops: readonly Float32Array[]): Quantizable => quantizableOf(model, encodedCrops(model, crops));
  const target = quantizableOf(model, calibration);
  const quantization = await runChecked({ ...calibration, recipe: rest, target, targetOf }, job);
  const training = [...records, ...(quantization.training ?? [])];
  const own = { ...quantization, recipe, ...(training.length > 0 && { training }) };
  const { crops, latentsAt } = calibration;
  const latents = async (index: number, total: number): Promise<Tensor> =>
    latentsAt(Math.floor((index * crops) / total));
  const inputs = { prompts: [model.prompt], latents, encodes: true };
  return { model, quantization: await withQuantizedComponents(own, model, calibration, inputs, job) };
}
