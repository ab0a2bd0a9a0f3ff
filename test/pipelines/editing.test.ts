import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { readSafetensors, writeSafetensors } from '../../formats/weights/safetensors.js';
import { exportOnnx, generate, loadPipeline, quantize } from '../../index.js';
import { packagePath } from '../../paths.js';
import { refusal, tempFolder } from '../formats/support.js';
import { seededWeight } from '../models/support.js';
import {
  assertPsnr,
  assertWithinOneLevel,
  copyFolder,
  draw,
  readImages,
  tinyPipeline,
  wholePipeline,
} from './support.js';

const fixture = (name: string): string => packagePath('test', 'fixtures', 'editing', name);
const CASES = JSON.parse(readFileSync(fixture('cases.json'), 'utf8'));
const BYTES = { weightBits: 8, activationBits: 8, passes: [{ method: 'rtn' }] };

function withNineChannels(t, model: string): string {
  const copy = copyFolder(t, model);
  const [config, weights] = ['config.json', 'diffusion_pytorch_model.safetensors'].map((name) =>
    join(copy, 'unet', name),
  );
  const { tensors } = readSafetensors(join(model, 'unet', 'diffusion_pytorch_model.safetensors'));
  const first = seededWeight('conv_in.weight', tensors.get('conv_in.weight').shape.with(1, 9));
  writeSafetensors(weights, tensors.set('conv_in.weight', first));
  writeFileSync(config, JSON.stringify({ ...JSON.parse(readFileSync(config, 'utf8')), in_channels: 9 }));
  return copy;
}

function optionsOf(t, name: string) {
  const { model, nine, options } = CASES.find((each) => each.name === name);
  const pictures = { image: fixture(options.image), mask: options.mask && fixture(options.mask) };
  return {
    ...options,
    ...pictures,
    model: nine ? withNineChannels(t, tinyPipeline(model)) : wholePipeline(t, model),
    threads: 1,
  };
}

const expected = (name: string) => readImages(fixture(`${name}.png`));

for (const { name } of CASES) {
  test.serial(`${name} gives diffusers' picture`, async (t) => {
    assertWithinOneLevel(t, await draw(optionsOf(t, name)), await expected(name));
  });
}

test.serial('a loaded pipeline takes pictures from memory, and an image does not depend on its batch', async (t) => {
  const { model, image, mask, ...sampling } = optionsOf(t, 'nine-partly');
  const pipeline = await loadPipeline({ model, threads: 1 });
  t.teardown(() => pipeline.dispose());
  const held = { image: await readImages(image), mask: readFileSync(mask) };
  const { images, strength } = await pipeline.generate({
    ...sampling,
    ...held,
    seed: sampling.seed - 1,
    count: 2,
    batch: 2,
  });
  const second = { ...images, count: 1, pixels: images.pixels.subarray(images.pixels.length / 2) };
  assertWithinOneLevel(t, second, await expected('nine-partly'));
  t.is(strength, 0.7);
});

test.serial('an inpainting UNet is calibrated, and its quantized VAE still encodes', async (t) => {
  const [options, output] = [optionsOf(t, 'nine'), join(tempFolder(t), 'model')];
  const calibrated = { passes: [{ method: 'gptq' }], calibration: { trajectories: 1, steps: 2 } };
  await quantize({
    model: options.model,
    recipe: { name: 'bytes', ...BYTES, ...calibrated, decoder: BYTES },
    output,
    threads: 1,
  });
  assertPsnr(t, await draw({ ...options, model: output }), await expected('nine'), 28);
  await t.throwsAsync(exportOnnx({ model: output, output: `${output}-onnx` }), refusal(/inpainting UNet/));
});

test.serial("the pictures are part of a run's identity", async (t) => {
  const options = { ...optionsOf(t, 'ddim'), steps: 2, state: join(tempFolder(t), 'state') };
  await generate(options);
  t.is((await generate({ ...options, image: readFileSync(options.image) })).resumed, 1);
  await t.throwsAsync(generate({ ...options, image: options.mask }), refusal(/image/));
  await t.throwsAsync(generate({ ...options, strength: 0.5 }), refusal(/strength/));
});

test.serial('one side sets the size, and what cannot be drawn is refused', async (t) => {
  const options = { ...optionsOf(t, 'resized'), steps: 2 };
  t.like(await draw({ ...options, width: 32 }), { width: 32, height: 24 });
  const black = { count: 1, height: 2, width: 2, channels: 1, pixels: new Uint8Array(4) };
  for (const [changes, message] of [
    [{ strength: 0.4 }, /leaves none of 2 steps/],
    [{ strength: 1.5 }, /at most 1/],
    [{ image: undefined, strength: 0.5 }, /`strength` needs `image`/],
    [{ image: undefined, mask: options.image }, /`mask` needs `image`/],
    [{ mask: black }, /no white/],
    [{ image: [black, black] }, /holds 2 pictures/],
    [{ model: tinyPipeline('dit'), prompt: undefined }, /draws only from noise/],
    [{ queue: 'redis://127.0.0.1:1' }, /Workers draw only from noise/],
  ])
    await t.throwsAsync(draw({ ...options, ...changes }), refusal(message));
});
