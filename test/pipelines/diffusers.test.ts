import test from 'ava';
import { imageAt } from '../../formats/images/batch.js';
import { readNpz } from '../../formats/npz.js';
import { packagePath } from '../../paths.js';
import { assertPsnr, draw } from './support.js';

// The settings of test/reference/images.py.
const SHARED = { count: 2, seed: 7, steps: 20 };
const SAMPLERS = [...readNpz(packagePath('test', 'fixtures', 'images', 'fashion-unet.npz')).keys()];
const CASES = [
  ...['fashion-dit', 'fashion-unet'].flatMap((model) =>
    SAMPLERS.map((sampler) => [sampler, { model, sampler }] as const),
  ),
  ['guided', { model: 'fashion-dit', cfgScale: 3 }] as const,
];

for (const [name, options] of CASES) {
  test.serial(`${options.model} gives diffusers' images: ${name}`, async (t) => {
    const stored = readNpz(packagePath('test', 'fixtures', 'images', `${options.model}.npz`)).get(name);
    const expected = { count: 2, height: 28, width: 28, channels: 1, pixels: stored?.bytes() ?? new Uint8Array(0) };
    const images = await draw({ ...SHARED, ...options });
    for (const index of [0, 1]) assertPsnr(t, imageAt(images, index), imageAt(expected, index), 50);
  });
}
