// Recipes that measure, on networks so small that the right choices are known.
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { duringCall } from '../../models/call.js';
import { Layer, withKernels } from '../../models/layer.js';
import { QuantizationContext } from '../../quant/context.js';
import { storedSize } from '../../quant/layer/quantized-layer.js';
import { probe, randomSigns } from '../../quant/measurement/probe.js';
import { standInKernels } from '../../quant/quantization.js';
import { quantizeNetwork } from '../../quant/quantize.js';
import { resolveRecipe } from '../../quant/recipes/recipe.js';
import { parseSchedulerConfig } from '../../samplers/config.js';
import { withGuidance } from '../../samplers/guidance.js';
import { planSampling, sample } from '../../samplers/sample.js';
import { attention } from '../../tensor/attention.js';
import { binary } from '../../tensor/elementwise.js';
import { toArray } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { dequantize } from '../../tensor/quantized/integer-matrix.js';
import { Tensor } from '../../tensor/tensor.js';
import { tempFolder } from '../formats/support.js';
import { randomTensor, relativeError } from '../numbers.js';
import { callAt, definitionOf, quantizeOne, squaredDistance, withOutliers } from './one-layer.js';

const WIDTH = 128;
const LOUD = [3, 20];

function layerOf(name, seed, factorOf = (_row, _column) => 1, outputs = WIDTH) {
  const { data } = randomTensor([outputs, WIDTH], seed, WIDTH ** -0.5);
  const weight = data.map((value, at) => value * factorOf(Math.floor(at / WIDTH), at % WIDTH));
  return new Layer({ ...definitionOf(WIDTH, outputs, { weight }), name, bias: undefined });
}

const networkOf = (layers, run, more = {}) => ({
  layers,
  classes: 0,
  forward: (call) => duringCall(call, () => run(call.sample)),
  ...more,
});
const white = (seed) => randomTensor([1, 256, WIDTH], seed % 10007);

async function quantized(network, keys, { inputOf = white, ...settings } = {}) {
  const recipe = { weightBits: 4, activationBits: 8, passes: [{ method: 'gptq' }], measure: true, ...keys };
  const made = await quantizeNetwork(
    network,
    resolveRecipe({ ...recipe, calibration: { trajectories: 4, steps: 1 } }),
    {
      async *trajectories({ first, seeds }) {
        for (const seed of seeds) yield callAt(inputOf(seed, first));
      },
      ...settings,
    },
  );
  const output = () => scope(() => toArray(network.forward(callAt(white(77)))));
  const decibels = -10 * Math.log10(squaredDistance(withKernels(standInKernels(network, made), output), output()));
  const bytes = [...made.layers.values()].reduce((sum, layer) => sum + storedSize(layer), 0);
  return { ...made, decibels, bytes };
}

/** Three like layers side by side, of which the first counts for much and the last for little. */
function branches() {
  const layers = ['loud', 'usual', 'quiet'].map((name, at) => layerOf(name, at));
  const sum = (x) =>
    layers.map((layer, at) => binary('mul', layer.forward(x), 4 ** -at)).reduce((a, b) => binary('add', a, b));
  return networkOf(layers, sum);
}

/**
 * Layers in a row, with two of the channels after the first `factor` times as large, and the same function. It takes four
 * for one layer's divisors to fit in the bytes that a measurement may add.
 */
function rescaled(factor) {
  const first = layerOf('first', 1, (row) => (LOUD.includes(row) ? factor : 1));
  const second = layerOf('second', 2, (_, column) => (LOUD.includes(column) ? 1 / factor : 1));
  const layers = [first, second, layerOf('third', 3), layerOf('fourth', 4)];
  return networkOf(layers, (x) => layers.reduce((y, layer) => layer.forward(y), x));
}

test('bits go where an error reaches the output, within the named size', async (t) => {
  const [measured, uniform] = [await quantized(branches(), {}), await quantized(branches(), { measure: false })];
  const bits = [...measured.layers.values()].map(({ settings }) => settings.weightBits);
  t.deepEqual(bits, [5, 4, 3]);
  t.true(measured.bytes <= 1.03 * uniform.bytes);
  t.true(measured.decibels > uniform.decibels + 4);
});

for (const weightBits of [4, 8]) {
  test(`at ${weightBits} bits, a measured transform undoes a rescaling that harms the unmeasured recipe`, async (t) => {
    const decibels = async (factor, measure) => (await quantized(rescaled(factor), { weightBits, measure })).decibels;
    const plain = await decibels(1, false);
    const [unmeasured, measured] = [await decibels(64, false), await decibels(64, true)];
    t.true(unmeasured < plain - 1);
    t.true(measured > plain - 0.5);
  });
}

test('error feedback that does worse on unseen inputs is not kept', async (t) => {
  // Calibration's channels come in nearly equal pairs, so feedback hands errors between them. The others' are opposite.
  const paired = (seed, first) => {
    const { data, shape } = white(seed);
    const sign = first === 0 ? 1 : -1;
    return Tensor.of(
      data.map((value, at) => (at % 2 ? sign * data[at - 1] + 0.1 * value : value)),
      shape,
    );
  };
  const layer = layerOf('only', 1);
  const network = networkOf([layer], (x) => layer.forward(x));
  const errorOf = async (keys) => {
    const made = await quantized(network, keys, { inputOf: paired });
    const output = () => scope(() => toArray(network.forward(callAt(paired(5, 1)))));
    return squaredDistance(withKernels(standInKernels(network, made), output), output());
  };
  const nearest = await errorOf({ measure: false, passes: [{ method: 'rtn' }] });
  t.true((await errorOf({ measure: false })) > 1.5 * nearest);
  t.true((await errorOf({})) < 1.1 * nearest);
});

test('attention goes to 8 bits, unless its queries and keys are scaled against each other', async (t) => {
  const bitsWith = async (factor) => {
    const factorOf = (row) => (LOUD.includes(row) ? factor : LOUD.includes(row - WIDTH) ? 1 / factor : 1);
    const { definition } = layerOf('qkv', 1, factorOf, 3 * WIDTH);
    const layer = new Layer({ ...definition, role: 'attention-input' });
    const network = networkOf([layer], (x) => attention(...layer.forward(x).chunk(3), { heads: 4 }), { attention: {} });
    return (await quantized(network, { attentionBits: 8 })).attentionBits;
  };
  t.deepEqual([await bitsWith(1), await bitsWith(256)], [8, undefined]);
});

test('the progress of a measurement moves with every call of the network, from the first', async (t) => {
  const fractions = [];
  const onProgress = ({ stage, fraction }) => stage === 'measuring' && fractions.push(fraction);
  await quantized(branches(), {}, { onProgress });
  const trajectoriesAndProbes = 4 + 4 + 4 + 4;
  t.true(fractions.length > trajectoriesAndProbes);
  t.true(fractions.every((fraction, at) => fraction > (fractions[at - 1] ?? 0)));
  t.is(fractions.at(-1), 1);
});

test('a run that resumes after its measurement probes no more, and gives the same bytes', async (t) => {
  const bytesOf = ({ layers }) =>
    [...layers.values()].map(({ settings, tensors }) => [
      settings,
      [...tensors].map(([key, own]) => [key, [...own.bytes()]]).sort(),
    ]);
  const progressFolder = tempFolder(t);
  const whole = bytesOf(await quantized(rescaled(64), {}, { progressFolder }));
  for (const name of ['layer-0', 'layer-1']) rmSync(join(progressFolder, `${name}.safetensors`));
  const onProgress = ({ stage }) => t.not(stage, 'measuring');
  t.deepEqual(bytesOf(await quantized(rescaled(64), {}, { progressFolder, onProgress })), whole);
  t.deepEqual(bytesOf(await quantized(rescaled(64), {})), whole);
});

for (const [prediction_type, cfgScale] of [
  ['epsilon', 1],
  ['v_prediction', 3],
]) {
  test(`a probe gives the slope of the sampler's result: ${prediction_type}, guidance ${cfgScale}`, async (t) => {
    const config = parseSchedulerConfig(
      { _class_name: 'DDIMScheduler', prediction_type, clip_sample: false, beta_end: 0.005 },
      '',
    );
    const [plan, layer, rows] = [planSampling(config, { steps: 4 }), layerOf('only', 1), cfgScale === 1 ? 1 : 2];
    const [direction, calls] = [randomTensor([WIDTH], 5), []];
    const gains = Tensor.of([1, 0.5].slice(0, rows), [rows, 1]);
    const run = (x, by = 0) =>
      binary('mul', layer.forward(x, { after: { shift: binary('mul', direction, by), activation: 'silu' } }), gains);
    const signs = randomSigns([WIDTH], 3).data;
    const resultWith = async (by) => {
      const call = async (x, timestep) => {
        calls.push(callAt(Tensor.of(x, [rows, WIDTH]), timestep));
        return scope(() => toArray(run(calls.at(-1).sample, by)));
      };
      const denoiser = rows === 1 ? call : withGuidance(call, { scale: cfgScale, imageSize: WIDTH, guidedSize: WIDTH });
      let last = new Float32Array(0);
      for await (const { x } of sample(denoiser, plan, { seeds: [1], imageSize: WIDTH })) last = x;
      return last.reduce((sum, value, at) => sum + value * signs[at], 0);
    };
    await resultWith(0);
    const context = new QuantizationContext(
      networkOf([layer], run),
      { calibration: { seed: 0 } },
      { sampling: { plan, cfgScale } },
    );
    let slope = 0;
    const add = ({ outputGradient }) => {
      slope += toArray(outputGradient).reduce((sum, value, at) => sum + value * direction.data[at % WIDTH], 0);
    };
    await probe(context, calls, { layers: new Map([[layer, add]]), advance: async () => {} });
    t.true(relativeError([slope], [((await resultWith(0.003)) - (await resultWith(-0.003))) / 0.006]) < 5e-3);
  });
}

test('an unrounded input gives the float product with the rounded weights', async (t) => {
  const [definition, call] = [definitionOf(32, 16), callAt(withOutliers([2, 32], 1))];
  const missOf = async (passes) => {
    const { parts, output } = await quantizeOne(definition, [call], passes, { activationBits: 8 });
    const exact = new Layer({ ...definition, readWeight: () => dequantize(parts.integers) }).forward(call.sample);
    return relativeError(output(call), toArray(exact));
  };
  t.true((await missOf([])) > 1e-3);
  t.true((await missOf([{ method: 'unrounded' }])) < 5e-5);
});

test('only the plain recipes measure', (t) => {
  for (const name of ['w8a8', 'w4a8', 'w5a6'])
    t.like(resolveRecipe(name), { measure: true, decoder: { measure: true } });
  for (const name of ['rtn:w4a8', 'fast:w4a8', 'distill:w4a8', 'diffpro:w4a8', 'efficientdm:w4a4'])
    t.notRegex(JSON.stringify(resolveRecipe(name)), /"measure"/, name);
});
