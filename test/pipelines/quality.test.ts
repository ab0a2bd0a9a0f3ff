import test from 'ava';
import { compare } from '../../index.js';
import './support.js';

for (const [model, least8, least4] of [
  ['fashion-dit', 47, 36],
  ['fashion-unet', 33, 25],
] as const) {
  test.serial(`${model} stays ${least8} dB from float at w8a8 and ${least4} dB at w4a8, over 100 seeds`, async (t) => {
    const { results } = await compare({ model, recipes: ['w8a8', 'w4a8'], count: 100, steps: 20, threads: 1 });
    const [float, w8a8, w4a8] = results;
    t.log(`${w8a8.psnr?.toFixed(1)} and ${w4a8.psnr?.toFixed(1)} dB`);
    t.true(Number(w8a8.psnr) >= least8);
    t.true(Number(w4a8.psnr) >= least4);
    t.true(w4a8.bytes < w8a8.bytes && w8a8.bytes < float.bytes);
  });
}
