// The plain recipes on a model that is laid out unlike ours, and on calibration pictures that mislead.
import { join } from 'node:path';
import test from 'ava';
import { Similarity } from '../../eval/similarity.js';
import { quantize, upscale } from '../../index.js';
import { resolveRecipe } from '../../quant/recipes/recipe.js';
import { tempFolder } from '../formats/support.js';
import { draw } from '../pipelines/support.js';
import { PUBLIC } from './folder.js';

/** Of fashion-ddpm at `w4a8` without a measurement. */
const UNMEASURED_BYTES = 1_411_406;

test.serial('fashion-ddpm stays 49.5 dB from float at w8a8, and 41 at w4a8 for 3% more bytes', async (t) => {
  const [model, run] = [join(PUBLIC, 'fashion-ddpm'), { count: 40, steps: 20 }];
  const float = await draw({ ...run, model });
  for (const [name, least] of Object.entries({ w8a8: 49.5, w4a8: 41 })) {
    const recipe = { ...resolveRecipe(name), layerErrors: false };
    const { output, bytes } = await quantize({ model, recipe, output: join(tempFolder(t), name), threads: 1 });
    const { psnr } = new Similarity().add(float, await draw({ ...run, model: output })).means();
    t.log(`${name}: ${psnr.toFixed(2)} dB, ${bytes} bytes`);
    t.true(psnr >= least, name);
    if (name === 'w4a8') t.true(bytes <= 1.03 * UNMEASURED_BYTES);
  }
});

test.serial('RLFN at w8a8, calibrated on a smooth ramp, is no worse than with plain rounding', async (t) => {
  const set5 = { images: join(PUBLIC, 'set5/LR_x4'), reference: join(PUBLIC, 'set5/HR'), threads: 1 };
  const psnrOf = async (options) =>
    (
      await upscale({
        ...set5,
        model: join(PUBLIC, 'rlfn/rlfn_x4.onnx'),
        output: join(tempFolder(t), 'out'),
        ...options,
      })
    ).psnr;
  const pixels = Uint8Array.from({ length: 128 * 128 * 3 }, (_, at) => 60 + at / 384 + 20 * (at % 3));
  const recipe = { ...resolveRecipe('w8a8', 'upscaler'), calibration: { trajectories: 8 } };
  const fitted = await psnrOf({ recipe, calibration: { count: 1, height: 128, width: 128, channels: 3, pixels } });
  const unfitted = await psnrOf({ recipe: { ...recipe, passes: [{ method: 'rtn' }] } });
  t.log(`${fitted.toFixed(3)} dB, against ${unfitted.toFixed(3)}`);
  t.true(fitted >= unfitted);
});
