// The recipes of Four Over Six, QoQ, QLLM and MoBiQuant on whole networks.
import { join } from 'node:path';
import test from 'ava';
import { generate, inspect, quantize } from '../../index.js';
import { configure } from '../../kernels/runtime.js';
import { NonFiniteError } from '../../models/evaluate.js';
import { readLayer } from '../../quant/layer/quantized-layer.js';
import { fixedSimulation, simulatedKernel } from '../../quant/layer/simulated-kernel.js';
import { exportDenoiser } from '../../quant/onnx-export.js';
import { planRecipe } from '../../quant/recipes/apply-recipe.js';
import { resolveRecipe } from '../../quant/recipes/recipe.js';
import { loadDenoiser } from '../../quant/saved-model.js';
import { refusal, tempFolder } from '../formats/support.js';
import { denoise, relativeError, sampleOf } from '../models/onnx/support.js';
import { squaredDistance } from './one-layer.js';
import { checkRoundTrip } from './round-trip.js';
import { inputFor, TINY } from './tiny-denoisers.js';
import { MODELS, quick, trained } from './training/support.js';

const LAYERS = {
  DiT: ['transformer_blocks.1.*'],
  UNet: [
    'mid_block.resnets.0.*',
    'mid_block.attentions.0.*',
    'down_blocks.0.downsamplers.*',
    'up_blocks.0.upsamplers.*',
  ],
  'guided UNet': ['mid_block.*.attn2.*'],
};
const SHORT = { qoq: { clips: 2 }, reassembly: { thresholds: 4 }, 'fp4-smoothing': { parts: 2 }, qllm: { window: 2 } };

function shortened(name, family, more = {}) {
  const recipe = resolveRecipe(name);
  const passes = recipe.passes.map((pass) => ({
    ...pass,
    options: { ...pass.options, ...SHORT[pass.method], ...more[pass.method] },
  }));
  const brief = {
    sampling: { sampler: 'ddim', steps: 2 },
    calibration: { trajectories: 1 },
    training: { iterations: 2, batch: 1 },
  };
  return { ...recipe, ...brief, include: LAYERS[family], groupSize: recipe.groupSize ?? 8, passes };
}

const CASES = [
  ...['fp4-smoothing:w4a4', 'qoq:w4a8', 'qllm:w4a4'].flatMap((name) => [
    [name, 'DiT'],
    [name, 'UNet'],
  ]),
  ['mobiquant:w3a8', 'DiT'],
  ['qllm:w6a4', 'DiT', { reassembly: { merge: false } }],
];

for (const [name, family, more] of CASES) {
  test.serial(`${name} on a ${family}: simulation, saving, batch, threads, NaN and export`, async (t) => {
    const model = await trained(MODELS[family], shortened(name, family, more));
    const input = inputFor(model.network, [800, 3]);
    const float = denoise(model.network, input);
    const simulate = ({ name, definition }) =>
      simulatedKernel(
        definition,
        fixedSimulation(definition, readLayer(definition, model.quantization.layers.get(name))),
      );
    const loaded = loadDenoiser(await checkRoundTrip(t, model, simulate));
    const output = denoise(loaded.network, input);
    t.true(relativeError(output, float) > 0 && relativeError(output, float) < 0.5);
    configure({ threads: 3 });
    t.deepEqual(denoise(loaded.network, sampleOf(input, 1)), output.slice(output.length / 2));
    configure({ threads: 1 });
    input.sample.data[7] = Number.NaN;
    t.throws(() => denoise(loaded.network, input), { instanceOf: NonFiniteError });
    t.throws(() => exportDenoiser(loaded), refusal(/ONNX cannot express the (weight format|fp4 activations)/));
  });
}

async function made(t, name) {
  const model = join(tempFolder(t), 'model');
  await quantize({ model: MODELS.UNet, recipe: shortened(name, 'UNet'), output: model, threads: 1 });
  return { model, layers: new Map((await inspect({ model })).layers.map((layer) => [layer.name, layer])) };
}

test.serial('one file runs at any width, nearer to float with more bits, and inspect says how', async (t) => {
  const { model, layers } = await made(t, 'mobiquant:w3a8');
  t.like(layers.get('mid_block.resnets.0.conv1'), {
    format: 'slices',
    kernel: 'int8',
    routed: true,
    weightBits: 3,
    groupSize: 128,
  });
  const draw = async (options) =>
    (await generate({ model, steps: 2, sampler: 'ddim', threads: 1, ...options })).images.pixels;
  const [float, errors] = [await draw({ model: MODELS.UNet }), []];
  for (const weightBits of [2, 4.5, 8]) errors.push(squaredDistance(await draw({ weightBits }), float));
  t.true(errors[0] > errors[1] && errors[1] > errors[2], String(errors));
  t.deepEqual(await draw({ weightBits: 3 }), await draw({}));
  for (const [options, message] of [
    [{ weightBits: 9 }, /from 2 to 8, not 9/],
    [{ weightBits: 4, model: MODELS.UNet }, /needs a model whose weights are slices/],
    [{ weightBits: 4, model: MODELS.UNet, recipe: 'w4a8' }, /needs a model whose weights are slices/],
    [{ weightBits: 4.5, model: MODELS.UNet, recipe: 'slices:w4a8' }, /needs routers/],
  ])
    await t.throwsAsync(draw(options), refusal(message));
});

test.serial("inspect lists QoQ's parts", async (t) => {
  const { layers } = await made(t, 'qoq:w4a8');
  const common = { format: 'progressive', kernel: 'int8', weightBits: 4, channels: 'reordered', routed: false };
  t.like(layers.get('mid_block.attentions.0.to_qkv'), { ...common, rotation: 16, smoothed: false, keyValueBits: 4 });
  t.like(layers.get('mid_block.attentions.0.to_out.0'), {
    ...common,
    rotation: null,
    smoothed: true,
    keyValueBits: null,
  });
});

test.serial("kv rounds a prompt's keys and values, and no queries", async (t) => {
  const { quantization } = await trained(MODELS['guided UNet'], shortened('kv:w8a8', 'guided UNet'));
  const rounded = [...quantization.layers].filter(([, { settings }]) => settings.keyValueBits === 4);
  t.deepEqual(
    rounded.map(([name]) => name.split('.').at(-1)),
    ['to_kv'],
  );
});

test('recipes that cannot work are refused before any work', (t) => {
  const [dit, graph] = [TINY.DiT, TINY['ONNX DiT']].map((path) => loadDenoiser(path).network);
  for (const [recipe, message, network = dit] of [
    ['four-over-six:w3a8', /rounds weights to 4 bits, not 3/],
    ['qoq:w8a8', /rounds weights to 4 bits, not 8/],
    ['qoq:w4a8', /kv needs keys that go into attention/, graph],
    [quick(['reorder', 'hadamard', 'rtn']), /must be the last transform/],
    [quick([{ method: 'reassembly', options: { merge: false } }, 'gptq']), /no later pass can calibrate/],
    [quick(['gptq', 'qllm']), /which gptq cannot/],
    [quick(['rtn', 'mobiquant']), /needs weights in slices/],
  ])
    t.throws(() => planRecipe(resolveRecipe(recipe), network), refusal(message));
});
