import { writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import test, { type ExecutionContext } from 'ava';
import { type OnnxValue, readOnnx } from '../../../formats/onnx.js';
import { textInputs } from '../../../models/conditioning.js';
import { loadNetwork } from '../../../models/load.js';
import { openRuntimeDenoiser } from '../../../models/onnx/runtime-session.js';
import { loadDenoiser, saveQuantized } from '../../../quant/saved-model.js';
import { refusal, tempFolder } from '../../formats/support.js';
import { Sketch } from './sketch.js';
import {
  denoise,
  denoiserInput,
  feedsOf,
  fixture,
  kernelCalls,
  largestError,
  quantized,
  reference,
  sampleOf,
  saved,
} from './support.js';

const FAMILIES = {
  dit: { facts: { classes: 5, nullClass: 5 }, calls: { fp32: 17, norm: 5, attention: 2, 'element-wise': 9 } },
  unet: {
    facts: { classes: 5, nullClass: undefined },
    calls: { fp32: 38, norm: 19, stage: 3, attention: 2, 'element-wise': 15 },
  },
  'conditional-unet': {
    facts: { classes: 0, conditioning: textInputs(12) },
    calls: { fp32: 43, norm: 21, stage: 3, attention: 2, 'element-wise': 17 },
  },
};

for (const [family, { facts, calls }] of Object.entries(FAMILIES)) {
  for (const exporter of ['torchscript', 'dynamo']) {
    const path = fixture(`${family}-${exporter}`);

    test(`${family} from ${exporter} matches ONNX Runtime at any batch, fully fused`, async (t) => {
      const { network } = loadNetwork(path);
      const input = denoiserInput(network, 3);
      const out = denoise(network, input);
      t.like(network, { className: 'onnx', input: { channels: 2, height: 8, width: 8 }, ...facts });
      t.deepEqual(
        kernelCalls(() => denoise(network, input)),
        calls,
      );
      t.deepEqual(denoise(network, sampleOf(input, 2)), out.slice((2 * out.length) / 3));
      t.true(largestError(out, (await reference(path, feedsOf(input))).out.data) < 2e-5);
    });

    test(`${family} from ${exporter} is the same after quantizing, saving and loading`, async (t) => {
      const [model, folder] = [await quantized(loadNetwork(path), { weightBits: 4, activationBits: 8 }), tempFolder(t)];
      await saveQuantized(folder, model, model.quantization);
      const { network } = loadDenoiser(folder);
      const input = denoiserInput(network, 2);
      const out = denoise(model.network, input);
      t.deepEqual(denoise(network, input), out);
      t.deepEqual(denoise(network, sampleOf(input, 1)), out.slice(out.length / 2));
      t.like(network, facts);
      const { initializers } = readOnnx(join(folder, 'remainder.onnx')).graph;
      t.deepEqual(
        network.layers.map(
          ({ definition }) =>
            definition.weightKeys.length > 0 && !definition.weightKeys.some((key) => initializers.has(key)),
        ),
        network.layers.map(() => true),
      );
      t.throws(() => loadNetwork(join(folder, 'remainder.onnx')), refusal(/lacks the weights of/));
    });
  }
}

test('layers are named after their modules and have their roles', (t) => {
  for (const exporter of ['torchscript', 'dynamo']) {
    const layers = loadNetwork(fixture(`dit-${exporter}`)).network.layers.filter(
      ({ name }) => !name.includes('blocks.1'),
    );
    t.deepEqual(
      Object.fromEntries(
        layers.map(({ name, definition }) => [name.replace('model.transformer_blocks.0.', ''), definition.role]),
      ),
      {
        'model.pos_embed.proj': 'first',
        'norm1.emb.timestep_embedder.linear_1': 'time-embedding',
        'norm1.emb.timestep_embedder.linear_2': 'time-embedding',
        'norm1.linear': 'modulation',
        'attn1.to_qkv': 'attention-input',
        'attn1.to_out.0': 'attention-output',
        'ff.net.0.proj': 'feed-forward',
        'ff.net.2': 'feed-forward',
        'model.proj_out_1': 'modulation',
        'model.proj_out_2': 'last',
      },
    );
  }
});

/** x + t, with the inputs declared as given. */
function adder(
  t: ExecutionContext,
  sample: OnnxValue['dims'],
  time: Omit<OnnxValue, 'name'>,
  ...more: OnnxValue[]
): string {
  const g = new Sketch();
  const model = g.model(g.op('Add', 'x', g.reshape(g.add('Cast', ['t'], { to: 1 }), [-1, 1, 1, 1])));
  model.graph.inputs = [{ name: 't', ...time }, { name: 'x', dtype: 'F32', dims: sample }, ...more];
  return saved(t, model);
}

for (const [title, batch, time] of [
  ['a scalar timestep', 'n', { dtype: 'I64', dims: [] }],
  ['one timestep for the batch', 'n', { dtype: 'F32', dims: [1] }],
  ['a column of timesteps', 'n', { dtype: 'I32', dims: ['n', 1] }],
  ['a batch fixed at 1', 1, { dtype: 'F32', dims: [1] }],
  ['a batch fixed at 2', 2, { dtype: 'F64', dims: [2] }],
] as [string, string | number, Omit<OnnxValue, 'name'>][]) {
  test(`a model with ${title} takes any batch on both backends`, async (t) => {
    const folder = dirname(adder(t, [batch, 1, 2, 2], time));
    const { network } = loadNetwork(folder);
    const input = denoiserInput(network, 3);
    const expected = input.sample.data.map((value, index) => value + input.timesteps.data[index >> 2]);
    t.deepEqual(denoise(network, input), expected);
    const session = await openRuntimeDenoiser(folder, { threads: 1 });
    t.deepEqual(await session(input), expected);
    await session.close();
  });
}

test('free sizes and the class count come from a config beside the model', (t) => {
  const path = adder(t, ['n', 'c', 'h', 'w'], { dtype: 'F32', dims: ['n'] }, { name: 'y', dtype: 'I64', dims: ['n'] });
  const loadWith = (config: object): object => {
    writeFileSync(join(dirname(path), 'config.json'), JSON.stringify(config));
    return loadNetwork(path).network;
  };
  t.throws(() => loadWith({ in_channels: 3 }), refusal(/"sample_size"/));
  t.throws(() => loadWith({ in_channels: 3, sample_size: 4 }), refusal(/"num_class_embeds"/));
  const network = loadWith({ in_channels: 3, sample_size: [4, 6], num_embeds_ada_norm: 7 });
  t.like(network, { input: { channels: 3, height: 4, width: 6 }, classes: 7, nullClass: 7 });
});

test('a model that is not a denoiser is refused with its inputs', (t) => {
  const g = new Sketch();
  t.throws(
    () => loadNetwork(saved(t, g.model(g.op('Relu', g.input(1, 3, 4, 4))))),
    refusal(/no timestep input.*input0/),
  );
  const path = adder(t, [1, 1, 2, 2], { dtype: 'F32', dims: [1] }, { name: 'style', dtype: 'F32', dims: [1, 9] });
  t.throws(() => loadNetwork(path), refusal(/nothing can be fed to style/));
});

test('a provider that ONNX Runtime lacks is named', async (t) => {
  await t.throwsAsync(openRuntimeDenoiser(fixture('dit-dynamo'), { provider: 'abacus' }), refusal(/provider "abacus"/));
});
