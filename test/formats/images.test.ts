import { copyFileSync, existsSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import test from 'ava';
import { concatBatches, type ImageBatch } from '../../formats/images/batch.js';
import { encodeGrid } from '../../formats/images/codec.js';
import { parametersChunk, parametersText } from '../../formats/images/png-parameters.js';
import { readPngSettings } from '../../formats/images/png-settings.js';
import { openImageSink } from '../../formats/images/sink.js';
import { openImages } from '../../formats/images/source.js';
import { storedBytes } from '../../formats/weights/stored-tensor.js';
import { checkCorruption, fixture, ramp, refusal, tempFile, tempFolder, writeNpy } from './support.js';
import './clips.js';

async function readAll(path: string, size = 2): Promise<ImageBatch[]> {
  const batches: ImageBatch[] = [];
  for await (const batch of (await openImages(path)).batches(size)) batches.push(batch);
  return batches;
}

function rampBatch(count: number, height: number, width: number, channels: number): ImageBatch {
  return { count, height, width, channels, pixels: Uint8Array.from(ramp(count * height * width * channels)) };
}

test('reads a folder as people have them', async (t) => {
  t.is((await openImages(fixture('images'))).count, 8);
  const [rgb, grey, turned, ...rest] = await readAll(fixture('images'), 5);
  t.like(rgb, { count: 4, height: 2, width: 3, channels: 3 });
  t.deepEqual([...rgb.pixels], Array(4).fill(ramp(18)).flat());
  t.like(grey, { count: 3, channels: 1 });
  t.deepEqual([...grey.pixels], Array(3).fill(ramp(6)).flat());
  t.like(turned, { height: 3, width: 2 });
  t.deepEqual([...turned.pixels], [3, 0, 4, 1, 5, 2]);
  t.deepEqual(rest, []);
});

test('skips hidden files and link loops, and names a broken image', async (t) => {
  const folder = dirname(tempFile(t, '._a.png', 'resource fork'));
  await t.throwsAsync(openImages(folder), refusal(/holds no images/));
  copyFileSync(fixture('images/e-grey.png'), join(folder, 'a.png'));
  symlinkSync(folder, join(folder, 'loop'));
  t.is((await openImages(folder)).count, 1);
  writeFileSync(join(folder, 'b.png'), readFileSync(fixture('images/a-rgb.PNG')).subarray(0, 50));
  await t.throwsAsync(readAll(folder), refusal(/b\.png: not a valid/));
});

for (const name of [
  'stored.npz',
  'deflated.npz',
  'zip64.npz',
  'images.npy',
  'images-fortran.npy',
  'images-idx3-ubyte.gz',
]) {
  test(`streams ${name}`, async (t) => {
    const batches = await readAll(fixture(name));
    t.deepEqual(
      batches.map(({ count }) => count),
      [2, 2, 1],
    );
    t.deepEqual(concatBatches(batches), rampBatch(5, 2, 3, name.includes('idx') ? 1 : 3));
  });
}

test('streaming survives corruption', (t) => checkCorruption(t, fixture('deflated.npz'), readAll));

test('arrays lose their alpha, and those that are not images are refused', async (t) => {
  const path = join(tempFolder(t), 'a.npy');
  writeNpy(path, storedBytes(Uint8Array.from(ramp(8)), [1, 1, 2, 4]));
  t.deepEqual([...(await readAll(path))[0].pixels], [0, 1, 2, 4, 5, 6]);
  writeNpy(path, storedBytes(new Uint8Array(75), [1, 3, 5, 5]));
  await t.throwsAsync(openImages(path), refusal(/shape is \[1,3,5,5\]/));
  await t.throwsAsync(openImages(fixture('fortran-big-endian.npy')), refusal(/must be uint8/));
});

for (const name of ['out.npz', 'cfg-1.5']) {
  for (const channels of [1, 3]) {
    test(`${name} holds ${channels}-channel images only once finished`, async (t) => {
      const out = join(tempFolder(t), name);
      const batch = rampBatch(3, 100, 90, channels);
      const sink = openImageSink(out, { count: 6 });
      await sink.write(batch);
      await sink.write(batch);
      t.false(existsSync(out));
      await sink.finish();
      await sink.abort();
      t.true(Buffer.concat([batch.pixels, batch.pixels]).equals(concatBatches(await readAll(out)).pixels));
    });
  }
}

for (const name of ['out.npz', 'out.png', 'out']) {
  test(`${name} leaves nothing when aborted or short`, async (t) => {
    const folder = tempFolder(t);
    const [aborted, short] = [0, 1].map(() => openImageSink(join(folder, name), { count: 2 }));
    await aborted.write(rampBatch(1, 2, 2, 3));
    await aborted.abort();
    await short.write(rampBatch(1, 2, 2, 3));
    await t.throwsAsync(short.finish(), { message: /Expected 2 images, got 1/ });
    t.deepEqual(readdirSync(folder), []);
  });
}

test('an .npz that cannot be written fails the write that waits for it', async (t) => {
  const parent = join(tempFolder(t), 'parent');
  const sink = openImageSink(join(parent, 'out.npz'), { count: 1 });
  writeFileSync(parent, '');
  await t.throwsAsync(sink.write(rampBatch(1, 300, 300, 3)), refusal(/is a file/));
});

test('a grid is in reading order and records every setting', async (t) => {
  const out = join(tempFolder(t), 'grid.PNG');
  const images = [{ seed: 0 }, { seed: 1, prompt: '犬' }, { seed: 2 }];
  const sink = openImageSink(out, { count: 3 });
  await sink.write(rampBatch(3, 2, 1, 1), images);
  await sink.finish();
  t.deepEqual([...(await readAll(out))[0].pixels], [0, 2, 1, 3, 4, 0, 5, 0]);
  t.deepEqual(readPngSettings(out), { images });
  t.is(readPngSettings(fixture('images/e-grey.png')), undefined);
});

test('encodes JPEG and WebP', async (t) => {
  for (const [format, magic] of [
    ['jpeg', '\xff\xd8'],
    ['webp', 'RI'],
  ] as const) {
    const bytes = await encodeGrid(rampBatch(3, 8, 4, 3), { columns: 3, format });
    t.is(bytes.toString('latin1', 0, 2), magic);
    t.like((await readAll(tempFile(t, `a.${format}`, bytes)))[0], { height: 8, width: 12 });
  }
});

test('outputs that cannot work are refused early', async (t) => {
  const folder = dirname(tempFile(t, 'mine.txt', ''));
  t.throws(() => openImageSink(join(folder, 'a.bmp'), { count: 1 }), refusal(/unknown ending ".bmp"/));
  t.throws(() => openImageSink(folder, { count: 1 }), refusal(/already holds files/));
  const sink = openImageSink(join(folder, 'a.webp'), { count: 100_000 });
  await t.throwsAsync(sink.write(rampBatch(1, 64, 64, 1)), refusal(/too large for webp/));
});

test("the parameters text has the web UI's form, in a chunk that can hold it", (t) => {
  const record = {
    version: '1.0',
    model: '/home/me/a, b',
    recipe: 'float',
    sampler: 'dpm++2m',
    steps: 20,
    karras: true,
  };
  const image = {
    ...record,
    cfgScale: 7,
    width: 8,
    height: 16,
    seed: 1,
    longSeed: '4294967297',
    prompt: 'a café',
    negativePrompt: 'dark',
  };
  const text = parametersText({ images: [image, {}] });
  t.deepEqual(text.split('\n'), [
    'a café',
    'Negative prompt: dark',
    'Steps: 20, Sampler: DPM++ 2M, Schedule type: Karras, CFG scale: 7, Seed: 4294967297, Size: 8x16, Model: "a, b", RNG: CPU, Version: diffquant 1.0',
  ]);
  t.is(parametersChunk(text).toString('latin1'), `tEXtparameters\0${text}`);
  t.is(parametersChunk('狐').toString(), 'iTXtparameters\0\0\0\0\0狐');
});
