// Quantized decoders, text encoders and attention, through the jobs.
import { cpSync, readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import test, { type ExecutionContext } from 'ava';
import { readJson, writeFileAtomic } from '../../formats/files.js';
import { readSafetensors } from '../../formats/weights/safetensors.js';
import { compare, exportOnnx, generate, inspect, quantize } from '../../index.js';
import { native } from '../../kernels/runtime.js';
import { Layer } from '../../models/layer.js';
import { loadVae } from '../../models/vae/load.js';
import { packagePath } from '../../paths.js';
import { resolveRecipe } from '../../quant/recipes/recipe.js';
import { componentSource } from '../../quant/saved-model.js';
import { Tensor } from '../../tensor/tensor.js';
import { refusal, tempFolder } from '../formats/support.js';
import { folderOf, modelOf } from '../models/support.js';
import { assertPsnr, copyFolder, draw, QUICK_GPTQ, tinyPipeline } from './support.js';

const video = (name: string): string => packagePath('test', 'fixtures', 'video', name);
const RUN = { prompt: 'a red fox', steps: 2, threads: 1 };
const SD = { model: tinyPipeline('sd1'), ...RUN };
const FLOAT = { weightBits: 32, activationBits: 32, passes: [] };
const BYTES = { weightBits: 8, activationBits: 8, passes: [{ method: 'rtn' }] };

async function saved(t: ExecutionContext, options: object, recipe): Promise<string> {
  return (await quantize({ ...options, recipe, output: join(tempFolder(t), 'quantized'), threads: 1 })).output;
}

/** Each call of a layer while `work` runs: the layer's name, and its input's shape. */
async function layerCalls(work: () => Promise<unknown>): Promise<[string, readonly number[]][]> {
  const [calls, { forward }] = [[], Layer.prototype];
  Layer.prototype.forward = function (x, fusion) {
    calls.push([this.name, x.shape]);
    return forward.call(this, x, fusion);
  };
  await work().finally(() => Object.assign(Layer.prototype, { forward }));
  return calls;
}

/** Whether each call of the attention kernel was in 8 bits. */
async function attentionCalls(work: () => Promise<unknown>): Promise<boolean[]> {
  const [calls, addon] = [[], native()];
  const { attention } = addon;
  addon.attention = (options, ...arrays) => {
    calls.push(options.rounded === 1);
    return attention(options, ...arrays);
  };
  await work().finally(() => Object.assign(addon, { attention }));
  return calls;
}

const MODELS = {
  'Stable Diffusion': () => [{ model: SD.model }, RUN],
  'a tiny decoder': (t) => [{ model: SD.model, vae: folderOf(t, modelOf('vae-tiny-pool')) }, RUN],
  Wan: () => [{ model: video('wan') }, { ...RUN, frames: 5, height: 16, width: 16 }],
  AnimateDiff: () => [
    { model: SD.model, motionAdapter: video('motion_adapter') },
    { ...RUN, frames: 2, height: 16, width: 16 },
  ],
};

for (const [name, optionsOf] of Object.entries(MODELS)) {
  test.serial(`fast runs no model, rounds all attention, and draws the same from its folder: ${name}`, async (t) => {
    const [source, run] = optionsOf(t);
    let [model, images] = [];
    t.deepEqual(await layerCalls(async () => (model = await saved(t, source, 'fast:w8a8'))), []);
    const rounded = await attentionCalls(async () => (images = await draw({ ...run, model })));
    t.deepEqual([...new Set(rounded)], [true]);
    t.deepEqual(await draw({ ...source, ...run, recipe: 'fast:w8a8' }), images);
    assertPsnr(t, images, await draw({ ...source, ...run }), 25);

    const whole = await inspect({ model });
    t.deepEqual(
      whole.components.map((part) => [part.name, part.recipe]),
      [
        ['vae', 'fast:w8a8'],
        ['text_encoder', 'fast:w8a8'],
      ],
    );
    for (const { layers } of [whole, ...whole.components])
      t.true(layers.every(({ role, quantized }) => quantized === !['first', 'last'].includes(role)));
    t.true(whole.components[1].layers.every(({ rotation }) => rotation > 1));
    for (const { name, layers } of whole.components) {
      t.deepEqual(readdirSync(join(model, name)), [
        'config.json',
        'quantization.json',
        'quantized.safetensors',
        'remainder.safetensors',
      ]);
      const kept = [...readSafetensors(join(model, name, 'remainder.safetensors')).tensors];
      const filters = kept.filter(
        ([key, { shape }]) => !key.startsWith('encoder.') && shape.length > 3 && shape.at(-1) > 1,
      );
      t.is(filters.length, name === 'vae' ? 2 : 0, 'only the first and last convolutions keep their weights');
      const bulky = kept.filter(([key]) => /^encoder\.conv_in|token_embedding|^shared/.test(key));
      t.false(bulky.some(([, { dtype }]) => dtype === 'F32'));
      t.false(layers.some((layer) => layer.quantized && kept.some(([key]) => key === `${layer.name}.weight`)));
    }
  });
}

test.serial('each key acts alone, and only those keys make a model of format 2', async (t) => {
  const float = await draw(SD);
  const version = (model: string): unknown => readJson(join(model, 'unet', 'quantization.json')).version;
  for (const choice of [{ decoder: BYTES }, { textEncoder: BYTES }, { attentionBits: 8 }]) {
    const model = await saved(t, { model: SD.model }, { ...FLOAT, ...choice, layerErrors: false });
    const [images, { components, attentionBits }] = [await draw({ ...SD, model }), await inspect({ model })];
    t.notDeepEqual(images, float);
    assertPsnr(t, images, float, 30);
    t.is(version(model), 2);
    t.deepEqual(
      [...components.map(({ recipe }) => recipe !== 'float'), attentionBits === 8],
      ['decoder', 'textEncoder', 'attentionBits'].map((key) => key in choice),
    );
  }
  const model = await saved(t, { model: SD.model, steps: 1 }, 'rtn:w8a8');
  t.is(version(model), 1);
  t.deepEqual([...new Set(await attentionCalls(() => draw({ ...SD, model })))], [false]);
});

test.serial("an ONNX graph's attention is rounded too, and training sees attention in float", async (t) => {
  const { output: model } = await exportOnnx({
    model: 'fashion-dit',
    output: join(tempFolder(t), 'graph'),
    threads: 1,
  });
  t.deepEqual([...new Set(await attentionCalls(() => draw({ model, steps: 1, recipe: 'fast:w8a8' })))], [true]);
  const passes = [{ method: 'rtn' }, { method: 'distill' }];
  const recipe = { ...BYTES, passes, attentionBits: 8, sampling: { steps: 2 }, training: { iterations: 1, batch: 1 } };
  let trained = '';
  const rounded = await attentionCalls(
    async () => (trained = await saved(t, { model: tinyPipeline('dit'), check: false }, recipe)),
  );
  t.deepEqual([...new Set(rounded)], [false]);
  t.like(await inspect({ model: trained }), { attentionBits: 8 });
});

test.serial('passes that calibrate work on components, and do better than plain rounding', async (t) => {
  for (const model of [{ model: SD.model }, { model: video('wan'), frames: 5, height: 16, width: 16 }]) {
    for (const key of ['decoder', 'textEncoder']) {
      const recipes = [['rtn'], ['timestep-groups', 'gptq']].map((methods) => ({
        ...FLOAT,
        [key]: {
          ...BYTES,
          weightBits: 3,
          passes: methods.map((method) => ({ method })),
          calibration: { trajectories: 8 },
        },
      }));
      const { results } = await compare({ ...model, ...RUN, prompt: 'a photo of a red fox', count: 2, recipes });
      t.true(results[2].psnr > results[1].psnr, `${key}: ${results.map(({ psnr }) => psnr)}`);
    }
  }
});

test.serial('a job encodes each prompt once, calibration included', async (t) => {
  const prompts = join(tempFolder(t), 'prompts.txt');
  writeFileAtomic(prompts, 'a red fox\na boat\n');
  const recipes = [4, 8].map((weightBits) => ({
    ...QUICK_GPTQ,
    weightBits,
    calibration: { trajectories: 2, steps: 1 },
  }));
  const calls = await layerCalls(() => compare({ ...SD, count: 1, prompts, recipes }));
  const batches = calls.filter(([name]) => name.endsWith('layers.0.mlp.fc1')).map(([, shape]) => shape[0]);
  t.is(
    batches.reduce((a, b) => a + b),
    ['', 'a red fox', 'a boat'].length,
  );
});

test.serial('compare and long runs use the components, and know them by their contents', async (t) => {
  const recipe = { ...FLOAT, decoder: BYTES, textEncoder: BYTES, layerErrors: false };
  const [folder, state] = [await saved(t, { model: SD.model }, recipe), tempFolder(t)];
  const { results } = await compare({ ...SD, count: 1, recipes: [recipe], quantized: [folder] });
  t.is(results[1].psnr, results[2].psnr);
  t.true(results[1].psnr < 80 && results[1].componentBytes < results[0].componentBytes);
  const expected = await draw({ ...SD, model: folder });
  for (const resumed of [0, 1]) t.like(await generate({ ...SD, recipe, state }), { resumed, images: expected });

  const coarse = await saved(t, { model: SD.model }, { ...recipe, decoder: { ...BYTES, weightBits: 3 } });
  cpSync(join(coarse, 'vae'), join(state, 'row-0', 'quantized', 'vae'), { recursive: true });
  t.like(await generate({ ...SD, recipe, state }), { resumed: 0, images: await draw({ ...SD, model: coarse }) });
  const vae = folderOf(t, modelOf('vae-tiny-pool'));
  await t.throwsAsync(compare({ ...SD, vae, quantized: [folder] }), refusal(/it was not made from/));
});

test.serial('--vae takes a quantized decoder, and replaces one', async (t) => {
  const recipe = { ...FLOAT, decoder: BYTES, layerErrors: false };
  const folder = await saved(t, { model: SD.model }, recipe);
  t.deepEqual(await draw({ ...SD, vae: folder }), await draw({ ...SD, recipe }));
  t.deepEqual(await draw({ ...SD, model: folder, vae: SD.model }), await draw(SD));
  const encoded = (model) => loadVae(componentSource(join(model, 'vae'))).encode(Tensor.zeros([1, 3, 8, 8])).data;
  t.deepEqual(encoded(folder), encoded(SD.model), 'the encoder stays, in float');
});

test.serial('export leaves components and attention in float, and says so', async (t) => {
  const output = join(tempFolder(t), 'exported');
  const model = await saved(t, { model: SD.model }, 'fast:w8a8');
  const copied = await exportOnnx({ model, output: join(tempFolder(t), 'copied') });
  t.regex(copied.warnings.join(), /Only diffquant can read the quantized vae\/ and text_encoder\//);
  assertPsnr(t, await draw({ ...RUN, model: copied.output }), await draw({ ...RUN, model }), 30);
  const { warnings } = await exportOnnx({ model: SD.model, recipe: 'fast:w8a8', output, threads: 1 });
  t.regex(warnings.join(), /left in float: vae\/, text_encoder\/.*attention is exported in float/);
  for (const name of ['vae', 'text_encoder'])
    t.deepEqual(readdirSync(join(output, name)), readdirSync(join(SD.model, name)));
});

test.serial('a choice that cannot work is refused before any work, as is a damaged component', async (t) => {
  const mistakes = [
    [{ decoder: { ...BYTES, passes: [{ method: 'distill' }] } }, /distill is for denoisers/],
    [{ decoder: { ...BYTES, passes: [{ method: 'rtn', options: { clop: 1 } }] } }, /options of rtn/],
    [{ textEncoder: { ...BYTES, exclude: ['nowhere'] } }, /\(text_encoder\): "nowhere" matches no layer/],
    [{ attentionBits: 4 }, /attentionBits/],
    [{ ...resolveRecipe('diffpro:w4a8'), decoder: BYTES }, /cannot plan with decoder/],
    [FLOAT, /at least one pass/],
  ];
  for (const [change, message] of mistakes) {
    const recipe = { ...QUICK_GPTQ, ...change };
    t.deepEqual(await layerCalls(() => t.throwsAsync(draw({ ...SD, recipe }), refusal(message))), []);
  }
  const model = copyFolder(t, await saved(t, { model: SD.model }, 'fast:w8a8'));
  rmSync(join(model, 'text_encoder', 'quantized.safetensors'));
  await t.throwsAsync(draw({ ...SD, model }), refusal(/text_encoder.quantized.safetensors/));
});

test.serial('a measured decoder and text encoder go to integers only where the picture holds', async (t) => {
  const quantizedAt = async (weightBits) => {
    const own = { ...BYTES, weightBits, measure: true };
    const recipe = { ...BYTES, weightBits: 5, decoder: own, textEncoder: own, layerErrors: false };
    const { components } = await inspect({ model: await saved(t, { model: SD.model, steps: 2 }, recipe) });
    return components.map((part) => part.recipe);
  };
  t.deepEqual(await quantizedAt(8), ['custom', 'custom']);
  t.deepEqual(await quantizedAt(2), ['float', 'float']);
});
