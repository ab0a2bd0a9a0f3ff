import { cpSync, existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test, { type ExecutionContext } from 'ava';
import sharp from 'sharp';
import { framesOf, imageAt } from '../../formats/images/batch.js';
import { readNpz } from '../../formats/npz.js';
import { openWeights } from '../../formats/weights/checkpoint.js';
import { writeSafetensors } from '../../formats/weights/safetensors.js';
import { exportOnnx, type GenerateOptions, generate, inspect, quantize } from '../../index.js';
import { packagePath } from '../../paths.js';
import { startHubServer } from '../formats/hub-server.js';
import { refusal, tempFolder } from '../formats/support.js';
import { assertPsnr, copyFolder, draw, tinyPipeline } from './support.js';

const fixture = (name: string): string => packagePath('test', 'fixtures', 'video', name);

const [FOX, CAFE] = ['a photo of the red fox in the snow', 'An oil painting of a café at night!'];
const WAN = { model: fixture('wan') };
const ANIMATEDIFF = { model: tinyPipeline('sd1'), motionAdapter: fixture('motion_adapter') };
const CLASSES = { model: fixture('classes') };

// The settings of test/reference/video.py.
const CASES = {
  'wan-unipc': { ...WAN, prompt: FOX, seed: 10, frames: 13, height: 16 },
  'wan-euler': {
    ...WAN,
    prompt: CAFE,
    negativePrompt: 'blurry, dark',
    cfgScale: 3,
    seed: 20,
    width: 16,
    sampler: 'euler',
  },
  animatediff: { ...ANIMATEDIFF, prompt: FOX, seed: 30, frames: 3, height: 24, width: 40 },
  classes: { ...CLASSES, seed: 40, cfgScale: 2 },
} satisfies Record<string, GenerateOptions>;

async function assertDiffusers(
  t: ExecutionContext,
  name: keyof typeof CASES,
  changes: GenerateOptions = {},
  clip: string = name,
): Promise<void> {
  const stored = readNpz(fixture('clips.npz')).get(clip);
  const [count, frames, height, width, channels] = stored?.shape ?? [];
  const expected = { count, frames, height, width, channels, pixels: stored?.bytes() as Uint8Array };
  const clips = await draw({ count, steps: 4, ...CASES[name], ...changes });
  t.like(clips, { count: changes.count ?? count, frames, height, width, channels });
  for (let at = 0; at < clips.count * frames; at++) {
    assertPsnr(t, imageAt(framesOf(clips), at), imageAt(framesOf(expected), at), 50);
  }
}

for (const name of Object.keys(CASES) as (keyof typeof CASES)[]) {
  test.serial(`every frame is diffusers': ${name}`, (t) => assertDiffusers(t, name));
}

test.serial('an adapter works from inside the folder, and so does a saved UNetMotionModel', async (t) => {
  const model = copyFolder(t, ANIMATEDIFF.model);
  cpSync(join(fixture('saved'), 'model_index.json'), join(model, 'model_index.json'));
  await t.throwsAsync(draw({ model, prompt: FOX }), refusal(/needs motion_adapter\/ or `motionAdapter`/));
  cpSync(ANIMATEDIFF.motionAdapter, join(model, 'motion_adapter'), { recursive: true });
  await assertDiffusers(t, 'animatediff', { model, motionAdapter: undefined, count: 1 }, 'animatediff-saved');

  const merged = [ANIMATEDIFF.motionAdapter, join(ANIMATEDIFF.model, 'unet')].flatMap((part) => [...openWeights(part)]);
  writeSafetensors(join(model, 'unet', 'diffusion_pytorch_model.safetensors'), new Map(merged));
  cpSync(fixture('saved'), model, { recursive: true });
  await assertDiffusers(t, 'animatediff', { model, motionAdapter: undefined, count: 1 }, 'animatediff-saved');
  await t.throwsAsync(draw({ ...CASES.animatediff, model }), refusal(/no motion modules of its own/));
});

test.serial('an adapter brings its linear schedule, which a quantized copy keeps', async (t) => {
  const output = join(tempFolder(t), 'quantized');
  const recipe = { weightBits: 8, activationBits: 8, passes: [{ method: 'rtn' }], include: ['role:last'] };
  const { warnings } = await quantize({ ...ANIMATEDIFF, recipe, output, frames: 2, width: 16, height: 16, threads: 1 });
  t.deepEqual(warnings, []);
  const sampling = { prompt: FOX, steps: 2 };
  const joined = await draw({ ...ANIMATEDIFF, ...sampling, recipe, frames: 2, width: 16, height: 16 });
  t.deepEqual(await draw({ model: output, ...sampling }), joined);
});

test.serial('an adapter comes from the Hub', async (t) => {
  const folder = ANIMATEDIFF.motionAdapter;
  const files = Object.fromEntries(readdirSync(folder).map((name) => [name, readFileSync(join(folder, name))]));
  const server = await startHubServer({ 'owner/adapter': { files } });
  t.teardown(server.close);
  t.teardown(() => {
    process.env.HF_HUB_OFFLINE = '1';
  });
  Object.assign(process.env, { HF_ENDPOINT: server.endpoint, HF_HUB_OFFLINE: '0' });
  t.is((await inspect({ ...ANIMATEDIFF, motionAdapter: 'owner/adapter' })).family, 'UNetMotionModel');
});

const SMALL = { calibration: { trajectories: 1, steps: 2 }, training: { batch: 1 } };
const QVD = [
  { method: 'scri', options: { thresholds: 2 } },
  { method: 'timestep-groups', options: { groups: 1 } },
  { method: 'hidi-tq', options: { score: 'paper', search: false } },
  { method: 'rtn' },
];

/** A copy that calibrates on small clips, and that a test may delete. */
function ownCopy(t: ExecutionContext, source: { model: string; motionAdapter?: string }): typeof source {
  const model = copyFolder(t, source.model);
  if (!source.motionAdapter) return { model };
  writeFileSync(join(model, 'model_index.json'), JSON.stringify({ _diffquant: { frames: 2, height: 32, width: 32 } }));
  return { model, motionAdapter: copyFolder(t, source.motionAdapter) };
}

for (const [name, source, prompt, selfAttention] of [
  ['Wan', WAN, FOX, /attn1\.to_qkv/],
  ['AnimateDiff', ANIMATEDIFF, FOX, /motion_modules.*attn[12]\.to_qkv/],
  ['a class-conditioned transformer', CLASSES, undefined, /attn1\.to_qkv/],
] as const) {
  test.serial(`${name} is quantized by QVD's passes and trained, into a folder that needs no other`, async (t) => {
    const [float, output] = [ownCopy(t, source), join(tempFolder(t), 'quantized')];
    const passes = [...QVD, { method: prompt ? 'efficientdm' : 'distill' }];
    const exclude = 'motionAdapter' in source ? ['up_blocks.*'] : [];
    const recipe = { name: 'small', weightBits: 8, activationBits: 8, passes, exclude, ...SMALL };
    const sampling = { prompt, steps: 2 };
    const exact = await draw({ ...float, ...sampling });
    await quantize({ ...float, recipe, iterations: 2, output, threads: 1 });
    for (const folder of Object.values(float)) rmSync(folder, { recursive: true });

    const { layers, floatLayers, training } = await inspect({ model: output });
    t.is(training[0].iterations, 2);
    t.true(floatLayers.every((layer) => layer.startsWith('up_blocks.')));
    const attention = layers.filter((layer) => selfAttention.test(layer.name));
    t.true(attention.length > 0 && attention.every(({ role }) => role === 'attention-input'));
    if (prompt) t.true(attention.some(({ smoothed }) => smoothed));
    const modulation = layers.filter(({ role, quantized }) => quantized && role === 'modulation');
    t.true(modulation.length > 0 && modulation.every(({ activations }) => activations === 'log2'));
    const rounded = await draw({ model: output, ...sampling });
    t.notDeepEqual(rounded.pixels, exact.pixels);
    assertPsnr(t, rounded, exact, 18);
  });
}

test.serial('fashion-video writes an animation of the length and rate that are asked for', async (t) => {
  const output = join(tempFolder(t), 'clip.gif');
  const result = await generate({
    model: 'fashion-video',
    class: 'bag',
    frames: 4,
    fps: 10,
    steps: 2,
    output,
    threads: 1,
  });
  t.like(result, { frames: 4, fps: 10, width: 28, height: 28, sampler: 'euler' });
  t.like(await sharp(output).metadata(), { pages: 4, width: 28, delay: [100, 100, 100, 100] });
});

test.serial('what a video model cannot do is refused before any work', async (t) => {
  const folder = tempFolder(t);
  const refusals: [GenerateOptions, RegExp][] = [
    [{ ...WAN, prompt: FOX, frames: 6 }, /clips of 1, 5, 9… frames, not 6/],
    [{ ...WAN, prompt: FOX, width: 24 }, /multiple of 16/],
    [{ ...WAN, prompt: FOX, sampler: 'ddim' }, /euler or unipc/],
    [{ ...ANIMATEDIFF, prompt: FOX, frames: 5 }, /frames .* 1 to 4/],
    [{ ...ANIMATEDIFF, motionAdapter: folder }, /not a motion adapter/],
    [{ ...ANIMATEDIFF, motionAdapter: join(WAN.model, 'vae') }, /"_class_name"/],
    [{ ...CLASSES, motionAdapter: ANIMATEDIFF.motionAdapter }, /needs a Stable Diffusion UNet/],
    [{ ...CLASSES, frames: 3 }, /clips of 2, 4, 6… frames/],
    [{ ...CLASSES, width: 16 }, /only at a width of 12/],
    [{ ...CLASSES, fps: 0 }, /frame rate/],
    [{ ...CLASSES, backend: 'onnx' }, /cannot be exported to ONNX/],
    [{ ...CLASSES, recipe: 'w4a8', lazyRatio: 0.2 }, /skips the modules of a DiT/],
    [{ frames: 8 }, /still images; leave out `frames`/],
    [{ fps: 8 }, /still images; leave out `fps`/],
    [{ output: join(folder, 'image.gif'), recipe: 'w4a8' }, /for video models/],
  ];
  for (const [options, message] of refusals) await t.throwsAsync(draw(options), refusal(message));
  const output = join(folder, 'exported');
  await t.throwsAsync(exportOnnx({ ...CLASSES, recipe: 'w4a8', output }), refusal(/cannot be exported to ONNX/));
  t.false(existsSync(output));
});
