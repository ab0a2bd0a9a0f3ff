import { UserError } from '../../errors.js';
import { classConditioning } from '../../models/conditioning.js';
import type { ImageShape, Network } from '../../models/network.js';
import type { TrajectorySource } from '../../quant/calibration/replay.js';
import type { Guided } from '../../quant/context.js';
import type { Recipe, Sampling } from '../../quant/recipes/recipe.js';
import { calibrationSteps } from '../../quant/recipes/schema.js';
import { isFlow, type SchedulerConfig } from '../../samplers/config.js';
import { planSampling, type SamplingPlan } from '../../samplers/plan.js';
import { leavesSpeckle } from '../../samplers/speckle.js';
import { roundUp } from '../../tensor/prologue.js';
import type { Job } from '../job.js';
import { latentShape } from '../loading/latent-shape.js';
import { type NativeModel, takesPrompts } from '../loading/model.js';
import { encodePrompts } from '../sampling/prompts.js';
import { resolveGuidance } from '../sampling/run.js';
import { denoise, nativePredict } from '../sampling/sample-images.js';

/** One trajectory in this many has the null class, which guidance feeds to the model beside every real one. */
const NULL_PERIOD = 8;
/** Attention's cost grows with the square of a clip's length, so a clip of more latents than this is cut short. */
const LARGEST_CLIP = 2 ** 16;
const SHORT_CLIP_FRAMES = 3;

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
export function calibrationSampling(model: NativeModel, recipe: Recipe): Guided {
  const plan = calibrationPlan(model.scheduler, calibrationSteps(recipe), recipe.sampling);
  const cfgScale = recipe.sampling?.cfgScale ?? (takesPrompts(model) ? undefined : 1);
  return { plan, cfgScale: resolveGuidance(model, { cfgScale }) };
}

export function calibrationShape(model: NativeModel, { sampling = {} }: Recipe): ImageShape {
  const shape = latentShape(model, model.defaults.shape, sampling);
  const { frames, height, width } = shape;
  if (!frames || frames * height * width <= LARGEST_CLIP) return shape;
  return { ...shape, frames: Math.min(frames, roundUp(SHORT_CLIP_FRAMES, model.layout.multiple.frames)) };
}

export function trajectorySource(
  model: NativeModel,
  recipe: Recipe,
  prompts: readonly string[],
  job: Job,
): TrajectorySource {
  const { network } = model.denoiser;
  const takesText = prompts.length > 0;
  const { cfgScale } = calibrationSampling(model, recipe);
  const unconditional = { label: network.nullClass, prompt: takesText ? '' : undefined };
  return async function* ({ first, total, seeds, steps }) {
    const subjects = seeds.map((seed, at) => ({
      seed,
      label: network.classes ? calibrationLabel(network, first + at, total) : undefined,
      prompt: takesText ? prompts[spread(first + at, total, prompts.length)] : undefined,
    }));
    const encoded = await encodePrompts(
      model,
      [...(cfgScale === 1 ? [] : [unconditional]), ...subjects].flatMap(({ prompt }) => prompt ?? []),
      job,
    );
    const plan = calibrationPlan(model.scheduler, steps, recipe.sampling);
    const engine = { model, predict: nativePredict(model), encoded };
    const procedure = { plan, shape: calibrationShape(model, recipe), cfgScale, unconditional };
    const calls = plan.denoiserCalls;
    let call = 0;
    for await (const step of denoise(engine, procedure, subjects)) {
      for (const input of step.calls) {
        // The modulation layers see one row a sample. With few classes among those rows, they would fit only those.
        // The first trajectory keeps its class, for the passes that follow one condition along the steps.
        const kept = Math.min(1, total - 1);
        const labelAt = (index: number): number =>
          calibrationLabel(network, index < kept ? 0 : (index - kept) * calls + call, (total - kept) * calls);
        const labels = (): number[] => [
          ...seeds.map((_, at) => labelAt(first + at)),
          ...(cfgScale === 1 ? [] : seeds.map(() => unconditional.label as number)),
        ];
        yield network.classes > total
          ? { ...input, conditioning: { ...input.conditioning, ...classConditioning(labels()) }, output: undefined }
          : input;
        call++;
      }
    }
  };
}
