// Fashion-MNIST as a super-resolution task. Debian's dataset-fashion-mnist installs it where this looks by default.
import { join } from 'node:path';
import { readIdx } from '../../formats/idx.js';
import { writeNpz } from '../../formats/npz.js';
import { toArray } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { resizeBicubic } from '../../tensor/spatial/image-resize.js';
import { Tensor } from '../../tensor/tensor.js';

export const FASHION_FOLDER = '/usr/share/datasets/fashion-mnist';
export const SIDE = 28;
export const SCALE = 2;
export const SMALL_SIDE = SIDE / SCALE;

/** Gives the function that reads the pixels of `count` images from the `first` on. */
export async function openFashion(
  folder: string,
  set: 'train' | 't10k',
): Promise<(first: number, count: number) => Uint8Array> {
  const pixels = (await readIdx(join(folder, `${set}-images-idx3-ubyte.gz`))).bytes();
  return (first, count) => pixels.subarray(first * SIDE ** 2, (first + count) * SIDE ** 2);
}

/** Grey 8-bit squares, resized bicubically and rounded to 8 bits again. */
export function resized(pixels: Uint8Array, from: number, to: number): Uint8Array {
  const images = Tensor.of(pixels, [pixels.length / from ** 2, from, from, 1]);
  return new Uint8Array(new Uint8ClampedArray(scope(() => toArray(resizeBicubic(images, to, to)))).buffer);
}

export function writePictures(path: string, pixels: Uint8Array, side: number): Promise<void> {
  const shape = [pixels.length / side ** 2, side, side, 1];
  return writeNpz(path, new Map([['arr_0', { dtype: 'U8', shape, bytes: () => pixels }]]));
}
