import { calibrate, planCalibration } from '../../../pipelines/calibration/calibrate.js';
import { calibrationSampling, trajectorySource } from '../../../pipelines/calibration/trajectories.js';
import { Job } from '../../../pipelines/job.js';
import { openModel } from '../../../pipelines/loading/model.js';
import { locateModel } from '../../../pipelines/loading/model-files.js';
import { QuantizationContext } from '../../../quant/context.js';
import { quantizeNetwork } from '../../../quant/quantize.js';
import { planRecipe } from '../../../quant/recipes/apply-recipe.js';
import { resolveRecipe, roundingOf } from '../../../quant/recipes/recipe.js';
import { beginTraining } from '../../../quant/training/context.js';
import { Optimizer } from '../../../quant/training/optimizer.js';
import { gradientsOf } from '../../../tensor/gradients/tape.js';

export const MODELS = {
  DiT: 'test/fixtures/pipelines/dit',
  UNet: 'test/fixtures/pipelines/ddpm',
  'guided UNet': 'test/fixtures/pipelines/sd1',
};

async function openTiny(model, control = {}) {
  const job = new Job({ threads: 1, ...control });
  return { job, model: openModel(await locateModel({ model }, job), job) };
}

/** `passes` are method names or whole passes. */
export function quick(passes, more = {}) {
  return {
    weightBits: 4,
    activationBits: 4,
    passes: passes.map((pass) => (typeof pass === 'string' ? { method: pass } : pass)),
    calibration: { trajectories: 2 },
    sampling: { sampler: 'ddim', steps: 3 },
    training: { iterations: 4, batch: 2 },
    ...more,
  };
}

export async function trained(path, recipe, { folder = undefined, ...control } = {}) {
  const { model, job } = await openTiny(path, control);
  const quantization = await calibrate(model, { ...planCalibration(model, recipe, {}, job), folder }, job);
  return { ...model.denoiser, quantization };
}

/** What a method would be given after the recipe's passes. */
export async function trainingAfter(path, given) {
  const [{ model, job }, recipe] = [await openTiny(path), resolveRecipe(given)];
  const { network } = model.denoiser;
  const prompts = network.conditioning.context ? ['a fox'] : [];
  const settings = {
    trajectories: trajectorySource(model, recipe, prompts, job),
    sampling: calibrationSampling(model, recipe),
  };
  const chosen = planRecipe(recipe, network).layers.map(({ layer }) => layer);
  const quantization = await quantizeNetwork(network, recipe, settings);
  return beginTraining(
    new QuantizationContext(network, recipe, settings),
    { name: 'test', chosen, roundingOf: (layer) => roundingOf(recipe, layer) },
    0,
    quantization,
  );
}

export function descend({ parameters }, loss, iterations) {
  const optimizer = new Optimizer(parameters);
  for (let iteration = 0; iteration < iterations; iteration++) {
    optimizer.update(
      gradientsOf(
        parameters.map(({ values }) => values),
        loss,
      ).gradients,
      1,
    );
  }
}

export const bytesOf = ({ layers }) =>
  Buffer.concat(
    [...layers.values()].flatMap(({ tensors }) => [...tensors.keys()].sort().map((part) => tensors.get(part).bytes())),
  );

export function near(t, actual, expected, tolerance = 1e-5) {
  const [values, wanted] = [actual, expected].map((given) => (typeof given === 'number' ? [given] : [...given]));
  t.true(
    values.length === wanted.length && values.every((value, at) => Math.abs(value - wanted[at]) <= tolerance),
    `${values.slice(0, 8)} is not ${wanted.slice(0, 8)}`,
  );
}
