// The check that ends `quantize`: the float and the quantized model draw the same unseen seeds.
import { UserError } from '../../errors.js';
import { Similarity } from '../../eval/similarity.js';
import type { ImageBatch } from '../../formats/images/batch.js';
import { holdingNothing, type Layer, releaseWeights } from '../../models/layer.js';
import { measureLayerErrors } from '../../quant/calibration/layer-errors.js';
import { storedSize } from '../../quant/layer/quantized-layer.js';
import { type Quantization, standInKernels } from '../../quant/quantization.js';
import { splitPlanner } from '../../quant/recipes/recipe.js';
import { calibrationSteps, FLOAT_BITS, type Recipe } from '../../quant/recipes/schema.js';
import { dropIdleMemory } from '../../tensor/memory.js';
import { sumOf } from '../../tensor/values.js';
import type { Job } from '../job.js';
import type { NativeModel } from '../loading/model.js';
import { withDenoiser, withQuantization } from '../loading/variants.js';
import { memoryLimit } from '../resources.js';
import { toImages } from '../sampling/sample-images.js';
import { type Calibration, streaming } from './driver.js';
import { UNSEEN_SEEDS } from './layer-errors.js';
import { runsModel } from './recipe-options.js';
import { calibrationShape, halved, sampleSteps, stepCosts } from './trajectories.js';

export interface Closeness {
  /** Means over the pictures, against the float model's for the same seeds. */
  readonly psnr: number;
  readonly ssim: number;
  /** How those were drawn. A large model gets fewer steps and pixels than its users would give it. */
  readonly seeds: number;
  readonly steps: number;
  readonly width: number;
  readonly height: number;
}

/** In dB. Below it, two pictures can be told apart at a glance. */
const VISIBLE_PSNR = 30;
const NAMED_LAYERS = 3;

/**
 * By a sample's multiply-adds. A large model is checked at half its width and height, if it can be, and more briefly
 * after a recipe that took only seconds.
 */
const EFFORTS = [
  { below: 1e9, seeds: 4, steps: 10, isBrief: false },
  { below: 5e10, seeds: 2, steps: 10, isBrief: false },
  { below: Infinity, seeds: 2, steps: 4, isBrief: true },
];
const AFTER_ROUNDING = { seeds: 1, steps: 2 };
/** Larger integer weights are read again for each call. */
const MOST_HELD_BYTES = 2.5e9;

export interface Check {
  readonly calibration: Calibration;
  readonly seeds: number;
  readonly steps: number;
  /** Whether layers are measured at one step only. */
  readonly isBrief: boolean;
  /** The share of calibration's pixels that it draws. */
  readonly area: number;
}

/** With `isBound`, the quantized model works only on its own steps. */
export function planCheck(model: NativeModel, calibration: Calibration, macs: number, isBound = false): Check {
  const { recipe } = calibration;
  const usual = EFFORTS.find(({ below }) => macs < below) as (typeof EFFORTS)[number];
  const { seeds, steps } = usual.isBrief && !runsModel(recipe) ? AFTER_ROUNDING : usual;
  const [own, smaller] = [calibrationSteps(recipe), usual.isBrief ? halved(model, recipe) : undefined];
  return {
    calibration: { ...calibration, recipe: smaller ?? recipe },
    seeds,
    steps: isBound ? own : Math.min(own, steps, model.scheduler.num_train_timesteps),
    isBrief: usual.isBrief,
    area: smaller ? 1 / 4 : 1,
  };
}

/** Takes one model from the check's seeds to its pictures, some steps at a time. */
class Drawing {
  private readonly steps: ReturnType<typeof sampleSteps>;
  private x: Float32Array = new Float32Array(0);

  constructor(
    private readonly model: NativeModel,
    private readonly check: Check,
    private readonly job: Job,
    private readonly onStep: () => Promise<void>,
  ) {
    const { calibration, steps } = check;
    const seeds = Array.from(
      { length: check.seeds },
      (_, at) => calibration.recipe.calibration.seed + UNSEEN_SEEDS + at,
    );
    // One more than there are, so that they get other prompts than calibration's, and none gets the null class.
    this.steps = sampleSteps(model, calibration, { first: 0, total: seeds.length + 1, seeds, steps }, job);
  }

  async advance(count = Infinity): Promise<void> {
    for (let done = 0; done < count; done++) {
      const step = await this.steps.next();
      if (step.done) return;
      this.x = step.value.x;
      await this.onStep();
    }
  }

  async pictures(): Promise<ImageBatch> {
    const { model, check, job } = this;
    await this.advance();
    releaseWeights(model.denoiser.network.layers);
    dropIdleMemory();
    const images = await toImages(model, this.x, { shape: calibrationShape(model, check.calibration.recipe) }, job);
    releaseWeights(model.vae?.layers ?? []);
    dropIdleMemory();
    return images;
  }
}

/** Each quantized layer's error, from the float model's way to its pictures. */
async function recordErrors(
  drawing: Drawing,
  layers: readonly Layer[],
  quantization: Quantization,
  { isBrief, steps }: Check,
): Promise<Record<string, number>> {
  const own = [...standInKernels({ layers }, quantization)];
  const kernels = new Map(own.map(([layer, kernel]) => [layer, isBrief ? holdingNothing(kernel) : kernel]));
  if (isBrief) await drawing.advance(Math.floor((steps - 1) / 2));
  const run = (): Promise<void> => drawing.advance(isBrief ? 1 : Infinity);
  const errors = await measureLayerErrors(layers, quantization.layers, run, kernels);
  return Object.fromEntries(errors.layers.flatMap(({ name, overall }) => (overall === null ? [] : [[name, overall]])));
}

async function checkFor(float: NativeModel, asked: Calibration, made: Quantization, job: Job): Promise<Check> {
  // Planning or training may have settled on other steps than those asked for.
  const calibration = { ...asked, recipe: { ...asked.recipe, sampling: made.sampling } };
  const { macs } = await stepCosts(float, calibration, job);
  return planCheck(float, calibration, macs, Boolean(made.gates ?? made.sampling?.timesteps));
}

/** Adds the errors that the check would record, and draws no picture. */
export async function withLayerErrors(
  float: NativeModel,
  asked: Calibration,
  made: Quantization,
  job: Job,
): Promise<Quantization> {
  if (asked.recipe.layerErrors === false) return made;
  const [check, { layers }] = [await checkFor(float, asked, made, job), float.denoiser.network];
  const task = `Measuring the layers of ${asked.recipe.name}`;
  let done = 0;
  await job.advance(task, 0);
  const drawing = new Drawing(float, check, job, () => job.advance(task, ++done / (check.steps + 1)));
  const errors = await streaming(layers, () => recordErrors(drawing, layers, made, check));
  dropIdleMemory();
  await job.advance(task, 1);
  return { ...made, errors };
}

function quantizedCopy(float: NativeModel, quantization: Quantization): NativeModel {
  const model = withQuantization(withDenoiser(float, float.files.denoiser), quantization);
  if (sumOf([...quantization.layers.values()], storedSize) > Math.min(MOST_HELD_BYTES, memoryLimit() / 3))
    for (const layer of model.denoiser.network.layers) layer.kernel = holdingNothing(layer.kernel);
  return model;
}

/** The next thing to try: calibration, then more bits, then a plan that may leave layers in float. */
function betterRecipe(recipe: Recipe): string {
  const { weightBits, activationBits } = recipe;
  if (weightBits === FLOAT_BITS) return 'a recipe that leaves more in float';
  if (!runsModel(recipe) && weightBits >= 2) return `--recipe w${weightBits}a${activationBits}, which calibrates`;
  if (weightBits < 4 || (weightBits === 4 && activationBits < 8)) return '--recipe w4a8';
  if (weightBits < 8 || activationBits < 8) return '--recipe w8a8';
  return splitPlanner(recipe) ? 'a larger budget' : `--recipe diffpro:w8a8 --min-psnr ${VISIBLE_PSNR + 5}`;
}

function advice(recipe: Recipe, errors: Readonly<Record<string, number>>): string {
  const worst = Object.entries(errors)
    .sort(([, a], [, b]) => b - a)
    .slice(0, NAMED_LAYERS);
  const named = worst.map(([name, error]) => `${name} (${(100 * error).toPrecision(2)}%)`);
  return `${named.length > 0 ? `The largest errors are in ${named.join(', ')}. ` : ''}Try ${betterRecipe(recipe)}`;
}

/** Also records each layer's error. It warns of a poor result, but never loses it. */
export async function checkCloseness(
  float: NativeModel,
  asked: Calibration,
  made: Quantization,
  job: Job,
): Promise<{ quantization: Quantization; closeness?: Closeness }> {
  const check = await checkFor(float, asked, made, job);
  const [{ name }, { layers }] = [asked.recipe, float.denoiser.network];
  const task = `Checking ${name}`;
  let done = 0;
  const draw = (model: NativeModel): Drawing =>
    new Drawing(model, check, job, () => job.advance(task, ++done / (2 * check.steps + 1)));
  await job.advance(task, 0);
  const drawing = draw(float);
  const [errors, exact] = await streaming(
    layers,
    async () => [await recordErrors(drawing, layers, made, check), await drawing.pictures()] as const,
  );
  const quantization = { ...made, errors };
  try {
    const model = quantizedCopy(float, made);
    const images = await streaming(model.denoiser.network.layers, () => draw(model).pictures());
    const { psnr, ssim } = new Similarity().add(exact, images).means();
    if (psnr < VISIBLE_PSNR) {
      const how = `${psnr.toFixed(1)} dB`;
      job.warn(`The pictures of ${name} will visibly differ from float (${how}). ${advice(asked.recipe, errors)}`);
    }
    const [{ seeds, steps }, { width, height }] = [check, images];
    return { quantization, closeness: { psnr, ssim, seeds, steps, width, height } };
  } catch (error) {
    if (!(error instanceof UserError && error.code === 'NOT_FINITE')) throw error;
    job.warn(`${name} drew no picture. ${error.message}. ${advice(asked.recipe, errors)}`);
    return { quantization };
  } finally {
    job.report(task, 1);
  }
}
