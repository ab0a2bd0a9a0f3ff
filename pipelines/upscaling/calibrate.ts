// Quantizes a super-resolution network. Where a denoiser has trajectories, it has crops of pictures.

import { createHash } from 'node:crypto';
import { UserError } from '../../errors.js';
import type { ImageInput } from '../../formats/images/in-memory.js';
import { openPictures, type Picture } from '../../formats/images/picture.js';
import type { ImageShape } from '../../models/network.js';
import type { Span } from '../../models/tiling.js';
import type { Quantization } from '../../quant/quantization.js';
import { planRecipe, type RecipePlan } from '../../quant/recipes/apply-recipe.js';
import type { Recipe } from '../../quant/recipes/recipe.js';
import { resolveRecipe } from '../../quant/recipes/recipe.js';
import { channelsFirst, toArray } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { Generator } from '../../tensor/random.js';
import { mirroredTo } from '../../tensor/spatial/image-resize.js';
import { Tensor } from '../../tensor/tensor.js';
import {
  type CalibrationOptions,
  cacheKey,
  checkFloat,
  type RecipeSource,
  usableFolder,
} from '../calibration/calibrate.js';
import type { Calibration, Quantizable } from '../calibration/driver.js';
import { recipeFlagGiven } from '../calibration/recipe-options.js';
import type { Job } from '../job.js';
import type { ModelFiles } from '../loading/model-files.js';
import { type CheckedCalibration, type CropSource, runChecked } from './calibrate-checked.js';
import { deadLeaves } from './dead-leaves.js';
import type { SuperResolutionModel } from './model.js';
import { lumaOf, rgbCrop } from './picture.js';

const USUAL_CROPS = 32;

export type CropSources = Pick<CheckedCalibration, 'given' | 'usual'>;

export interface CropCalibration extends Calibration, CropSources {
  /** Each is [channels, height, width]. None if no pass looks at activations. */
  readonly crops: readonly Float32Array[];
}

function randomCrop(picture: Picture, { height, width }: ImageShape, seed: number): Tensor {
  const [down, across] = new Generator(seed).uniform(2);
  const span = (whole: number, wanted: number, place: number): Span => {
    const length = Math.min(whole, wanted);
    return { start: Math.floor(place * (whole - length + 1)), length };
  };
  const crop = rgbCrop(picture, span(picture.height, height, down), span(picture.width, width, across));
  return mirroredTo(crop, height, width);
}

/** Spread evenly over the pictures, of which only those used are read. Without pictures, they are drawn. */
export async function takeCrops(
  pictures: ImageInput | undefined,
  shape: ImageShape,
  { name, calibration: { seed } }: Recipe,
  count: number,
  job: Job,
): Promise<Float32Array[]> {
  if (count === 0 && pictures !== undefined) job.warn(`${name} needs no pictures, so --calibration is not used`);
  const source = pictures === undefined || count === 0 ? undefined : await openPictures(pictures, 'calibration');
  const crops: Float32Array[] = [];
  let held: { index: number; picture: Picture } | undefined;
  for (let crop = 0; crop < count; crop++) {
    await job.advance('Preparing calibration', crop / count);
    const index = Math.floor((crop * (source?.names.length ?? 0)) / count);
    if (source && held?.index !== index) held = { index, picture: await source.read(index) };
    scope(() => {
      const rgb = held
        ? randomCrop(held.picture, shape, seed + crop)
        : deadLeaves(shape.height, shape.width, seed + crop);
      crops.push(toArray(channelsFirst(shape.channels === 1 ? lumaOf(rgb) : rgb)));
    });
  }
  return crops;
}

/** More crops, of the user's `pictures` and of those that serve without them, which are drawn unless a model has its `own`. */
export function cropSources(
  [pictures, own]: readonly (ImageInput | undefined)[],
  shape: ImageShape,
  recipe: Recipe,
  job: Job,
): CropSources {
  const sourceOf =
    (from: ImageInput | undefined): CropSource =>
    (count, seed) =>
      takeCrops(from, shape, { ...recipe, calibration: { seed } }, count, job);
  return { given: pictures === undefined ? undefined : sourceOf(pictures), usual: sourceOf(own) };
}

/** `options` are those of a job, less any that this kind of upscaler takes. */
export function checkUpscalerOptions({ name }: ModelFiles, options: CalibrationOptions): void {
  const given = (['steps', 'sampler', 'prompts', 'cfgScale', 'width', 'height', 'frames'] as const).find(
    (key) => options[key] !== undefined,
  );
  const flag = given ? `--${given.replace('cfgScale', 'cfg-scale')}` : recipeFlagGiven(options);
  if (flag) throw new UserError(`${name} is an upscaler, so ${flag} does not apply`);
}

/** Each crop counts as a trajectory of one step. */
export function withCropCalibration(recipe: Recipe): Recipe & { calibration: { trajectories: number } } {
  const { trajectories = USUAL_CROPS, seed } = recipe.calibration;
  return { ...recipe, calibration: { trajectories, steps: 1, seed } };
}

export function looksAtActivations({ layers }: RecipePlan): boolean {
  return layers.some(({ passes }) => passes.some(({ method }) => method.calibrates));
}

export function digestOf(settings: object, crops: readonly Float32Array[]): string {
  const start = createHash('sha256').update(JSON.stringify(settings));
  return crops.reduce((hash, crop) => hash.update(crop), start).digest('hex');
}

/** Makes every check that needs no weights, and takes the crops from `pictures`, or else draws them. */
export async function planCropCalibration(
  model: SuperResolutionModel,
  source: RecipeSource,
  pictures: ImageInput | undefined,
  job: Job,
): Promise<CropCalibration> {
  const { files, network, loaded } = model;
  checkFloat(files, loaded);
  const recipe = withCropCalibration(resolveRecipe(source, 'upscaler'));
  const needsCrops = looksAtActivations(planRecipe(recipe, network)) || recipe.measure || recipe.meanBits;
  const count = needsCrops ? recipe.calibration.trajectories : 0;
  const crops = await takeCrops(pictures, network.input, recipe, count, job);
  // A config.json beside a single file is not among the files that the key covers.
  const key = cacheKey(files, [], recipe, digestOf(network.settings, crops));
  return {
    recipe,
    crops,
    prompts: [],
    folder: usableFolder(key, job),
    ...cropSources([pictures], network.input, recipe, job),
  };
}

export function calibrateOnCrops(
  { network }: SuperResolutionModel,
  calibration: CropCalibration,
  job: Job,
): Promise<Quantization> {
  const { channels, height, width } = network.input;
  const targetOf = (crops: readonly Float32Array[]): Quantizable => ({
    network,
    async *trajectories({ first, seeds }) {
      for (const at of seeds.keys()) {
        const sample = Tensor.of(crops[(first + at) % crops.length], [1, channels, height, width]);
        yield { sample, timesteps: Tensor.of([0]) };
      }
    },
  });
  return runChecked({ ...calibration, target: targetOf(calibration.crops), targetOf }, job);
}
