import { UserError } from '../../errors.js';
import { classConditioning } from '../../models/conditioning.js';
import type { ImageShape, Network } from '../../models/network.js';
import { axesOf } from '../../models/network.js';
import { countMacs, type LayerCosts } from '../../quant/calibration/layer-costs.js';
import type { TrajectoryRequest, TrajectorySource } from '../../quant/calibration/replay.js';
import type { Guided } from '../../quant/context.js';
import type { Recipe, Sampling } from '../../quant/recipes/recipe.js';
import { calibrationSteps } from '../../quant/recipes/schema.js';
import { isFlow, type SchedulerConfig } from '../../samplers/config.js';
import { planSampling, type SamplingPlan } from '../../samplers/plan.js';
import { leavesSpeckle } from '../../samplers/speckle.js';
import { roundUp } from '../../tensor/prologue.js';
import { Tensor } from '../../tensor/tensor.js';
import type { Job } from '../job.js';
import { latentShape, pixelSize } from '../loading/latent-shape.js';
import { type NativeModel, takesPrompts } from '../loading/model.js';
import { schedulerAt } from '../loading/scheduler-config.js';
import { encodePrompts } from '../sampling/prompts.js';
import { type Guidance, resolveGuidance, unconditionalOf } from '../sampling/run.js';
import { denoise, nativePredict, type Predict } from '../sampling/sample-images.js';
import type { Calibration } from './driver.js';

/** One trajectory in this many has the null class, which guidance feeds to the model beside every real one. */
const NULL_PERIOD = 8;
/** Attention's cost grows with the square of a clip's length, so a clip of more latents than this is cut short. */
const LARGEST_CLIP = 2 ** 16;
const SHORT_CLIP_FRAMES = 3;
const SMALLEST_HALVED = 512;
const PROMPTS_AHEAD = 64;

/** Takes turns among `choices`, or steps evenly through them where there are more choices than turns. */
function spread(turn: number, turns: number, choices: number): number {
  return choices <= turns ? turn % choices : Math.floor(((turn + 0.5) * choices) / turns);
}

export function calibrationLabel(
  { classes, nullClass }: Pick<Network, 'classes' | 'nullClass'>,
  index: number,
  total: number,
): number {
  if (nullClass === undefined || total === 1) return spread(index, total, classes);
  const period = Math.min(NULL_PERIOD, total);
  if (index % period === period - 1) return nullClass;
  return spread(index - Math.floor(index / period), total - Math.floor(total / period), classes);
}

/** The recipe's sampler, else the model's own, or the plainest where we lack that one or it would leave speckle. */
function calibrationPlan(config: SchedulerConfig, wanted: number, { sampler, timesteps }: Sampling = {}): SamplingPlan {
  const steps = Math.min(wanted, config.num_train_timesteps);
  const options = { steps, sampler, timesteps: timesteps?.length === wanted ? timesteps : undefined };
  try {
    const plan = planSampling(config, options);
    return !sampler && leavesSpeckle(plan) ? planSampling(config, { ...options, sampler: 'ddim' }) : plan;
  } catch (error) {
    if (!(error instanceof UserError) || sampler) throw error;
    return planSampling(config, { ...options, sampler: isFlow(config) ? 'euler' : 'ddim' });
  }
}

/** Text models are guided unless told otherwise, since their unguided trajectories look nothing like the guided ones. */
export function calibrationSampling(model: NativeModel, recipe: Recipe): Guided & Guidance {
  const plan = calibrationPlan(
    schedulerAt(model, calibrationShape(model, recipe)),
    calibrationSteps(recipe),
    recipe.sampling,
  );
  const cfgScale = recipe.sampling?.cfgScale ?? (takesPrompts(model) ? undefined : 1);
  return { plan, ...resolveGuidance(model, { cfgScale }) };
}

export function calibrationShape(model: NativeModel, { sampling = {} }: Recipe): ImageShape {
  const shape = latentShape(model, model.defaults.shape, sampling);
  const { frames, height, width } = shape;
  if (!frames || frames * height * width <= LARGEST_CLIP) return shape;
  return { ...shape, frames: Math.min(frames, roundUp(SHORT_CLIP_FRAMES, model.layout.multiple.frames)) };
}

/** The recipe at half its width and height, if its pictures are large and the model draws at any size. */
export function halved(model: NativeModel, recipe: Recipe): Recipe | undefined {
  const [shape, { isResizable, multiple }] = [calibrationShape(model, recipe), model.layout];
  const whole = pixelSize(model, shape);
  if (!isResizable || Math.min(whole.width, whole.height) < SMALLEST_HALVED) return undefined;
  const half = (side: 'width' | 'height'): number => roundUp(shape[side] / 2, multiple[side]);
  const { width, height } = pixelSize(model, { ...shape, width: half('width'), height: half('height') });
  return { ...recipe, sampling: { ...recipe.sampling, width, height } };
}

/** A trajectory that is cut short to save time does without a sampler's extra calls, such as PLMS's second. */
function requestedPlan(model: NativeModel, recipe: Recipe, steps: number): SamplingPlan {
  const config = schedulerAt(model, calibrationShape(model, recipe));
  const plan = calibrationPlan(config, steps, recipe.sampling);
  const isWasteful = steps < calibrationSteps(recipe) && plan.denoiserCalls > plan.steps && !recipe.sampling?.sampler;
  return isWasteful ? calibrationPlan(config, steps, { sampler: isFlow(config) ? 'euler' : 'ddim' }) : plan;
}

/** Samples a model as calibration does, a step at a time. */
export async function* sampleSteps(
  model: NativeModel,
  { recipe, prompts }: Calibration,
  { first, total, seeds, steps }: TrajectoryRequest,
  job: Job,
  predict = nativePredict(model),
): ReturnType<typeof denoise> {
  const { network } = model.denoiser;
  const { cfgScale, embeddedScale } = calibrationSampling(model, recipe);
  const promptAt = (index: number): string | undefined => prompts[spread(index, total, prompts.length)];
  const unconditional = unconditionalOf(model);
  const subjects = seeds.map((seed, at) => ({
    seed,
    label: network.classes ? calibrationLabel(network, first + at, total) : undefined,
    prompt: promptAt(first + at),
  }));
  // The later requests' prompts come along, so that the encoder's weights are read once.
  const later = total <= PROMPTS_AHEAD ? Array.from({ length: total }, (_, index) => promptAt(index)) : [];
  const own = [...(cfgScale === 1 ? [] : [unconditional]), ...subjects].map(({ prompt }) => prompt);
  const encoded = await encodePrompts(
    model,
    [...own, ...later].flatMap((prompt) => prompt ?? []),
    job,
  );
  const plan = requestedPlan(model, recipe, steps);
  const procedure = { plan, shape: calibrationShape(model, recipe), cfgScale, embeddedScale, unconditional };
  yield* denoise({ model, predict, encoded }, procedure, subjects);
}

/** Ends a trajectory at its first call. */
const COUNTED = Symbol('counted');
const counted = new WeakMap<Network, Map<string, LayerCosts>>();

/** What a step of calibration computes. None of the denoiser's weights are read for it. */
export async function stepCosts(model: NativeModel, calibration: Calibration, job: Job): Promise<LayerCosts> {
  const [{ network }, { recipe }] = [model.denoiser, calibration];
  const key = JSON.stringify([calibrationShape(model, recipe), calibrationSampling(model, recipe).cfgScale === 1]);
  const known = counted.get(network) ?? new Map<string, LayerCosts>();
  counted.set(network, known);
  const count: Predict = (input) => {
    known.set(key, countMacs(network, input));
    throw COUNTED;
  };
  const request = { first: 0, total: 1, seeds: [recipe.calibration.seed], steps: 1 };
  try {
    if (!known.has(key)) await sampleSteps(model, calibration, request, job, count).next();
  } catch (error) {
    if (error !== COUNTED) throw error;
  }
  return known.get(key) as LayerCosts;
}

/** Where each of calibration's trajectories ends, which is what a decoder is given. With `mostSteps`, a large one is also halved. */
export function finalLatents(
  model: NativeModel,
  calibration: Calibration,
  job: Job,
): (index: number, total: number, mostSteps?: number) => Promise<Tensor> {
  return async (first, total, mostSteps = Infinity) => {
    const recipe = (mostSteps < Infinity && halved(model, calibration.recipe)) || calibration.recipe;
    const steps = Math.min(mostSteps, calibrationSteps(recipe));
    const request = { first, total, seeds: [recipe.calibration.seed + first], steps };
    let last: Float32Array = new Float32Array(0);
    for await (const { x } of sampleSteps(model, { ...calibration, recipe }, request, job)) {
      last = x;
      await job.pause();
    }
    return Tensor.of(last, [1, ...axesOf(calibrationShape(model, recipe))]);
  };
}

export function trajectorySource(
  model: NativeModel,
  recipe: Recipe,
  prompts: readonly string[],
  job: Job,
): TrajectorySource {
  const { network } = model.denoiser;
  const { cfgScale } = calibrationSampling(model, recipe);
  return async function* (request) {
    const { first, total, seeds, steps } = request;
    const calls = requestedPlan(model, recipe, steps).denoiserCalls;
    let call = 0;
    for await (const step of sampleSteps(model, { recipe, prompts }, request, job)) {
      for (const input of step.calls) {
        // The modulation layers see one row a sample. With few classes among those rows, they would fit only those.
        // The first trajectory keeps its class, for the passes that follow one condition along the steps.
        const kept = Math.min(1, total - 1);
        const labelAt = (index: number): number =>
          calibrationLabel(network, index < kept ? 0 : (index - kept) * calls + call, (total - kept) * calls);
        const labels = (): number[] => [
          ...seeds.map((_, at) => labelAt(first + at)),
          ...(cfgScale === 1 ? [] : seeds.map(() => network.nullClass as number)),
        ];
        yield network.classes > total
          ? { ...input, conditioning: { ...input.conditioning, ...classConditioning(labels()) }, output: undefined }
          : input;
        call++;
      }
    }
  };
}
