// Tests that images.test.ts runs, since a process of their own would take longer to start than they do.
import { execFileSync, spawnSync } from 'node:child_process';
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import fc from 'fast-check';
import sharp from 'sharp';
import { decodeAnimation, encodeAnimation } from '../../formats/images/animation.js';
import { concatBatches, framesOf, type ImageBatch, imageAt } from '../../formats/images/batch.js';
import { encodeGrid } from '../../formats/images/codec.js';
import type { ReadOptions } from '../../formats/images/files.js';
import { openPictures } from '../../formats/images/picture.js';
import { readPngSettings } from '../../formats/images/png-settings.js';
import { openImageSink } from '../../formats/images/sink.js';
import { openImages } from '../../formats/images/source.js';
import { readNpz } from '../../formats/npz.js';
import { fixture, ramp, refusal, SEEDED, tempFolder } from './support.js';

/** Each frame is flat, at the level that is given for it. */
function flatClips(levels: number[][], { height = 4, width = 6, channels = 1, fps = 8 } = {}) {
  const pixels = Uint8Array.from(levels.flat().flatMap((level) => Array(height * width * channels).fill(level)));
  return { count: levels.length, frames: levels[0].length, fps, height, width, channels, pixels };
}

const LEVELS = [
  [10, 10, 90],
  [130, 130, 170],
  [210, 210, 250],
];

async function write(out: string, clips: ImageBatch): Promise<string> {
  const sink = openImageSink(out, clips);
  for (const index of ramp(clips.count)) await sink.write(imageAt(clips, index), [{ seed: index }]);
  await sink.finish();
  return out;
}

async function read(path: string, options?: ReadOptions): Promise<ImageBatch[]> {
  const batches: ImageBatch[] = [];
  for await (const batch of (await openImages(path, options)).batches(2)) batches.push(batch);
  return batches;
}

/** The level in the middle of each 16×16 cell, in reading order and to the nearest 10, as lossy files keep it. */
function cellsOf(pixels: Uint8Array, width: number): number[] {
  const columns = width / 16;
  const middle = (cell: number): number => (16 * Math.floor(cell / columns) + 8) * width + 16 * (cell % columns) + 8;
  return ramp(pixels.length / 256).map((cell) => 10 * Math.round(pixels[middle(cell)] / 10));
}

const GRID = [10, 130, 210, 0, 10, 130, 210, 0, 90, 170, 250, 0];

test('an .npz and a folder give back the clips', async (t) => {
  const clips = { count: 3, frames: 2, height: 3, width: 4, channels: 3, pixels: Uint8Array.from(ramp(216)) };
  const folder = tempFolder(t);
  const [array, frames] = [await write(join(folder, 'a.npz'), clips), await write(join(folder, 'frames'), clips)];
  t.deepEqual(readNpz(array).get('arr_0')?.shape, [3, 2, 3, 4, 3]);
  t.deepEqual(concatBatches(await read(array)), clips);
  t.deepEqual(concatBatches(await read(frames, { clips: true })), clips);
  t.like(concatBatches(await read(frames)), framesOf(clips));
  t.deepEqual(readPngSettings(join(frames, '000002', '000001.png')), { seed: 2 });
  t.deepEqual(readdirSync(await write(join(folder, 'one'), imageAt(clips, 0))), ['000000.png', '000001.png']);
  await t.throwsAsync(openPictures(array), refusal(/holds clips/));
});

test('a .png of clips has a row for each', async (t) => {
  const out = await write(join(tempFolder(t), 'a.png'), flatClips(LEVELS.slice(1), { height: 16, width: 16 }));
  const [sheet] = await read(out);
  t.deepEqual([sheet.width, cellsOf(sheet.pixels, sheet.width)], [48, LEVELS.slice(1).flat()]);
});

for (const [format, delay] of Object.entries({ gif: [130, 120, 130], webp: [125, 125, 125] })) {
  test(`a .${format} of several clips is a looping grid that keeps equal frames`, async (t) => {
    const out = await write(join(tempFolder(t), `a.${format}`), flatClips(LEVELS, { height: 16, width: 16 }));
    const image = sharp(readFileSync(out), { animated: true });
    t.like(await image.metadata(), { format, pages: 3, pageHeight: 32, width: 32, loop: 0, delay });
    t.deepEqual(cellsOf(await image.extractChannel(0).raw().toBuffer(), 32), GRID);
  });

  test(`a .${format} that is cut short is refused by name`, async (t) => {
    const bytes = await encodeAnimation(flatClips([LEVELS[0]]), format as 'gif' | 'webp');
    const decoding = decodeAnimation('cut', () => bytes.subarray(0, -8), {});
    await t.throwsAsync(decoding, refusal(/^cut: not a valid/));
  });
}

test('an animation keeps its frames and its length at any rate, even at rest', async (t) => {
  const levels = fc.array(fc.constantFrom(0, 120, 250), { minLength: 2, maxLength: 9 });
  const formats = fc.constantFrom(...(['gif', 'webp'] as const));
  const property = fc.asyncProperty(levels, fc.integer({ min: 1, max: 50 }), formats, async (shown, fps, format) => {
    const bytes = await encodeAnimation(flatClips([shown], { height: 3, width: 5, fps }), format);
    const { delay = [] } = await sharp(bytes).metadata();
    t.true(Math.abs(delay.reduce((sum, each) => sum + each) - (1000 * shown.length) / fps) <= 5);
    const frames = framesOf(await decodeAnimation('a', () => bytes, {}));
    const found = ramp(frames.count).map((frame) => 10 * Math.round(imageAt(frames, frame).pixels[0] / 10));
    t.deepEqual(found, shown);
  });
  await fc.assert(property, { ...SEEDED, numRuns: 10, examples: [[[120, 120, 120], 8, 'webp']] });
});

test('a grey GIF is within one level of its clip', async (t) => {
  const pixels = Uint8Array.from(ramp(3 * 256), (at) => (at * 7 + Math.floor(at / 256)) % 256);
  const bytes = await encodeAnimation(
    { count: 1, frames: 3, fps: 8, height: 16, width: 16, channels: 1, pixels },
    'gif',
  );
  const back = await decodeAnimation('a', () => bytes, {});
  t.true(Math.max(...ramp(pixels.length).map((at) => Math.abs(back.pixels[3 * at] - pixels[at]))) <= 1);
});

test("frames that another encoder merged come back, and a folder's images stay first frames", async (t) => {
  const [folder, clip] = [tempFolder(t), flatClips([[0, 0, 0, 250, 120, 120]], { channels: 3 })];
  const image = () => sharp(clip.pixels, { raw: { width: 6, height: 24, channels: 3, pageHeight: 4 } });
  const delay = Array(6).fill(120);
  writeFileSync(join(folder, 'a.gif'), await image().gif({ delay }).toBuffer());
  writeFileSync(join(folder, 'b.webp'), await image().webp({ delay, lossless: true }).toBuffer());
  t.like(await sharp(readFileSync(join(folder, 'b.webp'))).metadata(), { pages: 3 });
  for (const options of [{ clips: true }, { animations: true }]) {
    t.like(await read(folder, options), [{ count: 2, frames: 6, pixels: concatBatches([clip, clip]).pixels }]);
  }
  t.like(await read(folder), [{ count: 2, frames: undefined, height: 4 }]);
});

test('frames are ordered by their numbers, and must be of one size', async (t) => {
  const folder = tempFolder(t);
  for (const level of [2, 10, 1]) writeFileSync(join(folder, `f${level}.png`), await encodeGrid(flatClips([[level]])));
  t.deepEqual((await read(folder, { clips: true }))[0].pixels, flatClips([[1, 2, 10]]).pixels);
  await t.throwsAsync(read(fixture('images'), { clips: true }), refusal(/differ in size/));
});

test('an output that cannot hold the clips is refused before any is written', (t) => {
  const [folder, clips] = [tempFolder(t), { count: 2, frames: 8 }];
  t.throws(() => openImageSink(join(folder, 'a.gif'), { count: 1 }), refusal(/".gif" is for video models/));
  t.throws(() => openImageSink(join(folder, 'a.avi'), clips), refusal(/unknown ending ".avi"; use .gif/));
  const check = (name: string, size: object) => () =>
    openImageSink(join(folder, name), clips).checkSize?.({ height: 8, width: 8, ...size });
  t.throws(check('a.gif', { fps: 60 }), refusal(/50 frames a second, not 60/));
  t.throws(check('a.webp', { width: 8192 }), refusal(/too large for webp/));
  t.throws(check('a.gif', { width: 8192, height: 4096 }), refusal(/cannot hold 8 frames/));
  t.deepEqual(readdirSync(folder), []);
});

test.serial('a missing ffmpeg is refused at once, and one that fails leaves the old file', async (t) => {
  const [folder, { PATH }] = [tempFolder(t), process.env];
  const [tools, out] = [join(folder, 'bin'), join(folder, 'a.mp4')];
  mkdirSync(tools);
  process.env.PATH = tools;
  t.teardown(() => void Object.assign(process.env, { PATH }));
  const install = (script: string) => writeFileSync(join(tools, 'ffmpeg'), `#!/bin/sh\n${script}`, { mode: 0o755 });
  t.throws(() => openImageSink(out, { count: 1, frames: 2 }), refusal(/needs ffmpeg/));
  install('echo " mpeg4 "');
  t.throws(() => openImageSink(out, { count: 1, frames: 2 }), refusal(/no libx264/));
  install('echo " libx264 "; echo "out of luck" >&2; exit 1');
  writeFileSync(out, 'old');
  await t.throwsAsync(write(out, flatClips(LEVELS, { height: 128, width: 128 })), refusal(/ffmpeg.*out of luck/));
  t.deepEqual([readdirSync(folder), readFileSync(out, 'utf8')], [['a.mp4', 'bin'], 'old']);
});

const hasFfmpeg = spawnSync('ffmpeg', ['-version']).status === 0;
const MP4 = 'an .mp4 has every frame, at any size and under any name';

(hasFfmpeg ? test.serial : test.skip)(hasFfmpeg ? MP4 : `${MP4} (skipped: ffmpeg is not installed)`, async (t) => {
  const before = process.cwd();
  process.chdir(tempFolder(t));
  t.teardown(() => process.chdir(before));
  const decode = (name: string, format: string[]): Buffer =>
    execFileSync('ffmpeg', ['-loglevel', 'error', '-i', `file:${name}`, ...format, '-']);
  const grid = await write('-a:b %d.mp4', flatClips(LEVELS, { height: 16, width: 16, fps: 12.5 }));
  const stream = decode(grid, ['-pix_fmt', 'gray', '-f', 'yuv4mpegpipe']).toString('latin1');
  t.regex(stream, /^YUV4MPEG2 W32 H32 F25:2 /);
  t.deepEqual(cellsOf(Buffer.from(stream.split('FRAME\n').slice(1).join(''), 'latin1'), 32), GRID);
  const orange = flatClips([[0, 0]], { height: 15, width: 15, channels: 3 });
  orange.pixels.set(ramp(orange.pixels.length).map((at) => [220, 120, 40][at % 3]));
  const rgb = decode(await write('odd.mp4', orange), ['-pix_fmt', 'rgb24', '-f', 'rawvideo']);
  t.is(rgb.length, 2 * 16 * 16 * 3);
  t.true([220, 120, 40].every((level, channel) => Math.abs(rgb[3 * (16 * 6 + 6) + channel] - level) <= 4));
  t.deepEqual(readdirSync('.'), [grid, 'odd.mp4']);
});
