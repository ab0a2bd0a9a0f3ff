import { cpSync, readdirSync, readFileSync, renameSync, rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { readWeightFile } from '../../formats/weights/checkpoint.js';
import { storedFloats, toFloat32 } from '../../formats/weights/stored-tensor.js';
import { generate, inspect, quantize } from '../../index.js';
import { Job } from '../../pipelines/job.js';
import { locateModel } from '../../pipelines/loading/model-files.js';
import { digestOfModel } from '../../pipelines/long-runs/identity.js';
import { modelReference } from '../../pipelines/long-runs/queue-protocol.js';
import { startHubServer } from '../formats/hub-server.js';
import { refusal, tempFolder } from '../formats/support.js';
import { CHECKPOINTS, EMPTY, originalOf, prefixed, saveGguf, saveTensors, weightsOf } from './original-files.js';
import { assertPsnr, copyFolder, draw, tinyPipeline } from './support.js';

const RUN = { prompt: 'a red fox', steps: 2, width: 32, height: 32, seed: 3 };
const job = () => new Job({ threads: 1 });
const own = (name: string) => draw({ ...RUN, model: tinyPipeline(name) });
const blank = (...shape: number[]) => storedFloats(new Float32Array(shape.reduce((a, b) => a * b, 1)), shape);

function filesIn(folder: string): string[] {
  return readdirSync(folder, { recursive: true, encoding: 'utf8' }).filter((name) =>
    statSync(join(folder, name)).isFile(),
  );
}

function configsOf(t, name: string): string {
  const folder = copyFolder(t, tinyPipeline(name));
  for (const file of filesIn(folder)) if (file.endsWith('.safetensors')) rmSync(join(folder, file));
  return folder;
}

async function serve(t, id: string, folder: string) {
  const files = filesIn(folder).map((name) => [name.replaceAll('\\', '/'), readFileSync(join(folder, name))]);
  const server = await startHubServer({ [id]: { files: Object.fromEntries(files) } });
  Object.assign(process.env, { HF_ENDPOINT: server.endpoint, HF_HUB_OFFLINE: '0', HF_HUB_CACHE: tempFolder(t) });
  t.teardown(() => {
    process.env.HF_HUB_OFFLINE = '1';
    return server.close();
  });
  return server;
}

for (const [name, parts] of Object.entries(CHECKPOINTS)) {
  test.serial(`${name} as one file draws what its folder does`, async (t) => {
    const model = saveTensors(t, 'model.safetensors', ...parts());
    t.deepEqual(await draw({ ...RUN, model, config: configsOf(t, name) }), await own(name));
  });
}

test.serial("Z-Image's original names give diffusers' tensors", async (t) => {
  const denoiser = saveTensors(t, 'a.safetensors', originalOf('z-image/transformer'));
  const files = await locateModel({ model: tinyPipeline('z-image'), denoiser }, job());
  const valuesOf = (tensors) => Object.fromEntries([...tensors].map(([name, tensor]) => [name, toFloat32(tensor)]));
  t.deepEqual(valuesOf(files.denoiser.tensors()), valuesOf(weightsOf('z-image/transformer')));
});

test.serial("Optimum's graphs of a text encoder and a decoder run and quantize, also from the Hub", async (t) => {
  const model = copyFolder(t, tinyPipeline('sd1'));
  renameSync(join(model, 'vae'), join(model, 'vae_decoder'));
  for (const part of ['text_encoder', 'vae_decoder']) {
    for (const name of filesIn(join(model, part))) if (name !== 'config.json') rmSync(join(model, part, name));
    cpSync(tinyPipeline(`../onnx/optimum/${part}.onnx`), join(model, part, 'model.onnx'));
  }
  await serve(t, 'owner/exported', model);
  t.deepEqual(await draw({ ...RUN, model: 'owner/exported' }), await own('sd1'));
  const [output, recipe] = [join(tempFolder(t), 'out'), 'rtn:w8a8'];
  await quantize({ model, recipe, output, threads: 1 });
  t.deepEqual(await draw({ ...RUN, model: output }), await draw({ ...RUN, model: tinyPipeline('sd1'), recipe }));
  cpSync(tinyPipeline('../formats/inline.onnx'), join(model, 'text_encoder', 'model.onnx'));
  await t.throwsAsync(draw({ ...RUN, model }), refusal(/export it again with Optimum/));
});

test.serial('a single file quantizes to a folder that needs nothing else', async (t) => {
  const [model, config] = [saveTensors(t, 'a.safetensors', ...CHECKPOINTS.sdxl()), configsOf(t, 'sdxl')];
  const output = join(tempFolder(t), 'out');
  const { floatBytes } = await quantize({ model, config, recipe: 'rtn:w8a8', output, threads: 1 });
  t.true(floatBytes < 0.7 * statSync(model).size);
  rmSync(model);
  rmSync(config, { recursive: true });
  t.deepEqual(
    await draw({ ...RUN, model: output }),
    await draw({ ...RUN, model: tinyPipeline('sdxl'), recipe: 'rtn:w8a8' }),
  );
});

test.serial('a lone transformer names what it lacks, and takes those from files in any order', async (t) => {
  const lone = {
    ...RUN,
    model: saveTensors(t, 'a.safetensors', originalOf('flux/transformer')),
    config: configsOf(t, 'flux'),
  };
  await t.throwsAsync(
    draw(lone),
    refusal(/add `vae` and `textEncoder` \(a CLIP of width \d+\) and `textEncoder` \(a T5/),
  );
  const [vae, clip, t5] = ['vae', 'text_encoder', 'text_encoder_2'].map((part) =>
    saveTensors(t, `${part}.sft`, weightsOf(`flux/${part}`)),
  );
  t.deepEqual(await draw({ ...lone, vae, textEncoder: [t5, clip] }), await own('flux'));
  await t.throwsAsync(
    draw({ ...lone, vae, textEncoder: [t5, t5] }),
    refusal(/holds a T5.*takes one CLIP.* and one T5/),
  );
  t.is((await inspect({ model: lone.model, config: lone.config })).family, 'FluxTransformer2DModel');
});

test.serial('each flag replaces its part, also from a whole checkpoint, and enters the identity', async (t) => {
  const [model, other] = [tinyPipeline('sd1'), saveTensors(t, 'a.safetensors', ...CHECKPOINTS.sd2())];
  const digests = new Set([await digestOfModel(await locateModel({ model }, job()), job())]);
  for (const [option, folder] of Object.entries({ denoiser: 'unet', vae: 'vae', textEncoder: 'text_encoder' })) {
    const mixed = copyFolder(t, model);
    cpSync(tinyPipeline(`sd2/${folder}`), join(mixed, folder), {
      recursive: true,
      filter: (path) => !path.endsWith('.json'),
    });
    t.deepEqual(await draw({ ...RUN, model, [option]: other }), await draw({ ...RUN, model: mixed }), option);
    const files = await locateModel({ model, [option]: other }, job());
    t.deepEqual([modelReference(files)[option]].flat(), [other]);
    digests.add(await digestOfModel(files, job()));
  }
  t.is(digests.size, 4);
});

test.serial("a trainer's marks change the schedule", async (t) => {
  const denoiser = saveTensors(t, 'a.safetensors', originalOf('sdxl/unet'), [
    ['v_pred', EMPTY],
    ['ztsnr', EMPTY],
  ]);
  const { schedulerChanges } = await locateModel({ model: tinyPipeline('sdxl'), denoiser }, job());
  t.like(schedulerChanges, { prediction_type: 'v_prediction', rescale_betas_zero_snr: true });
});

test.serial('a GGUF runs on the 8-bit kernels, near its own weights in float, and can be quantized', async (t) => {
  const denoiser = saveGguf(t, 'a.gguf', originalOf('klein/transformer'));
  const options = { ...RUN, model: tinyPipeline('klein'), denoiser };
  const decoded = saveTensors(t, 'decoded.safetensors', [...readWeightFile(denoiser)]);
  const [{ images, recipe }, exact] = [
    await generate({ ...options, threads: 1 }),
    await draw({ ...options, denoiser: decoded }),
  ];
  t.is(recipe, 'Q8_0');
  t.notDeepEqual(images, exact);
  assertPsnr(t, images, exact, 35);
  const { layers } = await inspect({ model: denoiser, config: options.model });
  t.deepEqual(
    layers.map(({ kernel }) => kernel),
    layers.map(({ role }) => (['first', 'last'].includes(role) ? 'float' : 'int8')),
  );
  const partial = {
    recipe: {
      name: 'some',
      weightBits: 4,
      activationBits: 8,
      include: ['role:feed-forward'],
      passes: [{ method: 'rtn' }],
    },
  };
  t.deepEqual(await draw({ ...options, ...partial }), await draw({ ...options, ...partial, denoiser: decoded }));
});

const LLAMA_CPP = {
  'flux/text_encoder_2': {
    shared: 'token_embd',
    'encoder.final_layer_norm': 'enc.output_norm',
    'encoder.block': 'enc.blk',
    'layer.0.SelfAttention.relative_attention_bias': 'attn_rel_b',
    'layer.0.SelfAttention.': 'attn_',
    'layer.0.layer_norm': 'attn_norm',
    'layer.1.DenseReluDense.': 'ffn_',
    wi_0: 'gate',
    wi_1: 'up',
    _wo: '_down',
    'layer.1.layer_norm': 'ffn_norm',
  },
  'klein/text_encoder': {
    'model.embed_tokens': 'token_embd',
    'model.norm': 'output_norm',
    'model.layers': 'blk',
    'self_attn.o_proj': 'attn_output',
    'self_attn.': 'attn_',
    'mlp.': 'ffn_',
    _proj: '',
    input_layernorm: 'attn_norm',
    post_attention_layernorm: 'ffn_norm',
  },
};

for (const [folder, names] of Object.entries(LLAMA_CPP)) {
  test.serial(`${folder} is read under llama.cpp's names`, async (t) => {
    const rename = (name: string) => Object.entries(names).reduce((text, [old, now]) => text.replace(old, now), name);
    const options = { ...RUN, model: tinyPipeline(folder.split('/')[0]) };
    const renamed = saveGguf(
      t,
      'a.gguf',
      weightsOf(folder).map(([name, tensor]) => [rename(name), tensor]),
    );
    const plain = saveGguf(t, 'b.gguf', weightsOf(folder));
    t.deepEqual(await draw({ ...options, textEncoder: renamed }), await draw({ ...options, textEncoder: plain }));
  });
}

test.serial('weights that files replace are not downloaded', async (t) => {
  const server = await serve(t, 'owner/flux', tinyPipeline('flux'));
  const parts = {
    denoiser: saveTensors(t, 'a.safetensors', originalOf('flux/transformer')),
    textEncoder: saveTensors(t, 'b.safetensors', weightsOf('flux/text_encoder_2')),
    vae: saveTensors(t, 'c.safetensors', weightsOf('flux/vae')),
  };
  t.deepEqual(await draw({ ...RUN, model: 'owner/flux', ...parts }), await own('flux'));
  const fetched = server.requests.flatMap(({ url }) => /(\w+)\/\w+\.safetensors/.exec(url)?.[1] ?? []);
  t.deepEqual([...new Set(fetched)], ['text_encoder']);
});

/** Only the tensors that tell a published UNet, and its text encoder. */
function outline(context: number, spread = 0) {
  const bias = storedFloats(Float32Array.of(-spread, spread), [2]);
  const unet = [
    ...Array.from({ length: 12 }, (_, at) => [`input_blocks.${at}.0.weight`, blank(320, 4)]),
    ['time_embed.2.weight', EMPTY],
    ['middle_block.1.transformer_blocks.0.attn2.to_k.weight', blank(1, context)],
    ['output_blocks.11.1.transformer_blocks.0.norm1.bias', bias],
  ];
  return [
    ...prefixed('model.diffusion_model.', unet),
    ['cond_stage_model.model.positional_embedding', blank(1, context)],
  ];
}

test.serial("a known model's tokenizer is fetched once, and its absence says what to do", async (t) => {
  const model = saveTensors(t, 'a.safetensors', outline(768));
  await t.throwsAsync(locateModel({ model }, job()), refusal(/holds no tokenizer: give --config/));
  const server = await serve(t, 'stabilityai/stable-diffusion-xl-base-1.0', tinyPipeline('sdxl'));
  const { components, published } = await locateModel({ model }, job());
  t.is(published.name, 'Stable Diffusion 1');
  t.deepEqual(
    components.tokenizer.files().map((path) => readFileSync(path)),
    filesIn(tinyPipeline('sdxl/tokenizer'))
      .sort()
      .map((name) => readFileSync(tinyPipeline(`sdxl/tokenizer/${name}`))),
  );
  t.false(server.requests.some(({ url }) => /resolve.*(unet|vae|tokenizer_2)/.test(url)));
  server.requests.length = 0;
  t.deepEqual((await locateModel({ model }, job())).components.tokenizer.files(), components.tokenizer.files());
  t.deepEqual(server.requests, []);
});

test.serial('the two kinds of Stable Diffusion 2 are told apart, with a warning', async (t) => {
  for (const [spread, side, prediction] of [
    [0.05, 64, undefined],
    [0.15, 96, 'v_prediction'],
  ] as const) {
    const own = job();
    const files = await locateModel({ model: saveTensors(t, 'a.safetensors', outline(1024, spread)) }, own, {
      encodesText: false,
    });
    t.like(files.denoiser.config(), { sample_size: side });
    t.is(files.schedulerChanges?.prediction_type, prediction);
    t.regex(own.warnings[0], /if that is wrong, give --config/);
  }
});

test.serial('a file in the wrong place says what it is and what to do', async (t) => {
  const holding = (name: string) => saveTensors(t, 'a.safetensors', [[name, blank(2, 2)]]);
  const [model, vae] = [tinyPipeline('sd1'), tinyPipeline('sd1/vae/diffusion_pytorch_model.safetensors')];
  for (const [options, message] of [
    [{ model: holding('lora_unet_a.lora_down.weight') }, /holds a LoRA; give it with `lora`/],
    [{ model: holding('model.diffusion_model.joint_blocks.0.weight') }, /Stable Diffusion 3, which is not supported/],
    [{ model: holding('control_model.input_hint_block.0.weight') }, /ControlNet/],
    [{ model: holding('layer.weight') }, /not those of Stable Diffusion, SDXL or FLUX/],
    [{ model: vae }, /holds a VAE; give it with `vae`/],
    [{ model: saveTensors(t, 'a.safetensors', ...CHECKPOINTS.sd1()) }, /unusual shape, and no config; give `config`/],
    [{ model, config: model }, /`config` is for a denoiser's single file/],
    [{ model, denoiser: vae }, /holds a VAE/],
    [{ model, denoiser: 'missing.gguf' }, /No denoiser "missing.gguf"/],
    [{ model, textEncoder: holding('layer.weight') }, /no text encoder that can be read.*layer.weight/],
    [
      { model, vae: saveTensors(t, 'a.safetensors', [['decoder.conv_in.weight', blank(1, 16)]]) },
      /16 channels, but the model makes 4/,
    ],
  ] as const) {
    await t.throwsAsync(draw({ ...RUN, ...options }), refusal(message));
  }
});
