import { copyFileSync, existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import test from 'ava';
import sharp from 'sharp';
import { decodePicture, encodePng } from '../../formats/images/picture.js';
import { generate, inspect, quantize, upscale } from '../../index.js';
import { packagePath } from '../../paths.js';
import { deadLeaves } from '../../pipelines/upscaling/dead-leaves.js';
import { allocateBits } from '../../quant/measurement/mean-bits.js';
import { resolveRecipe } from '../../quant/recipes/recipe.js';
import { diffquant } from '../cli/support.js';
import { refusal, tempFolder } from '../formats/support.js';
import { Sketch } from '../models/onnx/sketch.js';
import { saved } from '../models/onnx/support.js';
import './support.js';

const fixture = (...path) => packagePath('test', 'fixtures', 'upscale', ...path);
const [EDSR, SMALL] = [fixture('edsr_x2.pt'), fixture('small.png')];
const QUICK_DFSQ = {
  weightBits: 6,
  activationBits: 6,
  exclude: ['role:first'],
  passes: [{ method: 'dfsq' }, { method: 'rtn' }],
  calibration: { trajectories: 2 },
};

const farthest = (a, b) =>
  a.length === b.length ? a.reduce((most, x, at) => Math.max(most, Math.abs(x - b[at])), 0) : NaN;
const double = (g, x, scales = [1, 1, 2, 2]) => g.add('Resize', [x, '', g.list(...scales)]);

/** By default, a network that doubles each pixel, whose right answer is plain for any picture. */
function onnx(t, draw = double, dims = ['n', 3, 'h', 'w']) {
  const g = new Sketch();
  const model = g.model(draw(g, g.input(1)));
  model.graph.inputs[0].dims = dims;
  return saved(t, model);
}

function doubled({ height, width, channels, samples }) {
  return Array.from({ length: 4 * height * width * channels }, (_, at) => {
    const pixel = Math.floor(at / channels);
    return samples[
      (Math.floor(pixel / (4 * width)) * width + ((pixel % (2 * width)) >> 1)) * channels + (at % channels)
    ];
  });
}

async function run(t, options) {
  const output = join(tempFolder(t), 'out');
  const result = await upscale({ images: SMALL, threads: 1, output, ...options });
  const paths = result.pictures.map(({ file }) => join(output, file));
  return { ...result, paths, first: await decodePicture(paths[0]) };
}

async function pictureFile(t, picture) {
  const path = join(tempFolder(t), 'picture.png');
  writeFileSync(path, await encodePng(picture));
  return path;
}

function leavesFile(t, height, width) {
  const samples = Uint8Array.from(deadLeaves(height, width, 0).data, (value) => Math.round(255 * value));
  return pictureFile(t, { height, width, channels: 3, samples });
}

test('grey, alpha, palette, 16-bit, rotated, profiled and CMYK pictures come out as Pillow wrote them', async (t) => {
  const { output } = await run(t, { model: onnx(t), images: fixture('kinds') });
  for (const [name, samples] of Object.entries(JSON.parse(readFileSync(fixture('kinds.json'), 'utf8')))) {
    const [path, channels] = [join(output, `${name}.png`), samples.length / 24];
    const depth = name === 'deep' ? 'ushort' : 'uchar';
    t.like(await sharp(path).metadata(), { width: 12, height: 8, channels, depth, orientation: undefined }, name);
    const isColour = (_, at) => channels % 2 === 1 || at % channels < channels - 1;
    const expected = doubled({ height: 4, width: 6, channels, samples });
    t.deepEqual([...(await decodePicture(path)).samples].filter(isColour), expected.filter(isColour), name);
  }
  const profileOf = async (folder) => (await sharp(join(folder, 'profiled.png')).metadata()).icc;
  t.deepEqual(await profileOf(output), await profileOf(fixture('kinds')));
  const [red, green, blue] = (await decodePicture(join(output, 'red-ink.png'))).samples;
  t.true(red > 200 && green < 60 && blue < 60, `${[red, green, blue]}`);
});

test('16-bit colour keeps its low bits, and what is hidden under clear pixels leaves no fringe', async (t) => {
  const [visible, hidden] = [
    [40001, 1234, 777, 65535],
    [0, 65535, 0, 0],
  ];
  const samples = Uint16Array.from(Array.from({ length: 24 }, (_, at) => (at % 8 < 4 ? visible : hidden)).flat());
  const images = await pictureFile(t, { height: 3, width: 8, channels: 4, samples });
  const { first } = await run(t, { model: onnx(t), images });
  t.true(first.samples.every((value, at) => at % 4 === 3 || value === visible[at % 4]));
  const alpha = [...first.samples.filter((_, at) => at % 4 === 3).subarray(0, 16)];
  t.deepEqual([alpha[0], alpha[4], alpha[7] + alpha[8], alpha[11], alpha[15]], [65535, 65535, 65535, 0, 0]);
});

test('tiles give what the whole picture gives', async (t) => {
  const images = await leavesFile(t, 101, 90);
  const [whole, tiled] = [await run(t, { model: EDSR, images }), await run(t, { model: EDSR, images, tile: 50 })];
  t.true(farthest(whole.first.samples, tiled.first.samples) <= 1);
});

test('tiles that disagree are faded into one another', async (t) => {
  const mean = onnx(t, (g, x) => double(g, g.op('Add', g.op('Mul', x, 0), g.op('GlobalAveragePool', x))));
  const ramp = { height: 1, width: 250, channels: 1, samples: Uint8Array.from({ length: 250 }, (_, at) => at) };
  const { samples } = (await run(t, { model: mean, images: await pictureFile(t, ramp), tile: 100 })).first;
  t.true(samples[499] - samples[0] > 100);
  t.true(farthest(samples.subarray(0, 499), samples.subarray(1, 500)) <= 2);
});

for (const [kind, draw, dims] of [
  ['a fixed size and batch', double, [2, 3, 8, 10]],
  ['channels last', (g, x) => double(g, x, [1, 2, 2, 1]), ['n', 'h', 'w', 3]],
  ['a range of 0 to 255', (g, x) => double(g, g.op('Round', x))],
  [
    'even sides only',
    (g, x) => double(g, g.add('DepthToSpace', [g.add('SpaceToDepth', [x], { blocksize: 2 })], { blocksize: 2 })),
  ],
]) {
  test(`an ONNX network with ${kind} takes any picture`, async (t) => {
    const { first } = await run(t, { model: onnx(t, draw, dims) });
    t.deepEqual([...first.samples], doubled(await decodePicture(SMALL)));
  });
}

test('a network for luma alone gives colour pictures', async (t) => {
  const { first } = await run(t, { model: onnx(t, double, [1, 1, 'h', 'w']), images: fixture('kinds', 'red-ink.jpg') });
  t.deepEqual([...first.samples], doubled(await decodePicture(fixture('kinds', 'red-ink.jpg'))));
});

test('a network that keeps the size gets a bicubic enlargement, if a config gives the scale', async (t) => {
  const model = onnx(t, (g, x) => g.op('Mul', x, 1));
  await t.throwsAsync(run(t, { model }), refusal(/put "scale" in a config.json/));
  writeFileSync(join(dirname(model), 'config.json'), '{ "scale": 3 }');
  const { samples } = (await run(t, { model })).first;
  // Bicubic interpolation passes through its samples.
  const centres = samples.filter((_, at) => Math.floor(at / 3) % 3 === 1 && Math.floor(at / 135) % 3 === 1);
  t.deepEqual(centres, (await decodePicture(SMALL)).samples);
});

test("the command prints scikit-image's PSNR and SSIM", async (t) => {
  const flags = ['--reference', fixture('large.png'), '-o', join(tempFolder(t), 'out'), '-t', '1', '--json'];
  const { psnr, ssim } = JSON.parse((await diffquant('upscale', '-m', onnx(t), SMALL, ...flags)).stdout);
  const expected = JSON.parse(readFileSync(fixture('scores.json'), 'utf8'));
  t.true(farthest([psnr, ssim], [expected.psnr, expected.ssim]) < 1e-9);
});

test('references are found by name, and results do not overwrite one another', async (t) => {
  const [images, reference] = [tempFolder(t), tempFolder(t)];
  for (const name of ['ax2.png', 'ax2.webp']) copyFileSync(SMALL, join(images, name));
  copyFileSync(fixture('large.png'), join(reference, 'a.png'));
  copyFileSync(SMALL, join(reference, '0.png'));
  const { output, psnr } = await run(t, { model: EDSR, images, reference });
  t.deepEqual(readdirSync(output), ['ax2-2.png', 'ax2.png']);
  t.true(psnr > 0);
});

for (const [kind, modelOf] of [
  ['EDSR', () => EDSR],
  ['ONNX', (t) => onnx(t, (g, x) => double(g, g.op('Add', g.op('Round', x), g.conv(g.conv(x, 3), 3))))],
]) {
  test(`a quantized ${kind} network gives the same pictures after a save and a load`, async (t) => {
    const [model, output, images] = [modelOf(t), join(tempFolder(t), 'quantized'), await leavesFile(t, 40, 36)];
    const options = { model, recipe: QUICK_DFSQ, calibration: kind === 'EDSR' ? undefined : fixture('kinds') };
    await quantize({ ...options, output, threads: 1 });
    const [loaded, float] = [await run(t, { model: output, images }), await run(t, { model, images })];
    t.deepEqual(loaded.first, (await run(t, { ...options, images })).first);
    t.notDeepEqual(loaded.first, float.first);
    t.true((await run(t, { model: output, images, reference: float.paths[0] })).psnr > 28);
    const { recipe, floatLayers } = await inspect({ model: output });
    t.deepEqual([recipe, floatLayers.length], ['custom', 1]);
    await t.throwsAsync(run(t, { model: output, recipe: 'w8a8' }), refusal(/already quantized/));
  });
}

test('mistakes are named, and leave no output', async (t) => {
  const [folder, output] = [tempFolder(t), join(tempFolder(t), 'out')];
  mkdirSync(join(folder, 'broken'));
  copyFileSync(SMALL, join(folder, 'broken', 'a.png'));
  writeFileSync(join(folder, 'broken', 'b.png'), 'no picture');
  for (const [options, message] of [
    [{ model: 'fashion-dit' }, /is a diffusion model/],
    [{ calibration: SMALL }, /needs `recipe`/],
    [{ reference: SMALL }, /is 15×12, but ×2 gives 30×24/],
    [{ reference: fixture('kinds') }, /named like small.png/],
    [{ recipe: 'efficientdm:w4a4' }, /is for denoisers/],
    [{ tile: 3 }, /side of a tile/],
    [{ images: join(folder, 'broken') }, /b\.png/],
    [{ output: folder }, /already holds files/],
    [{ model: onnx(t, (g, x) => double(g, g.op('Div', x, 0))) }, /NaN or an infinity/],
    [{ model: onnx(t, (g, x) => g.op('GlobalAveragePool', x)) }, /no upscaler either/],
  ]) {
    await t.throwsAsync(run(t, { model: EDSR, output, ...options }), refusal(message));
  }
  await t.throwsAsync(generate({ model: EDSR }), refusal(/diffquant upscale/));
  await t.throwsAsync(quantize({ model: EDSR, recipe: 'w8a8', steps: 4, output }), refusal(/`steps` does not apply/));
  await t.throwsAsync(quantize({ recipe: 'w8a8', calibration: SMALL, output }), refusal(/is for upscalers/));
  t.false(existsSync(output));
});

test('a fit to flat pictures, which fails on others, is dropped, and one to the drawn pictures is kept', async (t) => {
  const [images, passes] = [await leavesFile(t, 40, 36), [{ method: 'timestep-groups' }, { method: 'wiener' }]];
  const options = { model: EDSR, images, recipe: { ...QUICK_DFSQ, passes } };
  const calibration = { count: 1, height: 64, width: 64, channels: 3, pixels: new Uint8Array(64 * 64 * 3).fill(110) };
  const [flat, drawn] = [await run(t, { ...options, calibration }), await run(t, options)];
  t.regex(flat.warnings.join(), /did worse on others than unfitted/);
  const reference = (await run(t, { model: EDSR, images })).paths[0];
  const psnrOf = async (more) => (await run(t, { ...options, reference, ...more })).psnr;
  t.true((await psnrOf({ calibration })) >= (await psnrOf({ recipe: { ...QUICK_DFSQ, passes: [{ method: 'rtn' }] } })));
  t.deepEqual(drawn.warnings, []);
});

test('bits go where they save the most error, within their mean', (t) => {
  const layer = (size, error) => ({ bits: 4, size, error });
  t.deepEqual(allocateBits([layer(1, 1), layer(1, 1)], 5), [5, 5]);
  t.deepEqual(allocateBits([layer(1, 256), layer(1, 1)], 5), [7, 3]);
  t.deepEqual(allocateBits([layer(1, 256), layer(1, 1)], 3), [3, 3]);
  t.throws(() => allocateBits([layer(1, 1)], 2.5), { message: /leaves a mean of 3.00/ });
  t.deepEqual(allocateBits([layer(1, 1), layer(7, 1)], 4.5), [8, 4]);
});

test.serial('mean bits are measured on crops even where no pass calibrates', async (t) => {
  const meanBits = { weights: 4.5, activations: 4.5 };
  const recipe = {
    version: 1,
    weightBits: 4,
    activationBits: 4,
    meanBits,
    passes: [{ method: 'rtn' }],
    exclude: ['role:first', 'role:last'],
  };
  const { output } = await quantize({ model: EDSR, recipe, output: join(tempFolder(t), 'model'), threads: 1 });
  t.true((await inspect({ model: output })).layers.some(({ quantized, weightBits }) => quantized && weightBits > 4));
});

test.serial('a recipe of mean bits keeps to them, and is only for upscalers', async (t) => {
  const recipe = { ...resolveRecipe('dfsq:w4.5a4.5', 'upscaler'), calibration: { trajectories: 2 } };
  const { output } = await quantize({ model: EDSR, recipe, output: join(tempFolder(t), 'model'), threads: 1 });
  const layers = (await inspect({ model: output })).layers.filter(({ quantized }) => quantized);
  const total = (of) => layers.reduce((sum, layer) => sum + layer.shape.reduce((a, b) => a * b) * of(layer), 0);
  const mean = total(({ weightBits }) => weightBits) / total(() => 1);
  t.true(mean > 4 && mean <= 4.5, `${mean}`);
  t.true(layers.some(({ activationBits }) => activationBits > 4));
  t.deepEqual(resolveRecipe('w4.5a8', 'upscaler').meanBits, { weights: 4.5, activations: 8 });
  t.throws(() => resolveRecipe('w4.5a4.5'), { message: /mean bits are for upscalers/ });
});
