import { UserError } from '../errors.js';
import type { Network } from '../models/network.js';
import type { TrajectorySource } from '../quant/calibration.js';
import type { SchedulerConfig } from '../samplers/config.js';
import { planSampling, type SamplingPlan } from '../samplers/plan.js';
import { Tensor } from '../tensor/tensor.js';
import type { Job } from './job.js';
import type { NativeModel } from './model.js';
import { encodePrompts } from './prompts.js';
import { denoise, nativePredict } from './sampling.js';

/** One trajectory in this many has the null class, which guidance feeds to the model beside every real one. */
const NULL_PERIOD = 8;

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

/** The model's own sampler, or DDIM where we lack that one. */
function calibrationPlan(config: SchedulerConfig, wanted: number): SamplingPlan {
  const steps = Math.min(wanted, config.num_train_timesteps);
  try {
    return planSampling(config, { steps });
  } catch (error) {
    if (!(error instanceof UserError)) throw error;
    return planSampling(config, { steps, sampler: 'ddim' });
  }
}

/** Text models are guided, since their unguided trajectories look nothing like those that people sample. */
export function trajectorySource(model: NativeModel, prompts: readonly string[], job: Job): TrajectorySource {
  const { network } = model.denoiser;
  const takesText = prompts.length > 0;
  const cfgScale = takesText ? model.defaults.cfgScale : 1;
  const unconditional = { label: network.nullClass, prompt: '' };
  return async function* ({ first, total, seeds, steps }) {
    const subjects = seeds.map((seed, at) => ({
      seed,
      label: network.classes ? calibrationLabel(network, first + at, total) : undefined,
      prompt: takesText ? prompts[spread(first + at, total, prompts.length)] : undefined,
    }));
    const contexts = await encodePrompts(model, ['', ...subjects.flatMap(({ prompt }) => prompt ?? [])], job);
    const plan = calibrationPlan(model.scheduler, steps);
    const engine = { model, predict: nativePredict(model), contexts };
    const procedure = { plan, shape: model.defaults.shape, cfgScale, unconditional };
    const calls = plan.denoiserCalls;
    let call = 0;
    for await (const { inputs } of denoise(engine, procedure, subjects)) {
      for (const input of inputs) {
        // The modulation layers see one row a sample. With few classes among those rows, they would fit only those.
        const labels = seeds.map((_, at) => calibrationLabel(network, (first + at) * calls + call, total * calls));
        yield network.classes > total ? { ...input, labels: Tensor.of(labels) } : input;
        call++;
      }
    }
  };
}
