import { join } from 'node:path';
import test from 'ava';
import { decodeImage } from '../../formats/images/codec.js';
import { listImages, wholeFile } from '../../formats/images/files.js';
import { decodePicture, openPictures, type Picture } from '../../formats/images/picture.js';
import { inceptionFixture } from '../eval/random-inception.js';
import { tempFile } from './support.js';

function rgbOf({ samples, channels }: Pick<Picture, 'samples' | 'channels'>): number[] {
  const offsets = channels < 3 ? [0, 0, 0] : [0, 1, 2];
  return [...samples].flatMap((_, at) => (at % channels ? [] : offsets.map((offset) => samples[at + offset])));
}

/** One row of pixels, after a header of version 4 and a palette. */
function bmp(bits: number, row: number[], { masks = [] as number[], palette = [] as number[] }): Buffer {
  const header = Buffer.alloc(14 + 108);
  const fields = {
    10: header.length + palette.length,
    14: 108,
    18: (8 * row.length) / bits,
    22: 1,
    28: bits,
    30: masks.length && 3,
  };
  header.write('BM');
  for (const [at, value] of Object.entries(fields)) header.writeUInt32LE(value, Number(at));
  for (const [index, mask] of masks.entries()) header.writeUInt32LE(mask, 54 + 4 * index);
  return Buffer.concat([header, Buffer.from(palette), Buffer.from(row)]);
}

// The scoring side is held to PIL in decoding.test.ts. It converts CMYK as PIL does, without a profile.
test('a picture to upscale has the colours of the same picture to score, in every format', async (t) => {
  for (const name of listImages(inceptionFixture('formats')).filter((name) => !name.includes('inks'))) {
    const path = join(inceptionFixture('formats'), name);
    const { pixels, channels } = await decodeImage(path, () => wholeFile(path), {});
    t.deepEqual(rgbOf(await decodePicture(path)), rgbOf({ samples: pixels, channels }), name);
  }
});

test('BMP and Netpbm keep their alpha, their greyness and their 16 bits', async (t) => {
  const decode = (name: string, bytes: Buffer): Promise<Picture> => decodePicture(tempFile(t, name, bytes));
  const masks = [0xff0000, 0xff00, 0xff, 0xff000000];
  const clear = await decode('a.bmp', bmp(32, [1, 2, 3, 4], { masks }));
  t.deepEqual(clear, { height: 1, width: 1, channels: 4, samples: Uint8Array.of(3, 2, 1, 4) });
  const palette = Array.from({ length: 1024 }, (_, at) => at >> 2);
  const grey = await decode('a.bmp', bmp(8, [0, 9, 200, 255], { palette }));
  t.deepEqual(grey, { height: 1, width: 4, channels: 1, samples: Uint8Array.of(0, 9, 200, 255) });
  const deep = await decode('a.pgm', Buffer.from('P5 2 1 65535\n\x01\x02\xff\xfe', 'latin1'));
  t.deepEqual(deep, { height: 1, width: 2, channels: 1, samples: Uint16Array.of(0x102, 0xfffe) });
});

test('a zipped folder gives the pictures of the folder, in any order', async (t) => {
  const [zipped, plain] = await Promise.all(['reference.zip', 'reference'].map(inceptionFixture).map(openPictures));
  for (const index of [...plain.names.keys()].reverse()) t.deepEqual(await zipped.read(index), await plain.read(index));
});
