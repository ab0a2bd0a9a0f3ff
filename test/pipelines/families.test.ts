import { readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { readJson } from '../../formats/files.js';
import { imageAt } from '../../formats/images/batch.js';
import { type GenerateOptions, generate, quantize } from '../../index.js';
import { commitOf, type HubRepository, startHubServer } from '../formats/hub-server.js';
import { refusal, tempFile, tempFolder } from '../formats/support.js';
import { assertPsnr, assertWithinOneLevel, copyFolder, draw, QUICK_GPTQ, readImages, tinyPipeline } from './support.js';

const FAMILIES = ['ddpm', 'dit', 'sd1', 'sd2', 'sd-turbo', 'sdxl', 'pixart'];

interface Case extends GenerateOptions {
  readonly name: string;
  readonly guidance: number;
  readonly images: string[];
}

/** What diffusers' own pipeline drew, and the options that should draw the same. */
function casesOf(family: string): { name: string; options: GenerateOptions; images: string[] }[] {
  const model = tinyPipeline(family);
  return (readJson(join(model, 'cases.json')) as Case[]).map(({ name, guidance, images, ...options }) => ({
    name,
    options: { ...options, model, cfgScale: guidance },
    images: images.map((image) => join(model, image)),
  }));
}

function repositoryOf(folder: string): HubRepository {
  const names = readdirSync(folder, { recursive: true, encoding: 'utf8' });
  const files = names.filter((name) => statSync(join(folder, name)).isFile());
  return {
    files: Object.fromEntries(files.map((name) => [name.replaceAll('\\', '/'), readFileSync(join(folder, name))])),
  };
}

function editJson(path: string, changes: object): void {
  writeFileSync(path, JSON.stringify({ ...(readJson(path) as object), ...changes }));
}

for (const family of FAMILIES) {
  for (const { name, options, images } of casesOf(family)) {
    test.serial(`${family} gives diffusers' images: ${name}`, async (t) => {
      const [found, expected] = [await draw(options), await readImages(...images)];
      assertWithinOneLevel(t, found, expected);
    });
  }

  test.serial(`${family} comes from the Hub, and quantizes to a folder that needs nothing else`, async (t) => {
    const repository = repositoryOf(tinyPipeline(family));
    const model = `tiny/${family}`;
    const hub = await startHubServer({ [model]: repository });
    const cache = tempFolder(t);
    Object.assign(process.env, { HF_ENDPOINT: hub.endpoint, HF_HUB_OFFLINE: '0', HF_HUB_CACHE: cache });
    t.teardown(() => {
      process.env.HF_HUB_OFFLINE = '1';
      return hub.close();
    });
    const options = { ...casesOf(family)[0].options, steps: 2 };
    const float = await draw(options);
    t.deepEqual(await draw({ ...options, model, batch: 1 }), float);
    await t.throwsAsync(draw({ ...options, model, revision: 'v9' }), refusal(/v9/));

    const recipe = { ...QUICK_GPTQ, weightBits: 8, calibration: { trajectories: 2, steps: 2 } };
    const unsaved = await draw({ ...options, model, recipe });
    const output = join(tempFolder(t), 'quantized');
    await quantize({
      model,
      revision: commitOf(repository),
      recipe,
      output,
      cfgScale: options.cfgScale,
      steps: 2,
      threads: 1,
    });
    rmSync(cache, { recursive: true });
    const saved = await draw({ ...options, model: output, batch: 1, threads: 2 });
    t.deepEqual(saved, unsaved);
    t.notDeepEqual(saved, float);
    assertPsnr(t, saved, float, 25);
  });
}

test.serial("guidance and size default to those of diffusers' pipelines, and classes have synonyms", async (t) => {
  const dit = { model: tinyPipeline('dit'), steps: 1, threads: 1 };
  const named = await generate({ ...dit, class: 'carassius auratus' });
  t.like(named, { cfgScale: 4, images: await draw({ ...dit, class: 1 }) });
  await t.throwsAsync(draw({ ...dit, class: 'retriever' }), refusal(/such as golden retriever, Labrador retriever$/));
  t.like(await generate({ model: tinyPipeline('sd1'), prompt: '', steps: 1 }), {
    cfgScale: 7.5,
    width: 64,
    height: 64,
  });
});

test.serial(
  "an early Stable Diffusion scheduler config is corrected, as diffusers' pipeline corrects it",
  async (t) => {
    const [{ options }] = casesOf('sd2');
    const model = copyFolder(t, tinyPipeline('sd2'));
    editJson(join(model, 'scheduler', 'scheduler_config.json'), { steps_offset: 0, clip_sample: true });
    t.deepEqual(await draw({ ...options, model }), await draw(options));
  },
);

test.serial('prompts take turns, and one that is too long gets a warning', async (t) => {
  const options = { model: tinyPipeline('sd1'), steps: 1, threads: 1 };
  const { images, warnings } = await generate({ ...options, count: 2, prompt: ['fox '.repeat(90), 'snow'] });
  t.deepEqual(images && imageAt(images, 1), await draw({ ...options, seed: 1, prompt: 'snow' }));
  t.regex(warnings.join(), /too long; only its first 77 tokens/);
});

test.serial("calibration uses the user's prompts, however the file was saved", async (t) => {
  const recipe = { ...QUICK_GPTQ, calibration: { trajectories: 2, steps: 1 } };
  const options = { model: tinyPipeline('sd1'), recipe, prompt: 'a fox', steps: 1 };
  const own = await draw({ ...options, prompts: tempFile(t, 'a.txt', 'a café\nsnow') });
  t.notDeepEqual(own, await draw(options));
  const windows = tempFile(t, 'b.txt', Buffer.from('\ufeffa café\r\n\r\nsnow\r\n', 'utf16le'));
  t.deepEqual(await draw({ ...options, prompts: windows }), own);
  await t.throwsAsync(draw({ ...options, prompts: tempFile(t, 'c.txt', '\n') }), refusal(/holds no prompts/));
});

test.serial('a text model refuses what it cannot do', async (t) => {
  const options = { model: copyFolder(t, tinyPipeline('sd1')), prompt: 'a fox' };
  await t.throwsAsync(draw({ model: options.model }), refusal(/give a prompt with `prompt`/));
  await t.throwsAsync(draw({ ...options, width: 65 }), refusal(/width must be a multiple of \d, not 65/));
  await t.throwsAsync(draw({ ...options, cfgScale: 1, negativePrompt: 'dark' }), refusal(/needs guidance/));
  rmSync(join(options.model, 'vae'), { recursive: true });
  await t.throwsAsync(draw(options), refusal(/needs vae\//));
  editJson(join(options.model, 'model_index.json'), {
    text_encoder_3: ['transformers', 'CLIPTextModelWithProjection'],
  });
  await t.throwsAsync(draw(options), refusal(/"text_encoder_3" is not supported/));
});
