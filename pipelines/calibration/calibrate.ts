import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { UserError } from '../../errors.js';
import { shortDigest } from '../../formats/digests.js';
import { messageOf } from '../../formats/file-errors.js';
import { checkOutputFile } from '../../formats/files.js';
import { floatBytesIn, withFloatLimit } from '../../models/layer.js';
import { cacheFolder } from '../../paths.js';
import type { Quantization } from '../../quant/quantization.js';
import { baseFor } from '../../quant/quantize.js';
import { planRecipe, storesDifferences } from '../../quant/recipes/apply-recipe.js';
import { type Recipe, type RecipeInput, resolveRecipe, splitPlanner } from '../../quant/recipes/recipe.js';
import type { LoadedDenoiser } from '../../quant/saved-model.js';
import type { Job } from '../job.js';
import { addOnIdentity } from '../loading/add-ons.js';
import { fileIdentities } from '../loading/file-identity.js';
import { conditioningFolders, type NativeModel, takesPrompts } from '../loading/model.js';
import type { ModelFiles } from '../loading/model-files.js';
import { withQuantization } from '../loading/variants.js';
import { floatAllowance } from '../resources.js';
import { readPrompts } from '../sampling/prompts.js';
import { VERSION } from '../version.js';
import { budgetRun, withPlan } from './budget-search.js';
import { encoderCheck } from './component-checks.js';
import { checkComponents, withQuantizedComponents } from './components.js';
import { type Calibration, type Quantizable, runRecipe, streaming, wasFinished } from './driver.js';
import { forecast, type Saving } from './forecast.js';
import {
  checkOptionsAreUsed,
  fittedToRun,
  type RecipeOptions,
  recipeFlagGiven,
  withOptions,
} from './recipe-options.js';
import {
  calibrationSampling,
  calibrationShape,
  finalLatents,
  halved,
  stepCosts,
  trajectorySource,
} from './trajectories.js';

/** A name such as `w4a8` or `rtn:w8a8`, the path of a JSON file, or what such a file holds. */
export type RecipeSource = string | RecipeInput;

export interface CalibrationOptions extends RecipeOptions {
  /** For a text-conditioned model: a file of prompts to calibrate on, one a line. A built-in list is the default. */
  readonly prompts?: string;
}

export interface OptionalRecipe extends CalibrationOptions {
  /** Quantizes the model first. The result is cached for the next run. */
  readonly recipe?: RecipeSource;
}

/** `others` are the files besides the denoiser's that decide what it is calibrated on. */
export function cacheKey(files: ModelFiles, others: readonly string[], ...settings: unknown[]): string {
  const addOns = files.addOns && addOnIdentity(files.addOns);
  const identities = fileIdentities([...files.denoiser.files(), ...others, ...(addOns?.paths ?? [])]);
  return shortDigest([
    VERSION,
    identities,
    files.base?.digest,
    files.convention,
    files.schedulerChanges,
    settings,
    ...(addOns?.settings ?? []),
  ]);
}

/** The schedule and the text encoders. */
export function trajectoryFiles({ files, family }: NativeModel): string[] {
  const encoders = conditioningFolders(family).flatMap((folder) => files.components[folder].files());
  return files.scheduler ? [files.scheduler, ...encoders] : encoders;
}

export function usableFolder(key: string, job: Job): string | undefined {
  const folder = join(cacheFolder(), 'calibration', key);
  try {
    checkOutputFile(join(folder, 'piece'));
    return folder;
  } catch (error) {
    const cause = messageOf(error).split(': ').at(-1);
    job.warn(`Calibration is not cached in ${cacheFolder()} (${cause}); set DIFFQUANT_CACHE to another folder`);
    return undefined;
  }
}

export function checkFloat({ name }: ModelFiles, { quantization }: LoadedDenoiser): void {
  if (quantization)
    throw new UserError(`${name} is already quantized (${quantization.recipe.name}); start from the float model`);
}

function planOne(model: NativeModel, recipe: Recipe, options: CalibrationOptions, job: Job): Calibration {
  const [{ network }, base] = [model.denoiser, splitPlanner(recipe)?.base];
  if (baseFor(recipe, model.files.base) && base) {
    throw new UserError(`recipe ${recipe.name}: differences from a base cannot be planned`);
  }
  const [{ plan, ...guidance }, shape] = [calibrationSampling(model, recipe), calibrationShape(model, recipe)];

  planRecipe(base ?? recipe, network, plan);
  checkComponents(model, recipe);
  const prompts = takesPrompts(model) ? readPrompts(options.prompts) : [];
  if (base) budgetRun(model, { recipe, prompts });
  // Plans for different budgets share the layers that they choose from.
  const cached = base ? { ...base, name: 'planning' } : recipe;
  const guided = [guidance, model.defaults.zeroNegative];
  return {
    recipe,
    prompts,
    folder: usableFolder(cacheKey(model.files, trajectoryFiles(model), cached, prompts, guided, shape), job),
  };
}

/** Makes every check that needs no weights. */
export function planCalibrations(
  model: NativeModel,
  sources: readonly RecipeSource[],
  options: CalibrationOptions,
  job: Job,
): Calibration[] {
  const { files, denoiser } = model;
  checkFloat(files, denoiser);
  if (options.prompts !== undefined && !takesPrompts(model)) {
    throw new UserError(`${files.name} takes no text, so it does not calibrate on prompts; leave out --prompts`);
  }
  const recipes = sources.map((source) =>
    fittedToRun(withOptions(resolveRecipe(source), options), options, model.defaults.steps),
  );
  const { from, bits = 8 } = denoiser.conversion ?? {};
  if (bits < 8 && recipes.some(({ weightBits }) => weightBits < 8))
    job.warn(
      `The weights are in ${from} already, so rounding them again adds to their error; an 8-bit or float file is better`,
    );
  if (recipes.length > 0) checkOptionsAreUsed(recipes, options, job);
  return recipes.map((recipe) => planOne(model, recipe, options, job));
}

export function checkBaseIsUsed({ files }: NativeModel, calibrations: readonly Calibration[]): void {
  if (!files.base || calibrations.some(({ recipe }) => storesDifferences(recipe))) return;
  throw new UserError(
    `--base needs a recipe that stores differences, such as me-switch:w2a8; ${calibrations[0].recipe.name} does not`,
  );
}

export function planCalibration(
  model: NativeModel,
  source: RecipeSource,
  options: CalibrationOptions,
  job: Job,
): Calibration {
  const calibrations = planCalibrations(model, [source], options, job);
  checkBaseIsUsed(model, calibrations);
  return calibrations[0];
}

/** The calibration for a job whose recipe is optional. */
export function planOptionalCalibration(
  model: NativeModel,
  options: OptionalRecipe,
  job: Job,
): Calibration | undefined {
  if (options.recipe !== undefined) return planCalibration(model, options.recipe, options, job);
  if (options.prompts !== undefined)
    throw new UserError('--prompts is for calibration, so it needs --recipe; -p gives a prompt to draw');
  const flag = recipeFlagGiven(options);
  if (flag) throw new UserError(`${flag} is for quantizing, so it needs --recipe`);
  if (model.files.base && !model.denoiser.quantization?.base)
    throw new UserError(`${model.files.name} is complete in itself; leave out --base, or give --recipe me-switch:w2a8`);
  return undefined;
}

export async function calibrate(
  model: NativeModel,
  calibration: Calibration,
  job: Job,
  saving?: Saving,
): Promise<Quantization> {
  if (saving || !wasFinished(calibration)) await forecast(model, calibration, job, saving);
  const { layers } = model.denoiser.network;
  const planned = await withFloatLimit(layers, floatAllowance(floatBytesIn(layers)), () =>
    withPlan(model, calibration, job),
  );
  const denoiser: Quantizable = {
    network: model.denoiser.network,
    trajectories: trajectorySource(model, planned.recipe, planned.prompts, job),
    smallTrajectories: trajectorySource(model, halved(model, planned.recipe) ?? planned.recipe, planned.prompts, job),
    sampling: calibrationSampling(model, planned.recipe),
    base: model.files.base,
    costs: () => stepCosts(model, planned, job),
  };
  const quantization = await runRecipe(denoiser, planned, job);
  const inputs = {
    prompts: planned.prompts,
    latents: finalLatents(model, planned, job),
    encodes: !!model.family.editing,
    holdsWith: encoderCheck(model, quantization, planned, job),
  };
  return streaming(layers, () => withQuantizedComponents(quantization, model, planned, inputs, job));
}

/** Replaces the model's float kernels, which frees their weights. */
export async function quantizeInPlace(model: NativeModel, calibration: Calibration, job: Job): Promise<NativeModel> {
  return withQuantization(model, await calibrate(model, calibration, job));
}

export function forgetCalibration({ folder }: Calibration): void {
  if (folder !== undefined) rmSync(folder, { recursive: true, force: true });
}
