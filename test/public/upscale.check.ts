import { join } from 'node:path';
import test from 'ava';
import { decodePicture } from '../../formats/images/picture.js';
import { quantize, upscale } from '../../index.js';
import { tempFolder } from '../formats/support.js';
import '../pipelines/support.js';
import { PUBLIC } from './folder.js';

const rlfn = (scale) => join(PUBLIC, `rlfn/rlfn_x${scale}.onnx`);
/** What 4-bit min-max rounding scores with an activation range for each channel, in simulation. */
const PER_CHANNEL_MIN_MAX = 24.4;

function set5(t, model, scale = 4, options = {}) {
  const [images, reference] = [join(PUBLIC, `set5/LR_x${scale}`), join(PUBLIC, 'set5/HR')];
  return upscale({ model, images, reference, output: join(tempFolder(t), 'out'), ...options });
}

/** After a save and a load, and calibrated on the built-in synthetic pictures. */
async function psnrOf(t, recipe) {
  const { output } = await quantize({ model: rlfn(4), recipe, output: join(tempFolder(t), 'model') });
  const { psnr } = await set5(t, output);
  t.log(`${recipe}: ${psnr.toFixed(3)} dB`);
  return psnr;
}

for (const [scale, published] of [
  [4, 32.24],
  [2, 38.07],
]) {
  test.serial(`float RLFN x${scale} scores its published ${published} dB on Set5`, async (t) => {
    const { psnr } = await set5(t, rlfn(scale), scale);
    t.true(Math.abs(psnr - published) <= 0.01, `${psnr}`);
  });
}

test.serial('w8a8 loses at most 0.05 dB', async (t) => {
  t.true((await set5(t, rlfn(4))).psnr - (await psnrOf(t, 'w8a8')) <= 0.05);
});

test.serial('dfsq:w4a4 beats rtn:w4a4 and per-channel min-max', async (t) => {
  t.true((await psnrOf(t, 'dfsq:w4a4')) > Math.max(await psnrOf(t, 'rtn:w4a4'), PER_CHANNEL_MIN_MAX));
});

test.serial('at a mean of 4.5 bits, dfsq loses under 0.5 dB', async (t) => {
  t.true((await set5(t, rlfn(4))).psnr - (await psnrOf(t, 'dfsq:w4.5a4.5')) < 0.5);
});

test.serial('tiles cost no quality, and no column or row of their difference stands out', async (t) => {
  const one = { images: join(PUBLIC, 'set5/LR_x2/baby.png') };
  const [whole, tiled] = [await set5(t, rlfn(2), 2, one), await set5(t, rlfn(2), 2, { ...one, tile: 128 })];
  t.true(Math.abs(whole.psnr - tiled.psnr) < 0.02, `${whole.psnr} against ${tiled.psnr}`);
  const [a, b] = await Promise.all([whole, tiled].map(({ output }) => decodePicture(join(output, 'baby.png'))));
  const [columns, rows] = [new Float64Array(a.width), new Float64Array(a.height)];
  for (const [at, value] of a.samples.entries()) {
    const [pixel, difference] = [Math.floor(at / 3), Math.abs(value - b.samples[at]) / 3];
    columns[pixel % a.width] += difference / a.height;
    rows[Math.floor(pixel / a.width)] += difference / a.width;
  }
  const worst = Math.max(...columns, ...rows);
  t.log(`the worst line differs by ${worst.toFixed(2)} levels on average`);
  t.true(worst < 0.5);
});
