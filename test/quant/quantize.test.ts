import { cpSync, mkdtempSync, readdirSync, readFileSync, rmSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import test from 'ava';
import { evaluate } from '../../models/evaluate.js';
import { intercepting } from '../../models/layer.js';
import { readLayer, storedSize } from '../../quant/layer/quantized-layer.js';
import { fixedSimulation, simulatedKernel } from '../../quant/layer/simulated-kernel.js';
import { applyQuantization } from '../../quant/quantization.js';
import { quantizeNetwork } from '../../quant/quantize.js';
import { resolveRecipe } from '../../quant/recipes/recipe.js';
import { loadDenoiser, saveQuantized } from '../../quant/saved-model.js';
import { toArray } from '../../tensor/layout.js';
import { Tensor } from '../../tensor/tensor.js';
import { randomTensor } from '../numbers.js';

const [DIT, UNET] = ['assets/fashion-dit/transformer', 'assets/fashion-unet/unet'];

const inputOf = (seed, timestep) => ({
  sample: randomTensor([2, 1, 28, 28], seed),
  timesteps: Tensor.of([timestep, timestep]),
  conditioning: { labels: Tensor.of([3, 10]) },
});
const outputOf = (network) => evaluate(network.layers, () => network.forward(inputOf(1, 500)));

async function* trajectories({ seeds, steps }) {
  for (let step = 0; step < steps; step++) yield inputOf(seeds[0] + step, 900 - 300 * step);
}

const quickGptq = resolveRecipe({
  weightBits: 4,
  activationBits: 8,
  passes: [{ method: 'gptq' }],
  calibration: { trajectories: 40, steps: 3 },
});
const quantize = (path, recipe, settings = {}) =>
  quantizeNetwork(loadDenoiser(path).network, recipe, { trajectories, ...settings });
const bytesOf = ({ layers }) =>
  Buffer.concat(
    [...layers.values()].flatMap(({ tensors }) => [...tensors.keys()].sort().map((part) => tensors.get(part).bytes())),
  );

function scratch(t) {
  const folder = mkdtempSync(join(tmpdir(), 'diffquant-'));
  t.teardown(() => rmSync(folder, { recursive: true }));
  return folder;
}

for (const path of [DIT, UNET]) {
  test(`every layer of ${path} gives its simulation on the integer kernels`, async (t) => {
    for (const name of ['rtn:w8a8', 'rtn:w4a8', 'rtn:w3a5', 'rtn:w6a6']) {
      const { network } = loadDenoiser(path);
      const quantization = await quantize(path, resolveRecipe(name));
      const compare = (layer, kernel, x, { before }) => {
        // Without an activation both sides see the same range, so only a rare rounding tie can differ.
        const fusion = { before: { ...before, activation: 'none' } };
        const simulated = toArray(
          simulatedKernel(
            layer.definition,
            fixedSimulation(layer.definition, readLayer(layer.definition, quantization.layers.get(layer.name))),
          ).forward(x, fusion),
        );
        const actual = toArray(kernel.forward(x, fusion));
        const energy = (of) => simulated.reduce((sum, value, index) => sum + of(value, index) ** 2, 0);
        t.true(
          energy((value, index) => value - actual[index]) < 1e-6 * energy((value) => value),
          `${name} ${layer.name}`,
        );
      };
      applyQuantization(network, quantization);
      const compareAndGoOn = (layer, kernel, x, fusion) => {
        compare(layer, kernel, x, fusion);
        return kernel.forward(x, fusion);
      };
      intercepting(network.layers, compareAndGoOn, () => outputOf(network));
    }
  });

  test(`${path} gives the same output after a save and a load, with a layer left in float`, async (t) => {
    const [folder, float] = [scratch(t), loadDenoiser(path)];
    const quantization = await quantize(path, { ...resolveRecipe('rtn:w3a8'), exclude: ['role:last'] });
    await saveQuantized(folder, float, quantization);
    applyQuantization(float.network, quantization);
    const loaded = loadDenoiser(folder);
    t.deepEqual(outputOf(loaded.network), outputOf(float.network));
    t.is(loaded.quantization.layers.size, loaded.network.layers.length - 1);
  });
}

test('a layer takes its bits per weight, a byte per group and a float per row', async (t) => {
  for (const bits of [2, 3, 4, 5, 6, 7, 8]) {
    const { layers } = await quantize(DIT, resolveRecipe(`rtn:w${bits}a8`));
    t.is(storedSize(layers.get('transformer_blocks.0.ff.net.2')), 128 * ((512 * bits) / 8 + (bits < 7 ? 8 : 0) + 4));
  }
});

test('the result does not depend on how many layers are observed at once', async (t) => {
  const fractions = [];
  const inRounds = await quantize(DIT, quickGptq, {
    statisticsBytes: 1e6,
    onProgress: ({ fraction }) => fractions.push(fraction),
  });
  t.true(bytesOf(inRounds).equals(bytesOf(await quantize(DIT, quickGptq))));
  t.deepEqual(
    fractions,
    fractions.toSorted((a, b) => a - b),
  );
  t.is(fractions.at(-1), 1);
});

test('a run that stops at any stage resumes to the same bytes, also past a damaged piece', async (t) => {
  const expected = bytesOf(await quantize(DIT, quickGptq));
  for (const [stopStage, count] of [
    ['sampling', 5],
    ['observing', 8],
    ['rounding', 20],
  ]) {
    const [controller, progressFolder] = [new AbortController(), scratch(t)];
    const settings = { progressFolder, statisticsBytes: 3e6 };
    let [seen, rounded] = [0, 0];
    const onProgress = ({ stage }) => stage === stopStage && ++seen === count && controller.abort(new Error('stop'));
    await t.throwsAsync(quantize(DIT, quickGptq, { ...settings, signal: controller.signal, onProgress }), {
      message: 'stop',
    });
    const pieces = readdirSync(progressFolder).sort();
    truncateSync(join(progressFolder, pieces[0]), 100);
    const resumed = await quantize(DIT, quickGptq, {
      ...settings,
      onProgress: ({ stage }) => (rounded += stage === 'rounding'),
    });
    t.true(bytesOf(resumed).equals(expected));
    t.true(rounded <= resumed.layers.size + 2 - pieces.filter((piece) => piece.startsWith('layer')).length);
  }
});

test('a damaged or newer saved model is refused by name', async (t) => {
  const original = scratch(t);
  await saveQuantized(original, loadDenoiser(DIT), await quantize(DIT, resolveRecipe('rtn:w4a8')));
  const edited = (from, to) => (folder) => {
    const path = join(folder, 'quantization.json');
    writeFileSync(path, readFileSync(path, 'utf8').replace(from, to));
  };
  const truncated = (name) => (folder) => truncateSync(join(folder, name), statSync(join(folder, name)).size - 9);
  const cases = [
    [edited('"version": 1', '"version": 99'), /format version 99.*update/],
    [edited(/"weightBits": 4,(\s+"groupSize")/, '"weightBits": 3,$1'), /damaged.*needs codes/],
    [edited('"proj_out_2"', '"proj_out_3"'), /proj_out_2/],
    [truncated('quantized.safetensors'), /quantized.safetensors/],
    [truncated('remainder.safetensors'), /remainder.safetensors/],
  ];
  for (const [damage, message] of cases) {
    const folder = scratch(t);
    cpSync(original, folder, { recursive: true });
    damage(folder);
    t.throws(() => outputOf(loadDenoiser(folder).network), { name: 'UserError', message });
  }
});
