import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { readJson } from '../../formats/files.js';
import { generate, inspect, quantize, upscale } from '../../index.js';
import { evaluate } from '../../models/evaluate.js';
import { Layer } from '../../models/layer.js';
import { packagePath } from '../../paths.js';
import { forInputs } from '../../quant/layer/input-transform.js';
import { initialState, weightToRound } from '../../quant/layer/layer-state.js';
import { simulatedKernel, weightMatrix } from '../../quant/layer/simulated-kernel.js';
import { qartsr } from '../../quant/methods/qartsr.js';
import { branchFitter } from '../../quant/methods/svdquant.js';
import { reversedStages, runStage } from '../../quant/training/one-step/reversed-modules.js';
import { lowRankUpdate } from '../../quant/training/trainable/weights.js';
import { parseSchedulerConfig } from '../../samplers/config.js';
import { stepAt, stepOfAlphaBar, takeStep } from '../../samplers/one-step.js';
import { binary } from '../../tensor/elementwise.js';
import { toArray } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { Tensor } from '../../tensor/tensor.js';
import { refusal, tempFolder } from '../formats/support.js';
import { randomTensor } from '../numbers.js';
import { callAt, definitionOf, squaredDistance } from '../quant/one-layer.js';
import { bytesOf, MODELS, near, quick, trainingAfter } from '../quant/training/support.js';
import { assertPsnr, copyFolder, readImages, tinyPipeline } from './support.js';

const fixture = (name) => packagePath('test', 'fixtures', 'one-step', name);
const [SMALL, TRUTH] = [fixture('fashion-small.npz'), fixture('fashion-truth.npz')];
const PHOTO = packagePath('test', 'fixtures', 'upscale', 'small.png');
const CASES = readJson(fixture('cases.json'));

function asUpscaler(t, name, settings = CASES[name]) {
  const model = copyFolder(t, tinyPipeline(name));
  const path = join(model, 'model_index.json');
  writeFileSync(path, JSON.stringify({ ...JSON.parse(readFileSync(path, 'utf8')), _diffquant: { upscale: settings } }));
  return model;
}

async function run(t, options) {
  const output = join(tempFolder(t), 'out');
  const result = await upscale({ model: 'fashion-sr', images: SMALL, threads: 1, output, ...options });
  return { ...result, images: await readImages(output) };
}

/** The passes of `qartsr:w4a4` on little data. */
function shortRecipe(options, training) {
  const { passes } = readJson(packagePath('assets', 'upscaler-recipes', 'qartsr.json'));
  return {
    weightBits: 4,
    activationBits: 4,
    passes: passes.with(0, { ...passes[0], options: { parts: 1, rounds: 0 } }).with(-1, { method: 'qartsr', options }),
    calibration: { trajectories: 2 },
    training,
  };
}

test('an error in the predicted noise reaches the result times −κ', (t) => {
  const [step, shape] = [stepOfAlphaBar('epsilon', 0.36), [2, 1]];
  const results = scope(() => toArray(takeStep(step, Tensor.of([1, 1], shape), Tensor.of([0.5, 0.6], shape))));
  near(t, results, [1, 0.86667]);
  near(t, step.ofOutput, -4 / 3);
});

test("κ at the first, the middle and the last timestep of Stable Diffusion's schedule and the linear one", (t) => {
  for (const [schedule, gains] of [
    [{ beta_schedule: 'scaled_linear', beta_start: 0.00085, beta_end: 0.012 }, [0.029167, 1.61289, 14.6146]],
    [{ beta_schedule: 'linear', beta_start: 0.0001, beta_end: 0.02 }, [0.0100005, 3.42414, 157.407]],
  ]) {
    const config = parseSchedulerConfig({ _class_name: 'DDIMScheduler', ...schedule });
    const ratios = [0, 499, 999].map((timestep, at) => -stepAt(config, timestep).ofOutput / gains[at]);
    near(t, ratios, [1, 1, 1], 1e-4);
  }
});

test('without its roundings the low-rank layer starts as the float one, for any channel factors and rank', (t) => {
  const [definition, x] = [definitionOf(24, 12), randomTensor([5, 24], 1)];
  const exact = evaluate([], () => new Layer(definition).forward(x));
  for (const rank of [0, 1, 5, 12]) {
    const divisors = randomTensor([24], rank + 2).data.map(Math.exp);
    const plain = initialState(definition, { weightBits: 2, activationBits: 2, groupSize: 0 });
    const smoothed = { ...plain, divisors };
    const state = branchFitter(rank)(smoothed, weightToRound(smoothed));
    const kernel = simulatedKernel(definition, {
      weight: lowRankUpdate(weightMatrix(definition, weightToRound(state)), rank, 0.01, 1).latent,
      roundInput: (input) => input,
      transform: () => forInputs(definition, state),
      lowRank: state.lowRank,
      bias: definition.bias,
    });
    t.is(state.lowRank?.left.length(1) ?? 0, rank);
    const output = evaluate([], () => kernel.forward(x, {}));
    near(t, output, exact, 1e-4);
  }
});

test('three modules are quantized as {3}, {2, 3} and {1, 2, 3}, and the newest is compared with its float self', (t) => {
  const layers = [1, 2, 3].map((name) => new Layer({ ...definitionOf(4, 4), name }));
  const forward = ({ sample }) => layers.reduce((x, layer) => layer.forward(x, { after: { residual: x } }), sample);
  const [network, call] = [{ layers, forward }, callAt(randomTensor([2, 4], 3))];
  let used = [];
  // Module k's stand-in is off by k.
  const offBy = ({ name, kernel }) => ({
    forward(x, fusion) {
      used.push(name);
      return binary('add', kernel.forward(x, fusion), name);
    },
  });
  const student = new Map(layers.map((layer) => [layer, offBy(layer)]));
  const seen = reversedStages(network, call, layers).map((stage) => {
    used = [];
    const error = scope(() => runStage(network, student, stage, call).moduleError.data[0]);
    return { used, error: Math.round(error * 100) / 100 };
  });
  t.deepEqual(seen, [
    { used: [3], error: 9 },
    { used: [2, 3], error: 4 },
    { used: [1, 2, 3], error: 1 },
  ]);
});

test('on a denoiser of many steps, training changes the quantized layers and leaves every float weight as it was', async (t) => {
  const training = await trainingAfter(MODELS.DiT, quick(['rtn'], { training: { iterations: 8, batch: 2 } }));
  const weights = () => training.network.layers.map(({ definition }) => [...definition.readWeight()]);
  const [before, call] = [weights(), callAt(randomTensor([1, 4, 8, 8], 1), 500)];
  const output = () =>
    evaluate([], () => training.network.forward({ ...call, conditioning: { labels: Tensor.of([1]) } }));
  const exact = output();
  const learned = await qartsr.learn(training, qartsr.options.parse({ retrain: false }));
  t.false(bytesOf(learned).equals(bytesOf(training.quantization)));
  t.true(learned.training.some(({ bestIteration }) => bestIteration > 0));
  t.deepEqual([weights(), output()], [before, exact]);
});

for (const name of Object.keys(CASES)) {
  test(`one step in the latent space of ${name} gives diffusers' picture`, async (t) => {
    const { images } = await run(t, { model: asUpscaler(t, name), images: PHOTO });
    assertPsnr(t, images, await readImages(fixture(`${name}.png`)), 60);
  });
}

test("fashion-sr gives diffusers' pictures, whose error is under half of bicubic's", async (t) => {
  const [{ images }, truth] = [await run(t, {}), await readImages(TRUTH)];
  assertPsnr(t, images, await readImages(fixture('fashion-enlarged.npz')), 60);
  const errorOf = ({ pixels }) => squaredDistance(pixels, truth.pixels);
  t.true(errorOf(images) < errorOf(await readImages(fixture('fashion-bicubic.npz'))) / 2);
});

test('without retraining, a few updates of qartsr beat rtn at W4A4 after a save and a load', async (t) => {
  const recipe = shortRecipe({ retrain: false, crops: 8 }, { iterations: 4, batch: 1 });
  const { output: model } = await quantize({
    model: 'fashion-sr',
    recipe,
    output: join(tempFolder(t), 'q'),
    threads: 1,
  });
  const loaded = await run(t, { model, reference: TRUTH });
  const rtn = await run(t, { recipe: 'rtn:w4a4', reference: TRUTH });
  t.true(loaded.psnr > rtn.psnr, `${loaded.psnr} against ${rtn.psnr}`);
  await t.throwsAsync(run(t, { model, recipe: 'w8a8' }), refusal(/already quantized/));
});

test('a latent model is retrained, learns through its decoder, and is saved with its new timestep', async (t) => {
  const passes = [{ method: 'rtn' }, { method: 'qartsr', options: { crops: 2, retrainRank: 2 } }];
  const recipe = {
    weightBits: 4,
    activationBits: 8,
    include: ['up_blocks.2.*'],
    passes,
    training: { iterations: 3, batch: 1 },
  };
  const [options, output] = [{ model: asUpscaler(t, 'sd1'), recipe, calibration: PHOTO }, join(tempFolder(t), 'q')];
  const direct = await run(t, { ...options, images: PHOTO });
  t.regex(direct.warnings.join(), /Retraining left \d+%/);
  await quantize({ ...options, output, threads: 1 });
  t.deepEqual((await run(t, { model: output, images: PHOTO })).images, direct.images);
  t.deepEqual(readJson(join(output, 'model_index.json'))._diffquant.upscale, { ...CASES.sd1, timestep: 0 });
  const { training } = await inspect({ model: output });
  t.deepEqual(
    training.map(({ method, iterations }) => `${method} ${iterations}`),
    ['qartsr (retraining) 2', 'qartsr (reversed) 1', 'qartsr (extended) 1'],
  );
  for (const { curve } of training) t.not(curve.at(-1).validation, curve[0].validation);
});

test('what cannot work is refused, and leaves no output', async (t) => {
  const output = join(tempFolder(t), 'out');
  const only = (options) => ({
    weightBits: 4,
    activationBits: 4,
    passes: [{ method: 'rtn' }, { method: 'qartsr', options }],
  });
  for (const [options, message] of [
    [{ model: asUpscaler(t, 'sd1', { scale: 2, timestep: 1000 }) }, /outside the schedule/],
    [{ model: asUpscaler(t, 'sd1', { scale: 0, timestep: 0 }) }, /scale/],
    [{ model: asUpscaler(t, 'dit', { scale: 2, timestep: 0 }) }, /needs a UNet2DModel/],
    [{ model: asUpscaler(t, 'ddpm', { scale: 2, timestep: 0, prompt: 'a fox' }) }, /takes no text/],
    [{ model: packagePath('test', 'fixtures', 'upscale', 'edsr_x2.pt') }, /qartsr is for diffusion models/],
    [{ model: 'fashion-dit', recipe: only({}) }, /retrains only one-step upscalers/],
    [{ recipe: only({ timestep: 1000 }) }, /cannot retrain: timestep 1000/],
    [{ recipe: only({ retrain: false, reversed: false, extended: false }) }, /all its stages switched off/],
    [{ recipe: 'efficientdm:w4a4' }, /is for denoisers/],
    [{ steps: 4 }, /`steps` does not apply/],
  ]) {
    await t.throwsAsync(quantize({ model: 'fashion-sr', recipe: 'qartsr:w4a4', output, ...options }), refusal(message));
  }
  await t.throwsAsync(generate({ model: 'fashion-sr' }), refusal(/diffquant upscale/));
  t.false(existsSync(output));
});

test.serial('a quantized VAE keeps the encoder that an upscaler needs', async (t) => {
  const [model, output, recipe] = [asUpscaler(t, 'sd1'), join(tempFolder(t), 'quantized'), 'fast:w8a8'];
  const { components } = await quantize({ model, recipe, output, threads: 1 });
  t.deepEqual(
    components.map(({ name }) => name),
    ['vae', 'text_encoder'],
  );
  const { images } = await run(t, { model: output, images: PHOTO });
  t.deepEqual(images, (await run(t, { model, recipe, images: PHOTO })).images);
  assertPsnr(t, images, (await run(t, { model, images: PHOTO })).images, 25);
});
