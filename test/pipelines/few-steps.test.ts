// SDXL, PixArt, their distilled forms and their samplers, against the pictures of test/reference/few_steps.py.
import { cpSync, existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test, { type ExecutionContext } from 'ava';
import { readJson } from '../../formats/files.js';
import { readSafetensors, writeSafetensors } from '../../formats/weights/safetensors.js';
import { compare, exportOnnx, generate, inspect, loadPipeline, quantize } from '../../index.js';
import { loadNetwork } from '../../models/load.js';
import { pixart } from '../../models/pixart/family.js';
import { packagePath } from '../../paths.js';
import { concat } from '../../tensor/layout.js';
import { refusal, tempFolder } from '../formats/support.js';
import { assertMatches, folderOf, modelOf, recorded, seededWeight } from '../models/support.js';
import { assertPsnr, assertWithinOneLevel, draw, readImages, tinyPipeline } from './support.js';

const VARIANTS = packagePath('test', 'fixtures', 'variants');
const FILES = { index: 'model_index.json', scheduler: 'scheduler/scheduler_config.json' };
const SMALL = { prompt: 'a red fox', width: 32, height: 32, steps: 2, threads: 1 };

const cases = readJson(join(VARIANTS, 'cases.json'));
const caseNamed = (wanted) => cases.find(({ name }) => name === wanted);

/** A copy of a tiny pipeline under the case's name. A changed denoiser has seeded weights, of the `shapes` that differ. */
function modelFor(t: ExecutionContext, { source, name = source, changes, shapes }): string {
  const model = join(tempFolder(t), name);
  cpSync(tinyPipeline(source), model, { recursive: true });
  for (const [part, keys] of Object.entries(changes ?? {})) {
    const path = join(model, FILES[part] ?? `${part}/config.json`);
    writeFileSync(path, JSON.stringify({ ...readJson(path), ...keys }));
    const weights = join(model, part, 'diffusion_pytorch_model.safetensors');
    if (!shapes || !existsSync(weights)) continue;
    const own = Object.fromEntries([...readSafetensors(weights).tensors].map(([key, { shape }]) => [key, shape]));
    const kept = Object.entries({ ...own, ...shapes }).filter(([, shape]) => shape);
    writeSafetensors(weights, new Map(kept.map(([key, shape]) => [key, seededWeight(key, shape)])));
  }
  return model;
}

for (const each of cases) {
  test.serial(`${each.name} gives diffusers' picture`, async (t) => {
    const found = await draw({ ...each.options, model: modelFor(t, each) });
    assertWithinOneLevel(t, found, await readImages(join(VARIANTS, `${each.name}.png`)));
  });
}

test.serial("PixArt-α at 1024 pixels is told the picture's size, under the class's earlier name too", (t) => {
  const model = modelOf('pixart-sized');
  model.weights.set('caption_projection.y_embedding', seededWeight('unused', [120, 16]));
  const { network } = loadNetwork(folderOf(t, model));
  const { sample, timesteps, context, mask, output } = recorded('pixart-sized');
  const size = Object.entries(pixart.conditionOnSettings({ cfgScale: 1, height: 48, width: 80 }, network));
  const conditioning = {
    context,
    mask,
    ...Object.fromEntries(size.map(([name, row]) => [name, concat([row, row], 0)])),
  };
  assertMatches(t, () => network.forward({ sample, timesteps, conditioning }), output);
});

for (const name of ['sdxl_lightning_1step_unet_x0', 'consistency-xl', 'sdxs', 'alpha-long-prompt']) {
  test.serial(`${name} keeps its defaults and its picture through w4a8, a save and a load`, async (t) => {
    const [model, output] = [modelFor(t, caseNamed(name)), join(tempFolder(t), 'copy')];
    const options = { ...caseNamed(name).options, threads: 1 };
    const recipe = {
      ...readJson(packagePath('assets', 'recipes', 'w4a8.json')),
      name: 'quick',
      calibration: { trajectories: 2 },
    };
    const { steps, cfgScale, width, height } = options;
    await quantize({ model, output, recipe, steps, cfgScale, width, height, threads: 1 });
    const [float, saved] = [await generate({ ...options, model }), await generate({ ...options, model: output })];
    t.like(saved, { steps: float.steps, cfgScale: float.cfgScale, sampler: float.sampler, spacing: float.spacing });
    t.deepEqual(saved.images, await draw({ ...options, model, recipe }));
    t.notDeepEqual(saved.images, float.images);
    assertPsnr(t, saved.images, float.images, 20);
    t.is((await inspect({ model: output })).recipe, 'quick');
  });
}

test.serial('SDXL with a guidance embedding is exported to ONNX, and PixArt is refused by name', async (t) => {
  const [model, output] = [modelFor(t, caseNamed('consistency-xl')), join(tempFolder(t), 'onnx')];
  await exportOnnx({ model, output, threads: 1 });
  const options = { prompt: 'a red fox', cfgScale: 6, steps: 2, count: 2 };
  assertWithinOneLevel(t, await draw({ ...options, model: output }), await draw({ ...options, model }));
  await t.throwsAsync(
    exportOnnx({ model: tinyPipeline('pixart'), output: `${output}2` }),
    refusal(/PixArt cannot be exported/),
  );
});

for (const [family, more] of [
  ['sdxl', {}],
  ['pixart', { lazyRatio: 0.5 }],
]) {
  test.serial(`${family} trains, and is compared`, async (t) => {
    const recipe = {
      name: 'trained',
      weightBits: 4,
      activationBits: 8,
      passes: [{ method: 'rtn' }, { method: 'qat' }],
      calibration: { trajectories: 2 },
      training: { batch: 1 },
    };
    const { results } = await compare({
      ...SMALL,
      ...more,
      model: tinyPipeline(family),
      recipes: [recipe],
      iterations: 2,
      count: 2,
    });
    t.true(results[1].psnr > 15 && results[1].psnr < 60, `${results[1].psnr} dB`);
  });
}

test.serial('a loaded pipeline reads a prompt anew for each clip skip, and records it', async (t) => {
  const pipeline = await loadPipeline({ ...SMALL, model: tinyPipeline('sdxl') });
  t.teardown(() => pipeline.dispose());
  const [usual, second, last] = [
    await pipeline.generate({}),
    await pipeline.generate({ clipSkip: -2 }),
    await pipeline.generate({ clipSkip: 1, schedule: 'beta' }),
  ];
  t.like(second, { images: usual.images, clipSkip: 2 });
  t.like(last, {
    images: await draw({ ...SMALL, model: tinyPipeline('sdxl'), clipSkip: 1, schedule: 'beta' }),
    schedule: 'beta',
  });
});

test.serial('what these models cannot do is refused by name', async (t) => {
  const rows = [
    [{ source: 'sdxl' }, { clipSkip: 4 }, /clipSkip.* 1 to 3/],
    [{ source: 'pixart' }, { clipSkip: 2 }, /no context from CLIP/],
    [{ source: 'pixart' }, { width: 40 }, /multiple of 16/],
    [caseNamed('consistency'), { negativePrompt: 'dark' }, /guidance embedding.*no negative prompt/],
    [{ source: 'sdxl', changes: { index: { requires_aesthetics_score: true } } }, {}, /refiner/],
    [{ source: 'sdxl', changes: { vae: { latents_mean: [0], latents_std: [1] } } }, {}, /latents_mean/],
  ];
  for (const [each, options, message] of rows)
    await t.throwsAsync(draw({ ...SMALL, ...options, model: modelFor(t, each) }), refusal(message));
  const swapped = modelFor(t, { source: 'sdxl' });
  cpSync(join(swapped, 'text_encoder'), join(swapped, 'text_encoder_2'), { recursive: true });
  await t.throwsAsync(draw({ ...SMALL, model: swapped }), refusal(/widths 8 and 8, but their denoiser takes 24/));
  rmSync(join(swapped, 'tokenizer_2'), { recursive: true });
  await t.throwsAsync(draw({ ...SMALL, model: swapped }), refusal(/needs .*tokenizer_2/));
  const damaged = modelFor(t, { source: 'pixart' });
  const pieces = join(damaged, 'tokenizer', 'spiece.model');
  for (const length of [101, 0]) {
    writeFileSync(pieces, readFileSync(pieces).subarray(0, length));
    await t.throwsAsync(draw({ ...SMALL, model: damaged }), refusal(/spiece\.model/));
  }
});
