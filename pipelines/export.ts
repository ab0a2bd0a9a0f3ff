import { join } from 'node:path';
import { UserError } from '../errors.js';
import { fileError } from '../formats/file-errors.js';
import { checkOutputFolder } from '../formats/files.js';
import { readOnnx, writeOnnx } from '../formats/onnx.js';
import { exportDenoiser } from '../quant/onnx-export.js';
import type { LoadedDenoiser } from '../quant/saved-model.js';
import { type OptionalRecipe, planOptionalCalibration, quantizeInPlace } from './calibration/calibrate.js';
import { Job } from './job.js';
import { type Model, openModel, recipeOf } from './loading/model.js';
import { locateModel, ONNX_FILE, type PlainModelOptions } from './loading/model-files.js';
import { writeModelFolder } from './loading/model-folder.js';

const RECIPE_KEY = 'diffquant.recipe';

export interface ExportOptions extends PlainModelOptions, OptionalRecipe {
  /** A new or empty folder. */
  readonly output: string;
}

export interface ExportResult {
  readonly output: string;
  /** "float" for a model that is not quantized. */
  readonly recipe: string;
  /** The size of the ONNX denoiser on disk. */
  readonly bytes: number;
  readonly warnings: string[];
}

export function checkExportable({ files, denoiser }: Model): void {
  if (files.base) throw new UserError('Differences from a base cannot be exported to ONNX; leave out --base');
  if (denoiser.network.video) {
    throw fileError(files.name, 'a video model cannot be exported to ONNX; it runs only on the native backend');
  }
}

export async function writeOnnxDenoiser(folder: string, denoiser: LoadedDenoiser, job: Job): Promise<void> {
  await job.advance('Exporting', 0);
  const model = exportDenoiser(denoiser);
  if (denoiser.quantization) model.metadata = { ...model.metadata, [RECIPE_KEY]: recipeOf(denoiser) };
  writeOnnx(join(folder, ONNX_FILE), model);
  await job.advance('Exporting', 1);
}

export function exportedRecipe(file: string): string {
  return readOnnx(file).metadata[RECIPE_KEY] ?? 'float';
}

/** Writes a complete model folder whose denoiser, float or quantized, is a standard ONNX file. */
export async function exportOnnx(options: ExportOptions): Promise<ExportResult> {
  const { output } = options;
  const job = new Job(options);
  checkOutputFolder(output);
  const opened = openModel(await locateModel(options, job), job);
  checkExportable(opened);
  const forOnnx = { ...options, backend: 'onnx' };
  const calibration = planOptionalCalibration(opened, forOnnx, job);
  const model = calibration ? await quantizeInPlace(opened, calibration, job) : opened;
  const bytes = await writeModelFolder(output, model, job, (folder) => writeOnnxDenoiser(folder, model.denoiser, job));
  return { output, recipe: recipeOf(model.denoiser), bytes, warnings: job.warnings };
}
