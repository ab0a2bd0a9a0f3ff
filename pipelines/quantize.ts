import { join } from 'node:path';
import { UserError } from '../errors.js';
import { checkOutputFolder, writeFolderAtomic } from '../formats/files.js';
import type { ImageInput } from '../formats/images/in-memory.js';
import type { Components } from '../models/family.js';
import type { LoadedNetwork } from '../models/network.js';
import type { Quantization } from '../quant/quantization.js';
import { resolveRecipe } from '../quant/recipes/recipe.js';
import { saveQuantized } from '../quant/saved-model.js';
import { savePlan } from './calibration/budget-search.js';
import {
  type CalibrationOptions,
  calibrate,
  forgetCalibration,
  planCalibration,
  type RecipeSource,
} from './calibration/calibrate.js';
import { type Closeness, checkCloseness } from './calibration/closeness.js';
import type { Calibration } from './calibration/driver.js';
import { withGuidanceAndSize, withSampling } from './calibration/recipe-options.js';
import { Job } from './job.js';
import { bytesOnDisk } from './loading/file-identity.js';
import { openModel, withComponents } from './loading/model.js';
import { locateModel, type ModelFiles, type ModelOptions } from './loading/model-files.js';
import { writeModelFolder } from './loading/model-folder.js';
import { calibrateOnCrops, checkUpscalerOptions, planCropCalibration } from './upscaling/calibrate.js';
import { calibrateOneStep, planOneStepCalibration } from './upscaling/calibrate-one-step.js';
import { openSuperResolution, type SuperResolutionModel } from './upscaling/model.js';
import { type OneStepModel, openOneStep, writeOneStep } from './upscaling/one-step.js';

export interface QuantizeOptions extends ModelOptions, CalibrationOptions {
  readonly recipe: RecipeSource;
  /** For an upscaler: pictures like its inputs, to calibrate on. Synthetic ones are the default. */
  readonly calibration?: ImageInput;
  /** Whether to end by comparing a few pictures with the float model's. Every recipe but `fast:` does by default. */
  readonly check?: boolean;
  /** A new or empty folder. */
  readonly output: string;
}

export interface QuantizeResult {
  readonly output: string;
  readonly recipe: string;
  /** The size of the quantized network on disk, and of the one that it was made from. */
  readonly bytes: number;
  readonly floatBytes: number;
  readonly quantizedLayers: number;
  readonly floatLayers: number;
  /** Present if a decoder or a text encoder was quantized too: each one's folder, and its sizes as above. */
  readonly components?: { readonly name: string; readonly bytes: number; readonly floatBytes: number }[];
  /** Absent if the check was skipped, and for an upscaler. */
  readonly closeness?: Closeness;
  readonly seconds: number;
  readonly warnings: string[];
}

/** A checked plan to quantize one kind of model. */
interface Work {
  readonly float: LoadedNetwork;
  readonly calibration: Calibration;
  calibrate(): Promise<Quantization>;
  /** Present if the result is to be compared with float. */
  check?(quantization: Quantization): ReturnType<typeof checkCloseness>;
  /** Writes the output around the network that `fill` writes, and gives that network's size. */
  write(fill: (folder: string) => Promise<void>, components?: Components): Promise<number>;
}

function denoiserWork(files: ModelFiles, options: QuantizeOptions, job: Job): Work {
  if (options.calibration !== undefined) {
    throw new UserError(`${files.name} calibrates on its own samples; --calibration is for upscalers`);
  }
  const model = openModel(files, job);
  const recipe = withGuidanceAndSize(withSampling(resolveRecipe(options.recipe), options), options);
  const calibration = planCalibration(model, recipe, options, job);
  const isChecked = options.check ?? recipe.layerErrors ?? true;
  return {
    float: model.denoiser,
    calibration,
    calibrate: () => calibrate(model, calibration, job, { output: options.output, isChecked }),
    check: isChecked ? (quantization) => checkCloseness(model, calibration, quantization, job) : undefined,
    write: (fill, components) => writeModelFolder(options.output, withComponents(model, components), job, fill),
  };
}

async function upscalerWork(model: SuperResolutionModel, options: QuantizeOptions, job: Job): Promise<Work> {
  checkUpscalerOptions(model.files, options);
  if (options.vae !== undefined) throw new UserError(`${model.files.name} works on pixels, so it takes no --vae`);
  const calibration = await planCropCalibration(model, options.recipe, options.calibration, job);
  return {
    float: model.loaded,
    calibration,
    calibrate: () => calibrateOnCrops(model, calibration, job),
    write: (fill) =>
      writeFolderAtomic(options.output, async (folder) => {
        await fill(folder);
        await job.pause();
        return bytesOnDisk(folder);
      }),
  };
}

/** Its float network is the retrained one, once it has calibrated. */
async function oneStepWork(given: OneStepModel, options: QuantizeOptions, job: Job): Promise<Work> {
  const calibration = await planOneStepCalibration(given, options, job);
  let current = given;
  return {
    get float() {
      return current.denoiser;
    },
    calibration,
    async calibrate() {
      const { model, quantization } = await calibrateOneStep(given, calibration, job);
      current = model;
      return quantization;
    },
    write: (fill, components) => writeOneStep(options.output, withComponents(current, components), job, fill),
  };
}

async function planWork(files: ModelFiles, options: QuantizeOptions, job: Job): Promise<Work> {
  if (files.base) return denoiserWork(files, options, job);
  const upscaler = openSuperResolution(files);
  if (upscaler) return upscalerWork(upscaler, options, job);
  const oneStep = await openOneStep(files, job);
  return oneStep ? oneStepWork(oneStep, options, job) : denoiserWork(files, options, job);
}

/** Quantizes a denoiser or an upscaler and writes a complete model folder. A run that is killed resumes where it was. */
export async function quantize(options: QuantizeOptions): Promise<QuantizeResult> {
  const { output } = options;
  const job = new Job(options);
  checkOutputFolder(output);
  if ([options.embedding ?? []].flat().length > 0)
    throw new UserError('An embedding is not saved with a model; give --embedding to generate, with the quantized one');
  const files = await locateModel(options, job);
  const work = await planWork(files, options, job);
  if (options.check && !work.check)
    throw new UserError(`${files.name} draws from no seeds, so leave out --check; upscale --reference scores it`);
  const began = performance.now();
  const made = await work.calibrate();
  const { quantization, closeness } = (await work.check?.(made)) ?? { quantization: made };
  await job.advance('Saving', 0);
  const bytes = await work.write((folder) => {
    savePlan(folder, work.calibration, quantization);
    return saveQuantized(folder, work.float, quantization);
  }, quantization.components);
  forgetCalibration(work.calibration);
  job.report('Saving', 1);
  const components = Object.keys(quantization.components ?? {}).map((name) => ({
    name,
    bytes: bytesOnDisk(join(output, name)),
    floatBytes: bytesOnDisk(files.components[name]),
  }));
  return {
    output,
    recipe: work.calibration.recipe.name,
    bytes,
    floatBytes: bytesOnDisk(files.denoiser),
    quantizedLayers: quantization.layers.size,
    floatLayers: work.float.network.layers.length - quantization.layers.size,
    ...(components.length > 0 && { components }),
    ...(closeness && { closeness }),
    seconds: (performance.now() - began) / 1000,
    warnings: job.warnings,
  };
}
