import { join } from 'node:path';
import { UserError } from '../errors.js';
import { fileError } from '../formats/file-errors.js';
import { checkOutputFolder } from '../formats/files.js';
import { readOnnx, writeOnnx } from '../formats/onnx.js';
import { ONNX_FILE } from '../formats/weights/source.js';
import { byteLength } from '../formats/weights/stored-tensor.js';
import { takesMask } from '../models/conditioning.js';
import type { ImageShape } from '../models/network.js';
import { isQuantized } from '../quant/component.js';
import { checkExportForm, type ExportForm, exportDenoiser } from '../quant/onnx-export.js';
import type { LoadedDenoiser } from '../quant/saved-model.js';
import { sumOf } from '../tensor/values.js';
import { type OptionalRecipe, planOptionalCalibration, quantizeInPlace } from './calibration/calibrate.js';
import { chosenComponents } from './calibration/components.js';
import type { Calibration } from './calibration/driver.js';
import { Job } from './job.js';
import { componentsOf } from './loading/components.js';
import { type Model, openModel, recipeOf } from './loading/model.js';
import { locateModel, type ModelOptions, type PlainModelOptions } from './loading/model-files.js';
import { writeModelFolder } from './loading/model-folder.js';

const RECIPE_KEY = 'diffquant.recipe';
/** ONNX Runtime maps external weights, but copies inline ones, which costs it half as much memory again. */
const MOST_INLINE_BYTES = 2 ** 28;

export interface ExportOptions
  extends PlainModelOptions,
    Pick<ModelOptions, 'vae' | 'config' | 'denoiser' | 'textEncoder'>,
    OptionalRecipe {
  /** A new or empty folder. */
  readonly output: string;
  /** How quantized layers are written: `integer` (the default) for a CPU, or `qdq`, as float products, for a GPU. */
  readonly form?: ExportForm;
}

export interface ExportResult {
  readonly output: string;
  /** "float" for a model that is not quantized. */
  readonly recipe: string;
  /** The size of the ONNX denoiser on disk. */
  readonly bytes: number;
  readonly warnings: string[];
}

export function checkExportable({ files, denoiser, family }: Model): void {
  if (files.base) throw new UserError('Differences from a base cannot be exported to ONNX; leave out --base');
  if (family.isNativeOnly)
    throw fileError(files.name, `${family.name} cannot be exported to ONNX; it runs only on the native backend`);
  if (takesMask(denoiser.network))
    throw fileError(files.name, 'an inpainting UNet cannot be exported to ONNX; it runs only on the native backend');
  if (denoiser.network.video) {
    throw fileError(files.name, 'a video model cannot be exported to ONNX; it runs only on the native backend');
  }
}

/** The form to run on an execution provider. The integer one is made for the kernels of the CPU provider. */
export function formFor(provider = 'cpu'): ExportForm {
  return provider === 'cpu' ? 'integer' : 'qdq';
}

export async function writeOnnxDenoiser(
  folder: string,
  denoiser: LoadedDenoiser,
  job: Job,
  form?: ExportForm,
  size?: ImageShape,
): Promise<void> {
  await job.advance('Exporting', 0);
  if (denoiser.quantization?.attentionBits) job.warn('ONNX has no 8-bit attention, so attention is exported in float');
  const model = exportDenoiser(denoiser, form, size);
  if (denoiser.quantization) model.metadata = { ...model.metadata, [RECIPE_KEY]: recipeOf(denoiser) };
  const bytes = sumOf([...model.graph.initializers.values()], byteLength);
  writeOnnx(join(folder, ONNX_FILE), model, { externalData: !!denoiser.quantization && bytes > MOST_INLINE_BYTES });
  await job.advance('Exporting', 1);
}

export function exportedRecipe(file: string): string {
  return readOnnx(file).metadata[RECIPE_KEY] ?? 'float';
}

/** Only the denoiser becomes a graph. The rest is copied as it is. */
function warnOfQuantizedComponents(model: Model, job: Job): void {
  const names = componentsOf(model).flatMap(({ folder, source }) => (isQuantized(source) ? `${folder}/` : []));
  if (names.length === 0) return;
  job.warn(
    `Only diffquant can read the quantized ${names.join(' and ')}; for other tools, export the float model with --recipe`,
  );
}

/** What a recipe leaves to its measurement was not asked for, so it is dropped without a word. */
function denoiserOnly(model: Model, { recipe, ...calibration }: Calibration, job: Job): Calibration {
  const names = chosenComponents(model, recipe).flatMap((chosen) => (chosen.recipe.measure ? [] : `${chosen.folder}/`));
  if (names.length > 0) job.warn(`Only the denoiser is exported quantized; left in float: ${names.join(', ')}`);
  const attentionBits = recipe.measure ? undefined : recipe.attentionBits;
  return { ...calibration, recipe: { ...recipe, attentionBits, decoder: undefined, textEncoder: undefined } };
}

/** Writes a complete model folder whose denoiser, float or quantized, is an ONNX file. */
export async function exportOnnx(options: ExportOptions): Promise<ExportResult> {
  const { output, form = 'integer' } = options;
  const job = new Job(options);
  checkExportForm(form);
  checkOutputFolder(output);
  const opened = openModel(await locateModel(options, job), job);
  checkExportable(opened);
  const forOnnx = { ...options, backend: 'onnx' };
  warnOfQuantizedComponents(opened, job);
  const calibration = planOptionalCalibration(opened, forOnnx, job);
  const model = calibration ? await quantizeInPlace(opened, denoiserOnly(opened, calibration, job), job) : opened;
  const layers = [...(model.denoiser.quantization?.layers.values() ?? [])];
  if (!options.form && layers.some(({ settings }) => settings.weightBits <= 4)) {
    job.warn(
      'Weights of up to 4 bits are exported as bytes, which ONNX Runtime multiplies fastest; --form qdq gives a smaller file that is no faster than float',
    );
  }
  const bytes = await writeModelFolder(output, model, job, (folder) =>
    writeOnnxDenoiser(folder, model.denoiser, job, form),
  );
  return { output, recipe: recipeOf({ quantization: model.denoiser.quantization }), bytes, warnings: job.warnings };
}
