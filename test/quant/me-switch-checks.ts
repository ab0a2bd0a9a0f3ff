// The checks of ME-Switch, and a variant's way through the jobs.
import { cpSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { readSafetensors, writeSafetensors } from '../../formats/weights/safetensors.js';
import { storedFloats, toFloat32 } from '../../formats/weights/stored-tensor.js';
import { exportOnnx, generate, inspect, quantize } from '../../index.js';
import { Layer } from '../../models/layer.js';
import { calibrate, planCalibration } from '../../pipelines/calibration/calibrate.js';
import { Job } from '../../pipelines/job.js';
import { openModel } from '../../pipelines/loading/model.js';
import { locateModel } from '../../pipelines/loading/model-files.js';
import { baseOf } from '../../quant/layer/base-layers.js';
import { besideBase } from '../../quant/layer/extensions/delta-base.js';
import { readLayer, storedSize } from '../../quant/layer/quantized-layer.js';
import { fixedSimulation, simulatedKernel } from '../../quant/layer/simulated-kernel.js';
import { stepsForm } from '../../quant/methods/difference-steps.js';
import { channelScores } from '../../quant/methods/me-switch.js';
import { applyQuantization } from '../../quant/quantization.js';
import { quantizeNetwork } from '../../quant/quantize.js';
import { resolveRecipe } from '../../quant/recipes/recipe.js';
import { gradientsOf } from '../../tensor/gradients/tape.js';
import { toArray } from '../../tensor/layout.js';
import { codesOf, dequantize } from '../../tensor/quantized/integer-matrix.js';
import { total } from '../../tensor/reduction.js';
import { matmul } from '../../tensor/spatial/convolve.js';
import { Tensor } from '../../tensor/tensor.js';
import { refusal, tempFolder } from '../formats/support.js';
import { randomTensor, relativeError } from '../numbers.js';
import '../pipelines/support.js';
import { callAt, definitionOf, outputWith, quantizeOne } from './one-layer.js';
import { checkRoundTrip, outputOf } from './round-trip.js';
import { MODELS, near, quick } from './training/support.js';

const DIFFERENCE = Float32Array.of(0.9, 0.4, -0.2, -0.1, 0.25, 0.6);
const toy = (layer) => ({ layers: [layer], forward: (call) => outputWith(layer.forward.bind(layer), call) });

/** One layer as its difference from `from`, which is zero unless it is given. */
async function variantOf(definition, call, options, { from = undefined, weightBits = 2 } = {}) {
  const zeros = new Float32Array(definition.inputs * definition.outputs);
  const base = from ?? baseOf(toy(new Layer({ ...definition, readWeight: () => zeros })));
  const network = toy(new Layer(definition));
  const passes = [{ method: 'me-switch', options }];
  const recipe = resolveRecipe({ weightBits, activationBits: 8, passes, calibration: { trajectories: 1, steps: 1 } });
  async function* trajectories() {
    yield call;
  }
  const quantization = await quantizeNetwork(network, recipe, { trajectories, base });
  const [stored, exact] = [quantization.layers.get('only'), network.forward(call)];
  applyQuantization(network, quantization);
  return { stored, parts: readLayer(definition, stored), exact, output: network.forward(call) };
}

test('the worked example’s steps, codes and choice of a channel', async (t) => {
  const [definition, call] = [definitionOf(3, 2, { weight: DIFFERENCE }), callAt(Tensor.of([1, 1, 10], [1, 3]))];
  const { integers } = (await variantOf(definition, call, { kept: 0 })).parts;
  near(t, integers.scales, [0.9, 0.6], 3e-4);
  t.deepEqual([...codesOf(integers)], [1, 0, 0, 0, 0, 1]);
  const missed = Tensor.of(dequantize(integers).map((value, at) => DIFFERENCE[at] - value));
  near(t, channelScores(missed, Float32Array.of(1, 1, 100)), [0.01, 0.2225, 4]);
  const [byError, bySize] = [
    await variantOf(definition, call, {}),
    await variantOf(definition, call, { selection: 'magnitude' }),
  ];
  t.deepEqual(
    [byError, bySize].map(({ stored }) => toFloat32(stored.tensors.get('keptChannels'))[0]),
    [2, 0],
  );
  near(t, byError.parts.integers.scales, [0.9, 0.25], 3e-4);
});

test('a step’s gradient is LSQ’s, and none comes from a kept channel', async (t) => {
  const [definition, call] = [definitionOf(3, 2, { weight: DIFFERENCE }), callAt(Tensor.of([1, 1, 10], [1, 3]))];
  const slopesAt = async (weightBits, kept) => {
    const { parts } = await variantOf(definition, call, { kept }, { weightBits });
    const { parameters, weight } = stepsForm(definition, parts, 0.01);
    const [{ data }] = gradientsOf([parameters[0].values], () => total(weight())).gradients;
    return parts.integers.scales.map((step, row) => data[row] / step);
  };
  // The first row's float16 step lies just under 0.9, so its largest weight is outside the range.
  near(t, (await slopesAt(2, 1))[0], 1 - 0.4 / 0.9, 1e-3);
  near(t, await slopesAt(1, 0), [1, 1], 1e-3);
});

test('keeping every channel gives the variant, and no difference gives the base', async (t) => {
  const [definition, call] = [definitionOf(16, 8), callAt(randomTensor([2, 5, 16], 1))];
  for (const weightBits of [1, 2]) {
    const whole = await variantOf(definition, call, { kept: 16 }, { weightBits });
    t.true(relativeError(whole.output, whole.exact) < 1e-3);
    const same = await variantOf(
      definition,
      call,
      { clip: true },
      { weightBits, from: baseOf(toy(new Layer(definition))) },
    );
    near(t, same.output, same.exact, 0);
  }
});

test('the difference from a quantized base makes up for that base’s rounding', async (t) => {
  const [definition, call] = [definitionOf(32, 16), callAt(randomTensor([2, 20, 32], 1))];
  const passes = [{ method: 'hadamard' }, { method: 'svdquant', options: { parts: 2, rounds: 0 } }];
  const { stored, output } = await quantizeOne(definition, [call], passes, { weightBits: 2, activationBits: 8 });
  const from = baseOf(toy(new Layer(definition)), new Map([['only', stored]]));
  const variant = await variantOf(definition, call, {}, { from, weightBits: 8 });
  t.true(relativeError(variant.output, variant.exact) < relativeError(output(call), variant.exact) / 10);
});

test('a variant takes the bits of the formula, and several save accordingly', async (t) => {
  const { stored, parts } = await variantOf(definitionOf(256, 16), callAt(randomTensor([1, 4, 256], 1)), { kept: 8 });
  const bits = (8 * (storedSize(stored) - 8 * 4)) / (256 * 16);
  t.is(bits, 2.5625);
  t.is(toArray(matmul(parts.lowRank.left, parts.lowRank.right)).filter(Boolean).length, 16 * 8);
  const saving = (variants, base, difference, router) => (variants * base) / (base + variants * difference + router);
  near(t, [saving(3, 13.48, 2.13, 3.42), saving(3, 16, bits, 0)], [1.736, 2.026], 1e-3);
});

/** A copy of a model with every tensor of its denoiser a little changed. */
function tuned(t, model, seed) {
  const folder = tempFolder(t);
  cpSync(model, folder, { recursive: true });
  const file = join(model === MODELS.DiT ? 'transformer' : '', 'diffusion_pytorch_model.safetensors');
  const tensors = [...readSafetensors(join(model, file)).tensors].map(([key, tensor]) => {
    const [values, change] = [toFloat32(tensor), randomTensor(tensor.shape, seed, 0.01).data];
    return [
      key,
      storedFloats(
        values.map((value, at) => value + change[at]),
        tensor.shape,
      ),
    ];
  });
  writeSafetensors(join(folder, file), new Map(tensors));
  return folder;
}

const RECIPE = quick(['me-switch', 'difference-steps'], {
  weightBits: 2,
  activationBits: 8,
  training: { iterations: 12, batch: 2 },
});

for (const [family, include] of [
  ['DiT', ['*.0.attn1.*', '*.0.ff.*']],
  ['UNet', ['mid_block.resnets.0.*']],
]) {
  test.serial(`a ${family}’s variant is close to it, and is saved and loaded`, async (t) => {
    const job = new Job({ threads: 1 });
    const opened = openModel(await locateModel({ model: tuned(t, MODELS[family], 1), base: MODELS[family] }, job), job);
    const calibration = { ...planCalibration(opened, { ...RECIPE, include }, {}, job), folder: undefined };
    const model = { ...opened.denoiser, quantization: await calibrate(opened, calibration, job) };
    const [{ layers, base }, float] = [model.quantization, outputOf(model.network)];
    await checkRoundTrip(t, model, (layer) => {
      const simulation = fixedSimulation(layer.definition, readLayer(layer.definition, layers.get(layer.name)));
      return besideBase(layer, simulatedKernel(layer.definition, simulation), base);
    });
    t.true(relativeError(outputOf(model.network), float) < 0.1);
    const [{ curve }] = model.quantization.training;
    t.true(curve.at(-1).validation < 0.97 * curve[0].validation);
  });
}

test.serial('jobs switch between variants over one loaded base, and refuse any other', async (t) => {
  const [base, recipe] = [MODELS.DiT, { ...RECIPE, include: ['*.ff.*'], passes: [{ method: 'me-switch' }] }];
  const [floats, saved] = [[1, 2].map((seed) => tuned(t, base, seed)), [tempFolder(t), tempFolder(t)]];
  for (const [index, model] of floats.entries())
    await quantize({ model, base, recipe, output: saved[index], threads: 1 });
  const opened = async () => (await locateModel({ model: saved[0], base }, new Job({ threads: 1 }))).base;
  const draw = async (model, more = {}) => (await generate({ model, base, threads: 1, ...more })).images.pixels;
  const [held, first, second] = [await opened(), await draw(saved[0]), await draw(saved[1])];
  t.notDeepEqual(second, first);
  t.deepEqual(await draw(saved[0]), first);
  t.is(await opened(), held);
  const { layers } = await inspect({ model: saved[0] });
  t.true(layers.every(({ quantized, error, rank }) => !quantized || (error < 0.2 && rank === 1)));

  const refused = (job, message) => t.throwsAsync(job, refusal(message));
  await refused(draw(saved[0], { base: undefined }), /give that one with `base`/);
  await refused(draw(saved[0], { base: floats[1] }), /differences from another model than the base given/);
  await refused(draw(saved[0], { base: saved[1] }), /holds only differences itself/);
  await refused(draw(saved[0], { backend: 'onnx' }), /only on the native backend/);
  await refused(draw(floats[0]), /complete in itself/);
  await refused(draw(floats[0], { recipe: 'w4a8' }), /`base` needs a recipe that stores differences/);
  await refused(draw(floats[0], { recipe, base: undefined }), /give that one with `base`/);
  await refused(draw(floats[0], { recipe, base: MODELS.UNet }), /no layer like/);
  await refused(draw(floats[0], { recipe, lazyRatio: 0.2 }), /lazydit cannot train differences/);
  for (const [method, message] of [
    ['kv', /cannot round the keys/],
    ['svdquant', /takes the branch/],
  ])
    await refused(draw(floats[0], { recipe: { ...recipe, passes: [{ method }, ...recipe.passes] } }), message);
  await refused(exportOnnx({ model: saved[0], output: tempFolder(t) }), /cannot be exported/);
  t.not(await opened(), held);
  t.is((await opened()).digest, held.digest);
});
