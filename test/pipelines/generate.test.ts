import { mkdirSync, readdirSync, readFileSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { imageAt } from '../../formats/images/batch.js';
import { readPngSettings } from '../../formats/images/png-settings.js';
import { readSafetensors, writeSafetensors } from '../../formats/weights/safetensors.js';
import { storedFloats, toFloat32 } from '../../formats/weights/stored-tensor.js';
import { type GenerateOptions, generate, type Progress } from '../../index.js';
import { refusal, tempFolder } from '../formats/support.js';
import { bundled, copyFolder, draw, readImages } from './support.js';

const WEIGHTS = join('transformer', 'diffusion_pytorch_model.safetensors');

test.serial('image i has seed + i and class i mod classes, at any batch size and thread count', async (t) => {
  const options = { count: 13, seed: 5, steps: 3, sampler: 'ddpm', cfgScale: 2 };
  const images = await draw(options);
  t.deepEqual(await draw({ ...options, batch: 3, threads: 3 }), images);
  t.deepEqual((await draw({ ...options, count: 1, seed: 17, class: 'Pullover' })).pixels, imageAt(images, 12).pixels);
});

test.serial('an .npz and a folder hold the returned images, and a PNG records how to make it again', async (t) => {
  const folder = tempFolder(t);
  const options = { count: 3, steps: 2, batch: 2, sampler: 'euler', karras: true, threads: 1 };
  const { pixels } = await draw(options);
  for (const name of ['images.npz', 'images']) {
    await generate({ ...options, output: join(folder, name) });
    t.deepEqual((await readImages(join(folder, name))).pixels, pixels);
  }
  const last = join(folder, 'images', '000002.png');
  const { recipe, ...settings } = readPngSettings(last) ?? {};
  t.is(recipe, 'float');
  t.deepEqual((await draw(settings)).pixels, (await readImages(last)).pixels);
});

test.serial("a model opens by its folder or its denoiser's, with or without model_index.json", async (t) => {
  const model = copyFolder(t, bundled('fashion-unet'));
  const expected = await draw({ model: 'fashion-unet', steps: 2 });
  t.deepEqual(await draw({ model: join(model, 'unet'), steps: 2 }), expected);
  rmSync(join(model, 'model_index.json'));
  t.deepEqual(await draw({ model, steps: 2 }), expected);
  rmSync(join(model, 'scheduler'), { recursive: true });
  await t.throwsAsync(draw({ model }), refusal(/no scheduler\/scheduler_config.json/));
});

const MISTAKES: [GenerateOptions, RegExp][] = [
  [{ class: 10 }, /class must be a whole number from 0 to 9, not 10/],
  [{ class: '-1' }, /from 0 to 9, not -1/],
  [{ class: 'boot' }, /Unknown class "boot".*such as ankle boot$/],
  [{ model: 'fashion-unet', class: 0 }, /has no classes/],
  [{ model: 'fashion-unet', cfgScale: 2 }, /no null class or prompt to guide with/],
  [{ prompt: 'a coat' }, /takes no prompt; choose a class/],
  [{ width: 32 }, /only at a width of 28/],
  [{ count: 0 }, /number of images must be/],
  [{ batch: 1.5 }, /batch size must be/],
  [{ seed: -2 }, /seed must be/],
  [{ threads: 0 }, /thread count/],
  [{ steps: 1001 }, /steps must be/],
  [{ sampler: 'leapfrog' }, /Unknown sampler "leapfrog"/],
  [{ recipe: 'w4' }, /unknown recipe "w4"/],
  [{ prompts: 'list.txt' }, /needs `recipe`/],
  [{ recipe: 'w4a8', prompts: 'list.txt' }, /takes no text/],
  [{ model: 'fashion' }, /No model "fashion".*fashion-dit/],
  [{ model: 'assets/fashion-dti' }, /No model "assets\/fashion-dti"/],
  [{ model: 'nowhere/model.onnx' }, /No model/],
  [{ model: 'nobody/nothing' }, /unset HF_HUB_OFFLINE/],
  [{ model: 'assets/recipes' }, /not a model: .* found .*fast.json/],
  [{ provider: 'cpu' }, /needs `backend` onnx/],
  [{ revision: 'main' }, /applies only to a Hub id/],
];

for (const [options, message] of MISTAKES) {
  test.serial(`${JSON.stringify(options)} is refused before any work`, async (t) => {
    const folder = tempFolder(t);
    const onProgress = ({ task }: Progress): void => void t.fail(`it began ${task}`);
    await t.throwsAsync(generate({ ...options, output: join(folder, 'out.png'), onProgress }), refusal(message));
    t.deepEqual(readdirSync(folder), []);
  });
}

test.serial("an output folder that holds someone's files is left alone", async (t) => {
  const output = tempFolder(t);
  writeFileSync(join(output, '000000.png'), 'mine');
  await t.throwsAsync(generate({ output }), refusal(/already holds files/));
  t.is(readFileSync(join(output, '000000.png'), 'utf8'), 'mine');
});

test.serial('truncated weights are named', async (t) => {
  const model = copyFolder(t, bundled('fashion-dit'));
  truncateSync(join(model, WEIGHTS), 3_000_000);
  await t.throwsAsync(draw({ model }), refusal(/^[^\n]*diffusion_pytorch_model.safetensors: [^\n]*$/));
});

test.serial('a NaN stops the run, names the step and the layer, and leaves no picture', async (t) => {
  const model = copyFolder(t, bundled('fashion-dit'));
  const tensors = new Map(readSafetensors(join(bundled('fashion-dit'), WEIGHTS)).tensors);
  for (const [key, tensor] of tensors) {
    if (key !== 'transformer_blocks.2.ff.net.2.bias') continue;
    tensors.set(key, storedFloats(toFloat32(tensor).fill(Number.NaN, 0, 1), tensor.shape));
  }
  writeSafetensors(join(model, WEIGHTS), tensors);
  const folder = tempFolder(t);
  for (const recipe of [undefined, 'rtn:w4a8']) {
    const message = /^Step 1 of 20 failed: .* in layer transformer_blocks\.2\.ff\.net\.2;/;
    await t.throwsAsync(generate({ model, recipe, output: join(folder, 'out.png') }), refusal(message));
  }
  t.deepEqual(readdirSync(folder), []);
});

test.serial('an abort rejects with its reason and leaves nothing behind', async (t) => {
  const folder = join(tempFolder(t), 'outputs');
  mkdirSync(folder);
  for (const name of ['grid.png', 'images.npz', 'images']) {
    const controller = new AbortController();
    const reason = new Error('enough');
    const onProgress = ({ task, fraction }: Progress): void => {
      if (task === 'Sampling float' && fraction > 0.5) controller.abort(reason);
    };
    const options = { count: 8, batch: 2, steps: 2, signal: controller.signal, onProgress };
    await t.throwsAsync(generate({ ...options, output: join(folder, name) }), { is: reason });
    t.deepEqual(readdirSync(folder), []);
  }
});

test.serial('each task reports progress that rises from 0 to 1', async (t) => {
  const tasks = new Map<string, number[]>();
  const onProgress = ({ task, fraction }: Progress): void =>
    void tasks.set(task, [...(tasks.get(task) ?? []), fraction]);
  await draw({ recipe: 'rtn:w8a8', count: 3, batch: 2, steps: 2, onProgress });
  t.deepEqual([...tasks.keys()], ['Quantizing rtn:w8a8', 'Loading weights', 'Sampling rtn:w8a8']);
  for (const fractions of tasks.values()) {
    t.deepEqual(
      fractions,
      fractions.toSorted((a, b) => a - b),
    );
    t.deepEqual([fractions[0], fractions.at(-1)], [0, 1]);
  }
});
