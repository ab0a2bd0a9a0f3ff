import { join } from 'node:path';
import { UserError } from '../errors.js';
import { oneLine } from '../formats/file-errors.js';
import { checkOutputFolder, writeFileAtomic, writeFolderAtomic } from '../formats/files.js';
import { MAX_IMAGE_PIXELS } from '../formats/images/batch.js';
import type { ImageInput } from '../formats/images/in-memory.js';
import { encodePng, openPictures, type PictureSource } from '../formats/images/picture.js';
import { applyQuantization } from '../quant/quantization.js';
import { dropIdleMemory } from '../tensor/memory.js';
import { sumOf } from '../tensor/values.js';
import type { RecipeSource } from './calibration/calibrate.js';
import { Job } from './job.js';
import { recipeOf } from './loading/model.js';
import { locateModel, type ModelFiles, type PlainModelOptions } from './loading/model-files.js';
import { withQuantization } from './loading/variants.js';
import { calibrateOnCrops, planCropCalibration } from './upscaling/calibrate.js';
import { calibrateOneStep, planOneStepCalibration } from './upscaling/calibrate-one-step.js';
import { openSuperResolution, type SuperResolutionModel, upscalerOf } from './upscaling/model.js';
import { openOneStep, pictureNetwork, withConditioning } from './upscaling/one-step.js';
import { type Upscaler, upscalePicture } from './upscaling/picture.js';
import { openReferences, type ScorerOf, stemOf } from './upscaling/references.js';

export interface UpscaleOptions extends PlainModelOptions {
  /** `fashion-sr` or another one-step diffusion model, an ONNX network, Real-ESRGAN, EDSR, or what `quantize` wrote. */
  readonly model: string;
  /** A picture, a folder of them, an .npz, an IDX file, or pictures in memory. */
  readonly images: ImageInput;
  /** A new or empty folder, which gets a PNG for each picture. */
  readonly output: string;
  /** Quantizes the model first. The result is cached for the next run. */
  readonly recipe?: RecipeSource;
  /** Pictures like the inputs, to calibrate on. The default is the model's own, or else synthetic ones. */
  readonly calibration?: ImageInput;
  /** The true large pictures, named as the inputs are or, in memory, in their order, to score the results against. */
  readonly reference?: ImageInput;
  /** The longest side that the network gets at once, in input pixels. */
  readonly tile?: number;
}

export interface UpscaledPicture {
  /** The input's name, and the result's inside the output folder. */
  readonly name: string;
  readonly file: string;
  /** Of the result. */
  readonly width: number;
  readonly height: number;
  /** On the Y channel, without a border as wide as the scale. Null without a reference. */
  readonly psnr: number | null;
  readonly ssim: number | null;
}

export interface UpscaleResult {
  readonly output: string;
  /** "float" for a model that is not quantized. */
  readonly recipe: string;
  readonly scale: number;
  readonly count: number;
  /** The means over the pictures. */
  readonly psnr: number | null;
  readonly ssim: number | null;
  /** Spent on enlarging: not on calibrating, reading, writing or scoring. */
  readonly seconds: number;
  readonly pictures: UpscaledPicture[];
  readonly warnings: string[];
}

/** An upscaler that is known to fit the options, and the slow step that makes it ready and names its recipe. */
interface PlannedUpscaler {
  readonly scale: number;
  prepare(): Promise<{ upscaler: Upscaler; recipe: string }>;
}

function planPlain(model: SuperResolutionModel, options: UpscaleOptions, job: Job): PlannedUpscaler {
  const [{ recipe, calibration }, upscaler] = [options, upscalerOf(model, options.tile)];
  return {
    scale: upscaler.scale,
    async prepare() {
      if (recipe === undefined) return { upscaler, recipe: recipeOf(model.loaded) };
      const plan = await planCropCalibration(model, recipe, calibration, job);
      applyQuantization(model.network, await calibrateOnCrops(model, plan, job));
      return { upscaler, recipe: plan.recipe.name };
    },
  };
}

async function planOneStep(files: ModelFiles, options: UpscaleOptions, job: Job): Promise<PlannedUpscaler> {
  const given = await openOneStep(files, job);
  if (!given) {
    throw new UserError(
      `${files.name} is a diffusion model that samples from noise; give fashion-sr, another one-step upscaler, an ONNX network, Real-ESRGAN or EDSR`,
    );
  }
  const { recipe, calibration, tile } = options;
  const upscaler = upscalerOf({ files, network: pictureNetwork(given) }, tile);
  return {
    scale: upscaler.scale,
    async prepare() {
      if (recipe === undefined) return { upscaler, recipe: recipeOf(given.denoiser) };
      const plan = await planOneStepCalibration(given, { recipe, calibration }, job);
      const { model, quantization } = await calibrateOneStep(given, plan, job);
      const quantized = await withConditioning(withQuantization(model, quantization), job);
      return { upscaler: upscalerOf({ files, network: pictureNetwork(quantized) }, tile), recipe: plan.recipe.name };
    },
  };
}

async function planUpscaler(options: UpscaleOptions, job: Job): Promise<PlannedUpscaler> {
  if (options.recipe === undefined && options.calibration !== undefined) {
    throw new UserError('--calibration is for quantizing, so it needs --recipe');
  }
  const files = await locateModel(options, job);
  const plain = openSuperResolution(files);
  return plain ? planPlain(plain, options, job) : planOneStep(files, options, job);
}

/** Pictures whose names differ only in their ending, or in case, must not overwrite one another. */
function outputNames(names: readonly string[]): string[] {
  const taken = new Set<string>();
  return names.map((name) => {
    let file = `${stemOf(name)}.png`;
    for (let copy = 2; taken.has(file.toLowerCase()); copy++) file = `${stemOf(name)}-${copy}.png`;
    taken.add(file.toLowerCase());
    return file;
  });
}

async function upscaleInto(
  folder: string,
  { upscaler, source, scorerOf }: { upscaler: Upscaler; source: PictureSource; scorerOf?: ScorerOf },
  job: Job,
): Promise<Pick<UpscaleResult, 'pictures' | 'seconds'>> {
  const pictures: UpscaledPicture[] = [];
  let seconds = 0;
  for (const [index, file] of outputNames(source.names).entries()) {
    const [name, input] = [source.names[index], await source.read(index)];
    const [width, height] = [input.width * upscaler.scale, input.height * upscaler.scale];
    if (width * height > MAX_IMAGE_PIXELS) {
      throw new UserError(oneLine(`${name} would become ${width}×${height}, over ${MAX_IMAGE_PIXELS} pixels; crop it`));
    }
    const score = await scorerOf?.(index, input);
    // Pooled memory fits only tiles of about the same size.
    if (pictures.at(-1)?.width !== width || pictures.at(-1)?.height !== height) dropIdleMemory();
    const began = performance.now();
    const result = await upscalePicture(upscaler, input, (done) =>
      job.advance('Upscaling', (index + done) / source.names.length),
    );
    seconds += (performance.now() - began) / 1000;
    writeFileAtomic(join(folder, file), await encodePng(result));
    pictures.push({ name, file, width, height, psnr: null, ssim: null, ...score?.(result) });
  }
  await job.advance('Upscaling', 1);
  return { pictures, seconds };
}

/** Enlarges pictures with a float or quantized super-resolution network. The folder appears whole or not at all. */
export async function upscale(options: UpscaleOptions): Promise<UpscaleResult> {
  const { output, reference } = options;
  const job = new Job(options);
  checkOutputFolder(output);
  const source = await openPictures(options.images);
  const { scale, prepare } = await planUpscaler(options, job);
  const scorerOf = reference === undefined ? undefined : await openReferences(reference, source, scale);
  // References for another scale show at the first picture, which should not take a calibration to learn.
  await scorerOf?.(0, await source.read(0));
  const { upscaler, recipe } = await prepare();
  const { pictures, seconds } = await writeFolderAtomic(output, (folder) =>
    upscaleInto(folder, { upscaler, source, scorerOf }, job),
  );
  const count = pictures.length;
  const mean = (key: 'psnr' | 'ssim'): number | null =>
    scorerOf ? sumOf(pictures, (picture) => picture[key] ?? 0) / count : null;
  const [psnr, ssim] = [mean('psnr'), mean('ssim')];
  return { output, recipe, scale, count, psnr, ssim, seconds, pictures, warnings: job.warnings };
}
