// Small inputs modelled on public reports, each with the right answer from diffusers or PyTorch.
import { copyFileSync } from 'node:fs';
import { join } from 'node:path';
import test, { type ExecutionContext } from 'ava';
import { decodePicture } from '../../formats/images/picture.js';
import { packagePath } from '../../paths.js';
import { diffquant, type Outcome } from '../cli/support.js';
import { tempFolder } from '../formats/support.js';
import { copyFolder } from '../pipelines/support.js';
import { largestDifference } from '../samplers/harness.js';
import { PUBLIC } from './folder.js';

const CASES = join(PUBLIC, '..', 'cases');
const USUAL_FLAGS = { '--prompt': 'a red fox', '--steps': '5', '--seed': '1' };

const input = (name: string, ...path: string[]): string => join(CASES, name, 'input', ...path);

async function generate(t: ExecutionContext, model: string, flags: object = {}): Promise<Outcome & { output: string }> {
  const output = join(tempFolder(t), 'out.png');
  const args = Object.entries({ ...USUAL_FLAGS, ...flags }).flat();
  return { ...(await diffquant('generate', '-m', model, '-o', output, ...args)), output };
}

async function assertPicture(
  t: ExecutionContext,
  { status, stderr, output }: Outcome & { output: string },
  name: string,
  file = 'expected.png',
): Promise<void> {
  t.is(status, 0, stderr);
  const [actual, expected] = await Promise.all([output, join(CASES, name, file)].map(decodePicture));
  const difference = largestDifference(actual.samples, expected.samples);
  t.log(`off by at most ${difference}/255`);
  t.true(difference <= 1);
}

for (const [name, flags] of Object.entries({
  'learned-tokens': { '--prompt': 'a <toy> in the snow' },
  'ema-keys': {},
  'lcm-unet': {},
  'lcm-scheduler': {},
  deis: {},
  lora: { '--lora': input('lora', 'lora', 'pytorch_lora_weights.safetensors') },
  'tiny-vae': {},
  'optimum-onnx': {},
  'long-seed': { '--seed': '7123456789012345678' },
})) {
  test.serial(`${name} gives diffusers' picture`, async (t) => {
    await assertPicture(t, await generate(t, input(name), flags), name);
  });
}

test.serial("single-file gives diffusers' picture", async (t) => {
  const flags = { '--config': packagePath('test', 'fixtures', 'pipelines', 'sd1') };
  await assertPicture(t, await generate(t, input('single-file', 'model.safetensors'), flags), 'single-file');
});

test.serial('turbo warns at a guidance of 0, and names the one that gives its picture', async (t) => {
  const { status, stderr } = await generate(t, input('turbo'), { '--steps': '1', '--cfg-scale': '0' });
  t.is(status, 0, stderr);
  t.regex(stderr, /--cfg-scale 1\b/);
  await assertPicture(t, await generate(t, input('turbo'), { '--steps': '1', '--cfg-scale': '1' }), 'turbo');
});

for (const file of ['a.bmp', 'a.ppm', 'a.png']) {
  test.serial(`bmp: ${file} is upscaled, and scored against a folder of BMP`, async (t) => {
    const folder = join(tempFolder(t), 'out');
    const flags = ['-m', input('bmp', 'x2.onnx'), '--reference', input('bmp', 'HR'), '-o', folder, '--json'];
    const outcome = await diffquant('upscale', input('bmp', file), ...flags);
    await assertPicture(t, { ...outcome, output: join(folder, 'a.png') }, 'bmp');
    t.true(JSON.parse(outcome.stdout).ssim > 0, outcome.stdout);
  });
}

test.serial('real-esrgan is upscaled as by PyTorch', async (t) => {
  const folder = join(tempFolder(t), 'out');
  const outcome = await diffquant(
    'upscale',
    '-m',
    input('real-esrgan', 'x4.pth'),
    input('real-esrgan', 'a.png'),
    '-o',
    folder,
  );
  await assertPicture(t, { ...outcome, output: join(folder, 'a.png') }, 'real-esrgan');
});

for (const name of ['euler-a', 'lu']) {
  test.serial(`deis gives diffusers' picture with the scheduler config ${name}`, async (t) => {
    const model = copyFolder(t, input('deis'));
    copyFileSync(input('deis', 'others', `${name}.json`), join(model, 'scheduler', 'scheduler_config.json'));
    await assertPicture(t, await generate(t, model), 'deis', `expected.${name}.png`);
  });
}

test.serial("lcm-scheduler gives diffusers' picture with another sampler", async (t) => {
  const named = await generate(t, input('lcm-scheduler'), { '--sampler': 'euler' });
  await assertPicture(t, named, 'lcm-scheduler', 'expected.euler.png');
});

test.serial('lcm-scheduler is quantized with calibration, and the result runs', async (t) => {
  const model = join(tempFolder(t), 'model');
  const quantized = await diffquant('quantize', '-m', input('lcm-scheduler'), '--recipe', 'w4a8', '-o', model);
  t.is(quantized.status, 0, quantized.stderr);
  const { status, stderr } = await generate(t, model);
  t.is(status, 0, stderr);
});
