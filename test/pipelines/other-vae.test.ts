import { cpSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import test, { type ExecutionContext } from 'ava';
import { readJson } from '../../formats/text.js';
import { writeSafetensors } from '../../formats/weights/safetensors.js';
import { exportOnnx, generate, quantize } from '../../index.js';
import { loadVae } from '../../models/vae/load.js';
import { Job } from '../../pipelines/job.js';
import { locateVae } from '../../pipelines/loading/other-vae.js';
import { startHubServer } from '../formats/hub-server.js';
import { refusal, tempFolder } from '../formats/support.js';
import { assertMatches, folderOf, modelOf, recorded } from '../models/support.js';
import { copyFolder, draw, tinyPipeline } from './support.js';

const SD = { model: tinyPipeline('sd1'), prompt: 'a red fox', steps: 1, cfgScale: 1, width: 32, height: 32 };
const TINY = 'vae-tiny-pool';

/** One half as its authors save it: without a prefix, and the decoder's modules numbered from 1. */
function authorsFile(folder: string, half: 'encoder' | 'decoder', name = `tae_${half}.safetensors`): string {
  const entries = [...modelOf(TINY).weights].flatMap(([key, tensor]) => {
    const [kind, , place, ...rest] = key.split('.');
    return kind === half ? [[[Number(place) + Number(half === 'decoder'), ...rest].join('.'), tensor] as const] : [];
  });
  writeSafetensors(join(folder, name), new Map(entries));
  return join(folder, name);
}

/** The same pipeline with the tiny autoencoder as its own. */
function tinyAsOwn(t: ExecutionContext): string {
  const model = copyFolder(t, SD.model);
  rmSync(join(model, 'vae'), { recursive: true });
  cpSync(folderOf(t, modelOf(TINY)), join(model, 'vae'), { recursive: true });
  return model;
}

test("the authors' files are known by their tensors", async (t) => {
  const open = async (path: string) =>
    loadVae((await locateVae(path, new Job({ threads: 1 })))?.replace(undefined) ?? '');
  const [folder, { latents, decoded, encoded }] = [tempFolder(t), recorded(TINY)];
  authorsFile(folder, 'encoder', 'b.safetensors');
  const alone = await open(authorsFile(folder, 'decoder', 'a.safetensors'));
  assertMatches(t, () => alone.decode(latents), decoded);
  t.throws(() => alone.encode(decoded), refusal(/only a decoder/));
  for (const path of [folder, join(folderOf(t, modelOf(TINY)), 'model.safetensors')]) {
    const both = await open(path);
    assertMatches(t, () => both.decode(latents), decoded);
    assertMatches(t, () => both.encode(decoded), encoded);
  }
});

test("a folder, a pipeline and a file all draw as the model's own VAE would", async (t) => {
  const model = tinyAsOwn(t);
  const expected = await draw({ ...SD, model });
  t.notDeepEqual(await draw(SD), expected);
  for (const vae of [model, join(model, 'vae'), authorsFile(tempFolder(t), 'decoder')])
    t.like(await generate({ ...SD, vae, threads: 1 }), { vae, images: expected });
  t.deepEqual(await draw({ ...SD, model, vae: SD.model }), await draw(SD));
});

test('a quantized or exported folder keeps it', async (t) => {
  const [vae, recipe] = [authorsFile(tempFolder(t), 'decoder'), 'rtn:w8a8'];
  const [quantized, exported] = [join(tempFolder(t), 'quantized'), join(tempFolder(t), 'exported')];
  await quantize({ model: SD.model, vae, recipe, output: quantized, threads: 1 });
  await exportOnnx({ model: SD.model, vae, output: exported, threads: 1 });
  const expected = await draw({ ...SD, vae, recipe });
  rmSync(vae);
  t.deepEqual(await draw({ ...SD, model: quantized }), expected);
  t.like(readJson(join(exported, 'model_index.json')), { vae: ['diffusers', 'AutoencoderTiny'] });
  assertMatches(t, () => loadVae(join(exported, 'vae')).decode(recorded(TINY).latents), recorded(TINY).decoded);
});

test('a run does not resume with another VAE', async (t) => {
  const run = { ...SD, state: join(tempFolder(t), 'state'), threads: 1 };
  await generate({ ...run, vae: folderOf(t, modelOf(TINY)) });
  t.like(await generate({ ...run, vae: folderOf(t, modelOf(TINY)) }), { resumed: 1 });
  await t.throwsAsync(generate(run), refusal(/model/));
});

test('what is no fitting decoder is refused by name', async (t) => {
  const several = tempFolder(t);
  for (const name of ['a', 'b']) authorsFile(several, 'decoder', `${name}.safetensors`);
  for (const [vae, message] of [
    ['missing.pth', /No VAE "missing.pth"/],
    [tempFolder(t), /not a VAE/],
    [join(folderOf(t, modelOf('umt5')), 'model.safetensors'), /holds a T5 text encoder/],
    [join(SD.model, 'unet'), /"_class_name" is "UNet2DConditionModel"/],
    [authorsFile(tempFolder(t), 'encoder'), /give its decoder/],
    [several, /several decoders.*a\.safetensors, b\.safetensors/],
    [folderOf(t, modelOf('vae-tiny-options')), /latents of 5 channels, but .* makes 4/],
  ] as const)
    await t.throwsAsync(draw({ ...SD, vae }), refusal(message));
});

test.serial('it comes from the Hub, without the rest of its repository', async (t) => {
  const folder = folderOf(t, modelOf(TINY));
  const [config, weights] = ['config.json', 'model.safetensors'].map((name) => readFileSync(join(folder, name)));
  const other = Buffer.alloc(1000);
  const repositories = {
    'owner/vae': { files: { 'config.json': config, 'diffusion_pytorch_model.safetensors': weights } },
    'owner/pipeline': {
      files: { 'vae/config.json': config, 'vae/model.safetensors': weights, 'unet/model.bin': other },
    },
    'owner/authors': { files: { 'tae.safetensors': readFileSync(authorsFile(folder, 'decoder')), 'tae.pth': other } },
  };
  const server = await startHubServer(repositories);
  t.teardown(server.close);
  t.teardown(() => {
    process.env.HF_HUB_OFFLINE = '1';
  });
  Object.assign(process.env, { HF_ENDPOINT: server.endpoint, HF_HUB_OFFLINE: '0' });
  const expected = await draw({ ...SD, vae: folder });
  for (const vae of Object.keys(repositories)) t.deepEqual(await draw({ ...SD, vae }), expected, vae);
  t.notRegex(JSON.stringify(server.requests), /model\.bin|tae\.pth/);
});
