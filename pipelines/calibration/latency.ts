// Times versions of a denoiser on this machine, as `generate` would run them.

import { currentSettings } from '../../kernels/runtime.js';
import { evaluateIn } from '../../models/evaluate.js';
import { intercepting, type Layer, withKernels } from '../../models/layer.js';
import type { Kernels, Stopwatch, Timing } from '../../quant/planning/evaluator.js';
import type { Sampling } from '../../quant/recipes/recipe.js';
import { Tensor } from '../../tensor/tensor.js';
import { medianOf, sumOf } from '../../tensor/values.js';
import type { Job } from '../job.js';
import type { NativeModel } from '../loading/model.js';
import type { EncodedPrompts } from '../sampling/prompts.js';
import type { Run } from '../sampling/run.js';
import { denoise, nativePredict, type Predict, sampleImages } from '../sampling/sample-images.js';

/** A step or a batch this long is steady enough that repeating it is not worth the wait. */
const LONG_SECONDS = 2;
/** A median of fewer is swayed by a moment's load on the machine. */
const BATCHES = 7;

function now(): number {
  return performance.now() / 1000;
}

export function timingConditions({ batch }: Pick<Run, 'batch'>): string {
  const { threads, isa } = currentSettings();
  return `at batch ${batch} on ${threads} ${isa} thread${threads === 1 ? '' : 's'}`;
}

export function machineStopwatch(
  model: NativeModel,
  runOf: (sampling?: Sampling) => Run,
  encoded: EncodedPrompts,
  job: Job,
): Stopwatch {
  const run = runOf();
  const { layers } = model.denoiser.network;
  const subjects = Array.from({ length: run.batch }, (_, index) => run.subject(index));

  async function* timeSteps(kernels: Kernels): AsyncGenerator<Omit<Timing, 'rest'>> {
    let spent = new Map<Layer, number>();
    const timed = (...args: Parameters<Predict>): ReturnType<Predict> =>
      intercepting(
        layers,
        (layer, kernel, x, fusion) => {
          const began = now();
          const y = kernel.forward(x, fusion);
          spent.set(layer, (spent.get(layer) ?? 0) + now() - began);
          return y;
        },
        () => nativePredict(model)(...args),
      );
    const predict: Predict = (...args) => withKernels(kernels, () => timed(...args));
    for (let began = now(); ; ) {
      for await (const { calls } of denoise({ model, encoded, predict }, run, subjects)) {
        await job.pause();
        const images = run.batch * calls.length;
        const each = new Map([...spent].map(([layer, seconds]) => [layer, seconds / images]));
        yield { call: (now() - began) / images, layers: each };
        [spent, began] = [new Map(), now()];
      }
    }
  }

  return {
    conditions: timingConditions(run),
    async time(kernels, repeats) {
      const all: Omit<Timing, 'rest'>[] = [];
      for await (const step of timeSteps(kernels)) {
        if (all.push(step) > (step.call * run.batch > LONG_SECONDS ? 1 : repeats)) break;
      }
      // The first step also packs the weights.
      const steps = all.slice(1).sort((a, b) => a.call - b.call);
      const best = (part: (step: (typeof steps)[number]) => number): number => Math.min(...steps.map(part));
      return {
        call: steps[Math.floor((steps.length - 1) / 2)].call,
        layers: new Map(layers.map((layer) => [layer, best((step) => step.layers.get(layer) ?? 0)])),
        rest: best((step) => step.call - sumOf([...step.layers.values()], (seconds) => seconds)),
      };
    },
    async image(kernels, sampling) {
      const predict: Predict = (...args) => withKernels(kernels, () => nativePredict(model)(...args));
      const [batch, times] = [{ ...runOf(sampling), count: run.batch }, [] as number[]];
      while (times.length < BATCHES && times.every((seconds) => seconds < LONG_SECONDS))
        times.push(
          await sampleImages({ model, encoded, predict }, batch, { task: 'Timing whole batches', job }, async () => {}),
        );
      return medianOf(times) / run.batch;
    },
    async decoding() {
      const { vae } = model;
      if (!vae) return 0;
      const { channels, height, width } = run.shape;
      const latents = Tensor.of(new Float32Array(channels * height * width), [1, channels, height, width]);
      const decode = (): unknown => evaluateIn('The VAE', vae.layers, () => vae.decode(latents));
      decode();
      await job.pause();
      const began = now();
      decode();
      return now() - began;
    },
  };
}
