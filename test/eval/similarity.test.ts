import test from 'ava';
import { HIGHEST_PSNR, Similarity } from '../../eval/similarity.js';
import type { ImageBatch } from '../../formats/images/batch.js';
import { assertNear, REFERENCE } from './support.js';

function image([height, width, channels]: number[], values: number[]): ImageBatch {
  return { count: 1, height, width, channels, pixels: Uint8Array.from(values) };
}

for (const { shape, a, b, psnr, ssim } of REFERENCE.similarity) {
  test(`PSNR and SSIM match scikit-image at ${shape.join('×')}`, (t) => {
    const means = new Similarity().add(image(shape, a), image(shape, b)).means();
    assertNear(t, means.psnr, psnr, 1e-12);
    assertNear(t, means.ssim, ssim, 1e-10);
  });
}

test('identical images, even smaller than the window, have finite scores', (t) => {
  const tiny = image([2, 2, 1], [0, 9, 200, 255]);
  const { psnr, ssim } = new Similarity().add(tiny, tiny).means();
  t.is(psnr, HIGHEST_PSNR);
  assertNear(t, ssim, 1, 1e-12);
});
