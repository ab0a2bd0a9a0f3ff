import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import test from 'ava';
import type { ImageBatch } from '../../formats/images/batch.js';
import { listImages } from '../../formats/images/files.js';
import { openImages } from '../../formats/images/source.js';
import { EXPECTED, inceptionFixture } from '../eval/random-inception.js';
import { refusal, tempFile } from './support.js';

async function readEach(path: string): Promise<ImageBatch[]> {
  const images: ImageBatch[] = [];
  for await (const image of (await openImages(path, { upright: false })).batches(1)) images.push(image);
  return images;
}

test("every format and colour mode gives PIL's pixels", async (t) => {
  const hashes: Record<string, string> = {};
  for (const folder of ['samples', 'formats']) {
    const names = listImages(inceptionFixture(folder));
    for (const [at, { pixels, channels }] of (await readEach(inceptionFixture(folder))).entries()) {
      const rgb = channels === 3 ? pixels : new Uint8Array(3 * pixels.length).map((_, i) => pixels[Math.floor(i / 3)]);
      hashes[`${folder}/${names[at]}`] = createHash('sha1').update(rgb).digest('hex');
    }
  }
  t.deepEqual(hashes, EXPECTED.pixels);
});

test('a zipped folder gives the images of the folder', async (t) => {
  const [zipped, plain] = await Promise.all(['reference.zip', 'reference'].map(inceptionFixture).map(readEach));
  t.deepEqual(
    zipped.map(({ pixels }) => pixels),
    plain.map(({ pixels }) => pixels),
  );
});

test('a truncated or empty image is named, whatever its format', async (t) => {
  for (const name of ['formats/a.ppm', 'formats/c-palette.bmp', 'samples/b-photo.JPG', 'samples/nested/deep/e.webp']) {
    const bytes = readFileSync(inceptionFixture(name));
    for (const length of [0, 20, bytes.length - 30]) {
      const path = tempFile(t, `cut.${name.split('.')[1]}`, bytes.subarray(0, length));
      await t.throwsAsync(readEach(path), refusal(/cut\.\w+: not a valid/), `${name} at ${length}`);
    }
  }
});
