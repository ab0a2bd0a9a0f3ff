import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { parseBytes } from '../../cli/flags.js';
import { Similarity } from '../../eval/similarity.js';
import { readJson } from '../../formats/files.js';
import { compare, exportOnnx, generate, quantize } from '../../index.js';
import { withPlan } from '../../pipelines/calibration/budget-search.js';
import { planCalibration } from '../../pipelines/calibration/calibrate.js';
import { Job } from '../../pipelines/job.js';
import { openModel } from '../../pipelines/loading/model.js';
import { locateModel } from '../../pipelines/loading/model-files.js';
import { planRecipe } from '../../quant/recipes/apply-recipe.js';
import { refusal, tempFolder } from '../formats/support.js';
import { draw, tinyPipeline } from './support.js';

const [DIT, UNET] = [tinyPipeline('dit'), tinyPipeline('ddpm')];
const UNIFORM = { weightBits: 4, activationBits: 8, passes: [{ method: 'rtn' }], calibration: { trajectories: 4 } };
const planned = (options = {}, base = {}) => {
  const recipe = { ...UNIFORM, ...base };
  const planner = { method: 'diffpro', options: { weightBits: [2, 4, 8], groupSizes: [64], ...options } };
  return { ...recipe, passes: [...recipe.passes, planner] };
};
const save = (t, options) => quantize({ steps: 3, threads: 1, output: join(tempFolder(t), 'out'), ...options });
const planOf = ({ output }) => readJson(join(output, 'recipe.json'));
const psnr = (a, b) => new Similarity().add(a, b).means().psnr;

test.serial(
  'a plan keeps its size, beats the uniform recipe of that size, and is a recipe for the same model',
  async (t) => {
    const [model, base] = [DIT, { passes: [{ method: 'gptq' }] }];
    const uniform = await save(t, { model, recipe: { ...UNIFORM, ...base } });
    const maxSize = Math.round(1.1 * uniform.bytes);
    const plan = await save(t, { model, recipe: planned({}, base), maxSize });
    t.true(plan.bytes <= maxSize);
    const [float, ours, theirs] = [
      await draw({ model, count: 8, steps: 3 }),
      await draw({ model: plan.output, count: 8 }),
      await draw({ model: uniform.output, count: 8 }),
    ];
    t.true(psnr(float, ours) > psnr(float, theirs));
    const again = await save(t, { model, recipe: join(plan.output, 'recipe.json'), steps: undefined });
    for (const file of ['quantized.safetensors', 'quantization.json'])
      t.true(
        readFileSync(join(again.output, 'transformer', file)).equals(
          readFileSync(join(plan.output, 'transformer', file)),
        ),
      );
  },
);

test.serial('an impossible size is refused with the smallest, which then works', async (t) => {
  const options = { model: DIT, recipe: planned() };
  const { message } = await t.throwsAsync(
    save(t, { ...options, maxSize: 1000 }),
    refusal(/^.*fits in 1kB; the smallest.*$/),
  );
  const maxSize = parseBytes(message.split(' ').at(-1));
  const { bytes } = await save(t, { ...options, maxSize });
  t.true(bytes <= maxSize && bytes > 0.95 * maxSize);
});

test.serial('a floor on fidelity holds on other seeds, in less than 8 bits take', async (t) => {
  const [model, float] = [DIT, await draw({ model: DIT, count: 8, steps: 3 })];
  const wide = await save(t, { model, recipe: { ...UNIFORM, weightBits: 8 } });
  const minPsnr = psnr(float, await draw({ model: wide.output, count: 8 })) - 12;
  const plan = await save(t, { model, recipe: planned(), minPsnr });
  t.true(psnr(float, await draw({ model: plan.output, count: 8 })) >= minPsnr);
  t.true(plan.bytes < wide.bytes);
});

/** Every layer takes a second in integers and three in float. */
const stopwatchOf = (layers) => ({
  conditions: 'on paper',
  decoding: async () => 5,
  async image(kernels, { steps }) {
    return 5 + steps * (await this.time(kernels)).call;
  },
  async time(kernels) {
    const each = new Map(layers.map((layer) => [layer, kernels.has(layer) ? 1 : 3]));
    return { call: [...each.values()].reduce((a, b) => a + b, 2), layers: each, rest: 2 };
  },
});

for (const options of [{}, { search: 'paper', pruning: 'drift', fallback: false }]) {
  test.serial(`the ${options.search ?? 'measured'} search drops steps to keep a time, with its margin`, async (t) => {
    const job = new Job({ threads: 1 });
    const model = openModel(await locateModel({ model: DIT }, job), job);
    const { network } = model.denoiser;
    const planFor = async (maxLatency) => {
      const calibration = planCalibration(model, planned(options), { maxLatency, steps: 5 }, job);
      return (await withPlan(model, calibration, job, stopwatchOf(network.layers))).recipe;
    };
    const call = network.layers.length + 2;
    const recipe = await planFor(5 + 4 * call);
    const inFloat = network.layers.length - planRecipe(recipe, network).layers.length;
    t.true(5 + recipe.sampling.steps * (call + 2 * inFloat) <= 0.9 * (5 + 4 * call));
    t.is(recipe.sampling.prunedFrom, 5);
    const { message } = await t.throwsAsync(planFor(1), refusal(/in 1 s on paper; the fastest needs [\d.]+ s$/));
    t.true(Math.abs(Number(message.split(' ').at(-2)) - (5 + call) / 0.9) < 0.1);
  });
}

test.serial("a UNet's plan keeps its timesteps and its phases through a save and a load", async (t) => {
  const options = {
    daq: 'always',
    pruning: 'drift',
    maxSteps: 2,
    fallback: false,
    weightBits: [4],
    floatLayers: false,
  };
  const phases = [{ from: 500, bits: 6 }];
  const recipe = planned({ ...options, maxSize: 1e6, daqOptions: { phases } });
  const saved = await save(t, { model: UNET, recipe });
  t.like(planOf(saved), { sampling: { steps: 2, prunedFrom: 3 } });
  t.is(planOf(saved).sampling.timesteps.length, 2);
  t.like(planOf(saved).passes[0], { method: 'daq', options: { phases } });
  const { images, steps } = await generate({ model: UNET, recipe, steps: 3, threads: 1 });
  t.is(steps, 2);
  t.deepEqual(await draw({ model: saved.output }), images);
  t.is((await generate({ model: saved.output, steps: 3, threads: 1 })).steps, 3);
});

test.serial('without a budget, a plan for an ONNX denoiser is no larger than the plain recipe', async (t) => {
  const { output: model } = await exportOnnx({ model: DIT, output: join(tempFolder(t), 'onnx'), threads: 1 });
  const [plain, plan] = [await save(t, { model, recipe: UNIFORM }), await save(t, { model, recipe: planned() })];
  t.true(plan.bytes <= plain.bytes);
  const options = { count: 2, steps: 3 };
  t.deepEqual(await draw({ ...options, model, recipe: planned() }), await draw({ count: 2, model: plan.output }));
});

test.serial('a budget needs a planner, though in a comparison other recipes may stand beside it', async (t) => {
  const options = { model: DIT, maxSize: 1e6 };
  await t.throwsAsync(save(t, { ...options, recipe: 'w4a8' }), refusal(/`maxSize` needs a recipe that plans/));
  await t.throwsAsync(generate(options), refusal(/`maxSize` is for quantizing/));
  await t.throwsAsync(save(t, { model: DIT, recipe: 'diffpro:w4a8', minPsnr: -1 }), refusal(/`minPsnr` must be/));
  const trained = planned({}, { passes: [{ method: 'rtn' }, { method: 'distill' }] });
  await t.throwsAsync(save(t, { model: DIT, recipe: trained }), refusal(/cannot plan with distill/));
  const recipes = [UNIFORM, planned({ search: 'uniform' })].map((recipe, at) => ({ ...recipe, name: `recipe ${at}` }));
  const { results } = await compare({ ...options, recipes, count: 1, steps: 2, threads: 1 });
  t.true(results[2].psnr > results[1].psnr);
});

test('sizes are read in decimal and binary units', (t) => {
  t.deepEqual(['1.2MB', '900 kb', '2KiB', '77'].map(parseBytes), [1_200_000, 900_000, 2048, 77]);
  t.throws(() => parseBytes('big'), { message: /Expected a size/ });
});
