// What a model gets when the user says nothing, and what quantizing keeps of what they do say.
import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { readJson } from '../../formats/files.js';
import { compare, exportOnnx, generate, inspect, quantize } from '../../index.js';
import { packagePath } from '../../paths.js';
import { planCalibration } from '../../pipelines/calibration/calibrate.js';
import { trajectorySource } from '../../pipelines/calibration/trajectories.js';
import { Job } from '../../pipelines/job.js';
import { openModel } from '../../pipelines/loading/model.js';
import { locateModel } from '../../pipelines/loading/model-files.js';
import { calibrationSteps } from '../../quant/recipes/schema.js';
import { refusal, tempFolder } from '../formats/support.js';
import { assertPsnr, bundled, copyFolder, draw, readImages, tinyPipeline } from './support.js';

const FOX = { prompt: 'a red fox', threads: 1 };
const GPTQ = { weightBits: 8, activationBits: 8, passes: [{ method: 'gptq' }], calibration: { trajectories: 1 } };
const FEW_LAYERS = { ...GPTQ, include: ['role:first', 'role:last'] };

function editJson(path, changes) {
  writeFileSync(path, JSON.stringify({ ...readJson(path), ...changes }));
}

/** What the denoiser is given while a job with these options calibrates. */
async function calibrationCalls(options, recipe = GPTQ) {
  const job = new Job({ threads: 1 });
  const model = openModel(await locateModel(options, job), job);
  const planned = planCalibration(model, recipe, options, job);
  const request = { first: 0, total: 1, seeds: [1], steps: calibrationSteps(planned.recipe) };
  const calls = [];
  for await (const call of trajectorySource(model, planned.recipe, planned.prompts, job)(request)) calls.push(call);
  return calls;
}

test.serial('a guidance of 0 keeps its meaning, and warns with a prompt', async (t) => {
  const options = { ...FOX, model: tinyPipeline('sd-turbo'), steps: 1 };
  const dropped = await generate({ ...options, cfgScale: 0 });
  t.regex(dropped.warnings.join(), /drops the prompt.*`cfgScale` 1/);
  assertPsnr(t, dropped.images, await draw({ ...options, prompt: '', cfgScale: 1 }), 60);
  t.deepEqual((await generate({ ...options, cfgScale: 1 })).warnings, []);
  t.deepEqual((await generate({ threads: 1, steps: 1, cfgScale: 0 })).warnings, []);
});

test.serial('SD-Turbo is known by its name, and its copies keep its defaults', async (t) => {
  const [model, folder] = [tinyPipeline('sd-turbo'), tempFolder(t)];
  const turbo = { steps: 1, cfgScale: 1 };
  t.like(await generate({ ...FOX, model }), turbo);
  await quantize({ model, recipe: 'rtn:w8a8', output: join(folder, 'quantized'), threads: 1 });
  await exportOnnx({ model, output: join(folder, 'exported'), threads: 1 });
  for (const name of ['quantized', 'exported']) t.like(await generate({ ...FOX, model: join(folder, name) }), turbo);

  // Neither a folder above it nor a longer word counts, but the id that diffusers saved it from does.
  const other = join(folder, 'sd-turbo', 'sd-turbocharger');
  cpSync(model, other, { recursive: true });
  t.like(await generate({ ...FOX, model: other, steps: 1 }), { cfgScale: 7.5 });
  editJson(join(other, 'model_index.json'), { _name_or_path: 'stabilityai/sd-turbo' });
  t.like(await generate({ ...FOX, model: other }), turbo);
});

test.serial('calibration takes the steps, the guidance and the size of the run', async (t) => {
  const shapesOf = async (options) => (await calibrationCalls(options)).map(({ sample }) => sample.shape);
  const [turbo] = await calibrationCalls({ model: tinyPipeline('sd-turbo') });
  t.deepEqual([turbo.sample.shape, [...turbo.timesteps.data]], [[1, 4, 8, 8], [999]]);
  const model = tinyPipeline('sd2');
  const asked = { model, steps: 2, sampler: 'euler', cfgScale: 1, width: 16, height: 24 };
  t.deepEqual(await shapesOf(asked), Array(2).fill([1, 4, 3, 2]));
  // More steps than calibration's own would only cost time, and other spacing would put a few on the wrong timesteps.
  const small = { model: tinyPipeline('dit'), cfgScale: 3 };
  t.deepEqual(await shapesOf({ ...small, steps: 500 }), Array(20).fill([2, 4, 8, 8]));
  t.is((await shapesOf({ ...small, steps: 1, spacing: 'trailing' })).length, 20);
  const [{ conditioning }] = await calibrationCalls({ ...small, steps: 1 });
  t.true(conditioning.labels.data[0] < 1000 && conditioning.labels.data[1] === 1000);
});

test.serial('quantize saves them as the defaults, and compare still sets like beside like', async (t) => {
  const [model, output] = [tinyPipeline('sd1'), join(tempFolder(t), 'quantized')];
  const asked = { steps: 2, cfgScale: 2, width: 16, height: 24 };
  await quantize({ model, recipe: FEW_LAYERS, output, threads: 1, ...asked });
  t.like((await inspect({ model: output })).sampling, asked);
  const saved = await generate({ ...FOX, model: output });
  t.like(saved, asked);
  t.deepEqual(saved.images, await draw({ ...FOX, model, recipe: FEW_LAYERS, ...asked }));
  t.like(await generate({ ...FOX, model: output, cfgScale: 1, width: 8 }), { ...asked, cfgScale: 1, width: 8 });
  const { results, width } = await compare({ ...FOX, model, quantized: [output], count: 1, steps: 2 });
  t.true(width === 64 && results[1].psnr > 25);
  const refused = quantize({ model, recipe: 'rtn:w8a8', output: `${output}2`, width: 17 });
  await t.throwsAsync(refused, refusal(/multiple of 8/));
});

test.serial('a recipe file’s guidance holds for the run that it quantizes', async (t) => {
  const recipe = { ...FEW_LAYERS, sampling: { cfgScale: 3, width: 16, height: 16 } };
  t.like(await generate({ ...FOX, model: tinyPipeline('sd-turbo'), recipe }), { cfgScale: 3, width: 16, steps: 1 });
});

test.serial(
  'DDIMPipeline runs DDIM, and an index that names another scheduler than its file gets a warning',
  async (t) => {
    const [ddpm, turbo] = ['ddpm', 'sd-turbo'].map((name) => copyFolder(t, tinyPipeline(name)));
    editJson(join(ddpm, 'model_index.json'), { _class_name: 'DDIMPipeline' });
    t.like(await generate({ model: ddpm, steps: 2, threads: 1 }), { sampler: 'ddim', warnings: [] });
    editJson(join(turbo, 'model_index.json'), { scheduler: ['diffusers', 'EulerAncestralDiscreteScheduler'] });
    t.regex((await generate({ ...FOX, model: turbo })).warnings.join(), /diffusers would take EulerAncestral/);
  },
);

/** The mean level of the pixels in the four corners, which are black in Fashion-MNIST. */
function cornerLevel({ pixels, count, width, height }) {
  const corners = [0, width - 1, width * (height - 1), width * height - 1];
  const levels = Array.from({ length: count }, (_, image) => corners.map((at) => pixels[image * width * height + at]));
  return levels.flat().reduce((sum, level) => sum + level) / (4 * count);
}

test.serial(
  'a DDPM with the large variance gets a clean default, and a warning for steps that leave speckle',
  async (t) => {
    const model = copyFolder(t, bundled('fashion-unet'));
    editJson(join(model, 'scheduler', 'scheduler_config.json'), {
      _class_name: 'DDPMScheduler',
      variance_type: 'fixed_large',
    });
    const options = { model, count: 8, threads: 1 };
    const [usual, asked] = [await generate(options), await generate({ ...options, steps: 20 })];
    t.like(usual, { sampler: 'ddim', steps: 20, warnings: [] });
    t.like(asked, { sampler: 'ddpm' });
    t.regex(asked.warnings.join(), /speckle; give `sampler` ddim/);
    t.true(
      cornerLevel(usual.images) < cornerLevel(asked.images) / 2,
      `${[usual, asked].map((r) => cornerLevel(r.images))}`,
    );

    const tiny = copyFolder(t, tinyPipeline('ddpm'));
    editJson(join(tiny, 'scheduler_config.json'), { num_train_timesteps: 60 });
    t.like(await generate({ model: tiny, sampler: 'ddpm', threads: 1 }), { steps: 60, warnings: [] });
  },
);

test.serial('the original DiT’s convention gives its picture, and a quantized or exported copy keeps it', async (t) => {
  const [model, folder] = [tinyPipeline('dit'), tempFolder(t)];
  const [sampling, original] = [
    { class: 207, steps: 5, seed: 10 },
    { model, convention: 'original', threads: 1 },
  ];
  const expected = await readImages(packagePath('test', 'fixtures', 'dit-original.png'));
  assertPsnr(t, await draw({ ...original, ...sampling }), expected, 60);
  await exportOnnx({ ...original, output: join(folder, 'exported') });
  assertPsnr(t, await draw({ model: join(folder, 'exported'), ...sampling }), expected, 50);
  await quantize({ ...original, recipe: 'rtn:w8a8', output: join(folder, 'quantized') });
  const saved = await draw({ model: join(folder, 'quantized'), ...sampling });
  t.deepEqual(saved, await draw({ ...original, recipe: 'rtn:w8a8', ...sampling }));
  t.notDeepEqual(saved, await draw({ model, recipe: 'rtn:w8a8', ...sampling }));
  await t.throwsAsync(draw({ model: 'fashion-unet', convention: 'original' }), refusal(/only for a DiT/));
  await t.throwsAsync(draw({ model, convention: 'paper' }), refusal(/Unknown convention "paper"/));
});

test.serial('a seed may have 64 bits, of which PyTorch uses the low 32', async (t) => {
  const [options, output] = [{ steps: 1, count: 2, threads: 1 }, join(tempFolder(t), 'out.png')];
  const long = 7123456789012345678n;
  const low = Number(long % 2n ** 32n);
  const result = await generate({ ...options, seed: long });
  t.like(result, { seed: low, longSeed: String(long), images: await draw({ ...options, seed: low }) });
  t.deepEqual(await draw({ ...options, seed: String(2n ** 64n - 1n) }), await draw({ ...options, seed: 2 ** 32 - 1 }));
  t.false('longSeed' in (await generate({ ...options, seed: 2 ** 40 })));
  await generate({ ...options, count: 1, seed: String(long), output });
  t.true(readFileSync(output, 'latin1').includes(`"longSeed":"${long}"`));
  await t.throwsAsync(draw({ seed: String(2n ** 64n) }), refusal(/not 18446744073709551616$/));
  await t.throwsAsync(draw({ seed: Number(long) }), refusal(/as a bigint or a string/));
  await t.throwsAsync(draw({ seed: -2 }), refusal(/or -1 for a random one, not -2/));
});

test.serial('a seed of −1 is drawn once, and reported', async (t) => {
  const options = { steps: 1, threads: 1 };
  const [first, second] = [await generate({ ...options, seed: -1 }), await generate({ ...options, seed: -1 })];
  t.not(first.seed, second.seed);
  t.deepEqual(first.images, await draw({ ...options, seed: first.seed }));
  await t.throwsAsync(draw({ seed: -1, shard: '1/2' }), refusal(/same seed each time/));
});

test('each caption of a long file gets the picture that it gets alone', async (t) => {
  const [model, folder] = [tinyPipeline('sd1'), tempFolder(t)];
  const lines = Array.from({ length: 70 }, (_, at) => `${'a '.repeat(at)}fox`);
  const annotations = lines.flatMap((caption, id) =>
    [caption, 'other'].map((text) => ({ image_id: id, caption: text })),
  );
  const [text, coco] = [join(folder, 'captions.txt'), join(folder, 'captions.json')];
  writeFileSync(text, `${lines.join('\r\n')}\r\n\r\n`);
  writeFileSync(coco, JSON.stringify({ annotations }));
  const run = { model, steps: 1, width: 16, height: 16, threads: 1 };
  const { images } = await generate({ ...run, captions: text, batch: 5 });
  const alone = await generate({ ...run, prompt: lines[69], seed: 69 });
  t.is(images.count, 70);
  t.deepEqual(images.pixels.subarray(69 * alone.images.pixels.length), alone.images.pixels);
  t.deepEqual((await generate({ ...run, captions: coco, batch: 70 })).images, images);
  await t.throwsAsync(generate({ ...run, captions: text, prompt: 'a' }), refusal(/not both/));
});
