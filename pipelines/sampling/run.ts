import { UserError } from '../../errors.js';
import { embedsGuidance } from '../../models/conditioning.js';
import type { PromptReading } from '../../models/family.js';
import { weightsIn } from '../../models/layer.js';
import type { ImageShape } from '../../models/network.js';
import type { Quantization } from '../../quant/quantization.js';
import { resolveNames } from '../../samplers/names.js';
import { planSampling, type SamplingPlan } from '../../samplers/plan.js';
import { leavesSpeckle } from '../../samplers/speckle.js';
import { guidanceAndSize } from '../calibration/recipe-options.js';
import { checkWhole } from '../job.js';
import { fittedSize, latentShape, type PixelSize, pixelSize } from '../loading/latent-shape.js';
import { type Model, takesPrompts } from '../loading/model.js';
import { schedulerAt } from '../loading/scheduler-config.js';
import { resolveClass } from './classes.js';
import { type Edit, type EditRequest, planEdit, sizeFor, sizeWarnings } from './edit.js';
import { PROMPTS_AT_ONCE, type Prompt } from './prompts.js';
import { promptHints, resolveReading } from './reading.js';
import { type ReuseOptions, resolveReuse, reuseWarnings } from './reuse.js';
import { type Seed, type SeedRecord, seedsFrom } from './seed.js';
import { resolveWeightBits, type WidthOptions } from './weight-bits.js';

const MOST_IMAGES = 100_000_000;
const LARGEST_BATCH = 4096;
const LOWEST_FPS = 0.1;
const HIGHEST_FPS = 240;
/** A default batch has about this many pixels or latents, which keeps a small model's activations in cache. */
const BATCH_PIXELS = 2 ** 15;
/** A model with this many weights keeps the kernels busy with one image. */
const BATCH_WEIGHTS = 2 ** 28;

export interface SamplingOptions extends ReuseOptions {
  /** How many images or clips to make. */
  readonly count?: number;
  /** A number or a name. Without it, image `i` has class `i mod classes`. */
  readonly class?: number | string;
  /** For a text-conditioned model. With several, image `i` has prompt `i mod prompts`. */
  readonly prompt?: string | readonly string[];
  /** What guidance steers away from; empty by default. */
  readonly negativePrompt?: string;
  /** Which of CLIP's layers reads the prompt: 1 is the last, and 2 the one before. The default is the model's. */
  readonly clipSkip?: number;
  /** Reads `(word:1.3)`, `(more)`, `[less]` and `BREAK` as weights, and prompts past CLIP's 77 tokens. */
  readonly weightedPrompts?: boolean;
  /** In pixels. The default is the size that the model was trained at. */
  readonly width?: number;
  readonly height?: number;
  /** For a video model: the frames in each clip, and how many play in a second. The defaults are the model's. */
  readonly frames?: number;
  readonly fps?: number;
  readonly steps?: number;
  /** Such as `ddim`, `euler`, `euler-a`, `dpm++2m`, `unipc` or `lcm`; the model's own by default. */
  readonly sampler?: string;
  /** The share of fresh noise in `ddim` or `tcd`, from 0 to 1. */
  readonly eta?: number;
  readonly spacing?: 'leading' | 'trailing' | 'linspace';
  readonly karras?: boolean;
  /** `karras`, `exponential`, `beta` or `lu` sigmas, or another tool's name for a spacing, such as `sgm_uniform`. */
  readonly schedule?: string;
  /** w in uncond + w·(cond − uncond); 1 turns guidance off. A model with a guidance embedding is told it instead. */
  readonly cfgScale?: number;
  /** Image `i` starts from PyTorch's noise for `seed + i`. The default is 0, and −1 draws one. From 2^53 up, give a bigint or digits. */
  readonly seed?: Seed;
  /** Images sampled together. It changes speed and memory, never the images. */
  readonly batch?: number;
}

export type MadeFor = Partial<Pick<Quantization, 'sampling' | 'gates' | 'layers'>>;

export type CountedOptions = SamplingOptions & WidthOptions & { readonly count: number };

/** What an image is of. It is empty for an unconditional model. */
export interface Condition {
  readonly label?: number;
  readonly prompt?: string;
  readonly reading?: PromptReading;
}

export type SampleSpec = Omit<Condition, 'reading'> & SeedRecord;

export interface Guidance {
  /** Of classifier-free guidance, which is off at 1. */
  readonly cfgScale: number;
  /** The scale that a model with a guidance embedding is told. Its `cfgScale` is 1. */
  readonly embeddedScale?: number;
}

/** How images are sampled, whatever they are of. */
export interface Procedure extends WidthOptions, ReuseOptions, Guidance {
  readonly plan: SamplingPlan;
  /** Of the denoiser's input. */
  readonly shape: ImageShape;
  /** Of the subjects' prompts. As in diffusers, `clipSkip` leaves the negative prompt alone. */
  readonly reading?: PromptReading;
  readonly unconditional: Condition;
  /** Present if it starts from a picture. */
  readonly edit?: Edit;
}

/** Sampling options, checked against a model. */
export interface Run extends Procedure {
  readonly count: number;
  readonly batch: number;
  /** Present for clips. */
  readonly fps?: number;
  /** Present if pictures are scaled and cropped to this size after they are drawn. */
  readonly fitted?: PixelSize;
  /** The negative prompt, and those of the first images. Sampling encodes the rest of a long list as it goes. */
  readonly prompts: readonly Prompt[];
  /** What is allowed, but probably not what was meant. */
  readonly warnings: readonly string[];
  subject(index: number): SampleSpec;
}

function resolveFps({ files, defaults }: Model, { fps = defaults.fps }: SamplingOptions): number | undefined {
  if (fps === undefined) return undefined;
  if (defaults.fps === undefined) throw new UserError(`${files.name} draws still images; leave out --fps`);
  if (!(fps >= LOWEST_FPS && fps <= HIGHEST_FPS)) {
    throw new UserError(`The frame rate must be from ${LOWEST_FPS} to ${HIGHEST_FPS}, not ${fps}`);
  }
  return fps;
}

function resolvePrompts(model: Model, { prompt = [], negativePrompt }: SamplingOptions): readonly string[] {
  const { files, denoiser } = model;
  const prompts = typeof prompt === 'string' ? [prompt] : prompt;
  if (takesPrompts(model)) {
    if (prompts.length === 0) throw new UserError(`${files.name} draws from text; give a prompt with -p`);
  } else if (prompts.length > 0 || negativePrompt !== undefined) {
    throw new UserError(
      `${files.name} takes no prompt${denoiser.network.classes ? '; choose a class with --class' : ''}`,
    );
  }
  return prompts;
}

export function resolveGuidance(model: Model, options: SamplingOptions): Guidance {
  const { files, denoiser, defaults } = model;
  const { cfgScale = defaults.cfgScale, negativePrompt } = options;
  if (!Number.isFinite(cfgScale)) throw new UserError(`The guidance scale must be a finite number, not ${cfgScale}`);
  if (embedsGuidance(denoiser.network)) {
    if (negativePrompt) throw new UserError(`${files.name} has a guidance embedding, so it takes no negative prompt`);
    return { cfgScale: 1, embeddedScale: cfgScale };
  }
  if (cfgScale !== 1 && !takesPrompts(model) && denoiser.network.nullClass === undefined) {
    throw new UserError(`${files.name} has no null class or prompt to guide with; leave out --cfg-scale`);
  }
  if (cfgScale === 1 && negativePrompt)
    throw new UserError('A negative prompt needs guidance; set --cfg-scale above 1');
  return { cfgScale: defaults.guidesOnRequest && negativePrompt === undefined ? 1 : cfgScale };
}

/** What guidance steers away from. For a text model, a condition without a prompt stands for zeros. */
export function unconditionalOf(model: Model, negativePrompt?: string): Condition {
  const usual = takesPrompts(model) && !model.defaults.zeroNegative ? '' : undefined;
  return { label: model.denoiser.network.nullClass, prompt: negativePrompt ?? usual };
}

function defaultBatch({ denoiser }: Model, { frames = 1, height, width }: ImageShape, cfgScale: number): number {
  const weights = weightsIn(denoiser.network.layers);
  const rows = Math.min(BATCH_PIXELS / (frames * height * width), BATCH_WEIGHTS / weights) / (cfgScale === 1 ? 1 : 2);
  // A power of two divides evenly among the threads.
  return 2 ** Math.max(0, Math.floor(Math.log2(rows)));
}

export function checkCount(count: number): number {
  return checkWhole('The number of images', count, 1, MOST_IMAGES);
}

/** A quantized model's own steps hold until the options ask for others. Its gates work on no others. */
function resolvePlan(
  { scheduler, defaults }: Model,
  options: SamplingOptions,
  { sampling = {}, gates }: MadeFor,
): SamplingPlan {
  const usual = sampling.timesteps?.length ?? sampling.steps ?? defaults.steps;
  const { sampler = sampling.sampler, eta, spacing, karras, schedule } = options;
  // Beside a recipe, the steps are those of the float model, which a plan has pruned.
  const quantizesNow = ('recipe' in options && options.recipe !== undefined) || 'recipes' in options;
  const steps = quantizesNow && options.steps === sampling.prunedFrom ? usual : (options.steps ?? usual);
  const isRespaced = spacing || karras || resolveNames(options).schedule;
  const timesteps = steps === usual && !isRespaced ? sampling.timesteps : undefined;
  let plan = planSampling(scheduler, { sampler, steps, timesteps, eta, spacing, karras, schedule });
  // Steps that are asked for give diffusers' picture, with a warning. Steps that are not must give a clean one.
  if (options.steps === undefined && leavesSpeckle(plan)) {
    const clean = sampler ? { sampler, steps: scheduler.num_train_timesteps } : { sampler: 'ddim', steps, timesteps };
    if (!(sampler && steps === (sampling.timesteps?.length ?? sampling.steps)))
      plan = planSampling(scheduler, { ...clean, spacing, schedule });
  }
  if (gates && String(gates.timesteps) !== String(plan.timesteps)) {
    const sized = scheduler.use_dynamic_shifting ? ', at this size' : '';
    throw new UserError(
      `The lazy gates work only on the timesteps that they were trained for (${usual} steps of ${sampling.sampler}); train others with --steps and --sampler${sized}`,
    );
  }
  return plan;
}

function warningsAbout(model: Model, plan: SamplingPlan, cfgScale: number): string[] {
  const warnings: string[] = [];
  if (cfgScale < 1 && takesPrompts(model)) {
    warnings.push(
      `--cfg-scale ${cfgScale} ${cfgScale === 0 ? 'drops' : 'weakens'} the prompt; for no guidance, which diffusers and model cards write as 0, give --cfg-scale 1`,
    );
  }
  if (leavesSpeckle(plan)) {
    warnings.push(
      `${plan.steps} ddpm steps with this model's fixed_large variance leave speckle; give --sampler ddim, or --steps ${plan.config.num_train_timesteps}`,
    );
  }
  return warnings;
}

export function planRun(model: Model, given: CountedOptions, madeFor: MadeFor = {}, pictures?: EditRequest): Run {
  const [{ classes }, takesText] = [model.denoiser.network, takesPrompts(model)];
  const options = {
    ...given,
    ...guidanceAndSize(madeFor.sampling),
    ...guidanceAndSize(given),
    ...(pictures && sizeFor(model, pictures, given)),
  };
  const count = checkCount(options.count);
  const seedAt = seedsFrom(options.seed);
  const label = options.class === undefined ? undefined : resolveClass(model, options.class);
  const [prompts, reading] = [resolvePrompts(model, options), resolveReading(model, options)];
  const weighing = reading.weightedPrompts ? { weightedPrompts: true } : undefined;
  const unconditional = { ...unconditionalOf(model, options.negativePrompt), reading: weighing };
  const negative = unconditional.prompt === undefined ? [] : [unconditional.prompt];
  const { cfgScale, embeddedScale } = resolveGuidance(model, options);
  const shape = latentShape(model, model.defaults.shape, options);
  const batch = options.batch ?? Math.min(LARGEST_BATCH, defaultBatch(model, shape, cfgScale));
  const plan = resolvePlan({ ...model, scheduler: schedulerAt(model, shape) }, options, madeFor);
  const ignored = embeddedScale === undefined && cfgScale === 1 && (options.cfgScale ?? 1) > 1;
  const idle = `${model.files.name} is distilled to run without guidance, so --cfg-scale counts only with a negative prompt`;
  const [edit, reuse] = [pictures && planEdit(model, pictures, plan.steps), resolveReuse(options, !!madeFor.gates)];
  return {
    plan,
    reuse,
    warnings: [
      ...warningsAbout(model, plan, cfgScale),
      ...reuseWarnings(plan, plan.steps - (edit?.skipped ?? 0), reuse),
      ...(ignored ? [idle] : []),
      ...promptHints(model, [...prompts, ...negative], reading),
      ...(pictures ? sizeWarnings(model, pictures, given) : []),
    ],
    shape,
    fitted: fittedSize(model, model.defaults.shape, options),
    edit,
    cfgScale,
    embeddedScale,
    weightBits: resolveWeightBits(options, madeFor.layers),
    reading,
    unconditional,
    count,
    fps: resolveFps(model, options),
    // Weighted prompts may differ in length, and one's last bits would then depend on its neighbours.
    batch: Math.min(weighing && prompts.length > 1 ? 1 : count, checkWhole('The batch size', batch, 1, LARGEST_BATCH)),
    prompts: prompts
      .slice(0, Math.min(count, PROMPTS_AT_ONCE))
      .map((text): Prompt => ({ text, reading }))
      .concat(cfgScale === 1 ? [] : negative.map((text) => ({ text, reading: weighing }))),
    subject: (index) => ({
      ...seedAt(index),
      label: classes ? (label ?? index % classes) : undefined,
      prompt: takesText ? prompts[index % prompts.length] : undefined,
    }),
  };
}

/** The settings that every image of a run shares, under the names of their options. */
export interface RunSettings extends WidthOptions, ReuseOptions, PromptReading {
  readonly sampler: string;
  readonly steps: number;
  readonly spacing: string;
  readonly karras: boolean;
  /** Present if `spacing` and `karras` do not say all. */
  readonly schedule?: string;
  readonly eta: number;
  readonly cfgScale: number;
  readonly negativePrompt?: string;
  /** Present if the run started from a picture. */
  readonly strength?: number;
  readonly width: number;
  readonly height: number;
  /** Present for clips. */
  readonly frames?: number;
  readonly fps?: number;
}

export function settingsOf(model: Model, run: Run): RunSettings {
  const { plan, cfgScale, embeddedScale, shape, unconditional, fps, weightBits, reuse } = run;
  const { sampler, steps, spacing, curve, eta } = plan;
  const schedule = curve === 'karras' ? undefined : (curve ?? plan.schedule);
  const isRequested = model.defaults.guidesOnRequest && cfgScale !== 1;
  const negative =
    unconditional.prompt === unconditionalOf(model).prompt && !isRequested
      ? {}
      : { negativePrompt: unconditional.prompt };
  return {
    sampler,
    steps,
    spacing,
    karras: curve === 'karras',
    ...(schedule && { schedule }),
    eta,
    cfgScale: embeddedScale ?? cfgScale,
    ...negative,
    ...run.reading,
    ...(run.fitted ?? pixelSize(model, shape)),
    ...(run.edit && { strength: run.edit.strength }),
    ...(fps && { fps }),
    ...(weightBits && { weightBits }),
    ...(reuse && { reuse }),
  };
}
