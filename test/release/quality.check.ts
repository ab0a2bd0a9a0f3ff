import { join } from 'node:path';
import test from 'ava';
import { Similarity } from '../../eval/similarity.js';
import { readSafetensors, writeSafetensors } from '../../formats/weights/safetensors.js';
import { storedFloats, toFloat32 } from '../../formats/weights/stored-tensor.js';
import { compare } from '../../index.js';
import { bundled, copyFolder, draw } from '../pipelines/support.js';

for (const [model, floors] of [
  ['fashion-dit', { w8a8: 55, w4a8: 42.5, w4a4: 37 }],
  ['fashion-unet', { w8a8: 54.5, w4a8: 45, w4a4: 28 }],
] as const) {
  test.serial(
    `over 100 seeds, ${model} stays ${Object.values(floors).join(', ')} dB from float, and w4a8 beats gptq`,
    async (t) => {
      const { results } = await compare({
        model,
        recipes: [...Object.keys(floors), 'gptq:w4a8'],
        count: 100,
        steps: 20,
        threads: 1,
      });
      const { float, 'gptq:w4a8': gptq, ...plain } = Object.fromEntries(results.map((row) => [row.recipe, row]));
      t.log(
        results
          .slice(1)
          .map(({ recipe, psnr }) => `${recipe} ${psnr.toFixed(2)}`)
          .join(', '),
      );
      for (const [recipe, least] of Object.entries(floors)) t.true(plain[recipe].psnr >= least, recipe);
      t.true(plain.w4a8.psnr > gptq.psnr);
      t.true(plain.w4a8.bytes < plain.w8a8.bytes && plain.w8a8.bytes < float.bytes);
    },
  );
}

/** fashion-dit with two channels 64 times as large after each block's norms and in its values. Its function is the same. */
function rescaledDit(t): string {
  const [model, width, factor] = [copyFolder(t, bundled('fashion-dit')), 128, 64];
  const file = join(model, 'transformer', 'diffusion_pytorch_model.safetensors');
  const stored = [...readSafetensors(file).tensors];
  const values = new Map(stored.map(([key, tensor]) => [key, toFloat32(tensor).slice()]));
  for (let block = 0; block < 6; block++) {
    const of = (name) => values.get(`transformer_blocks.${block}.${name}`);
    const enlarge = (layer, row) => {
      for (let at = 0; at < width; at++) of(`${layer}.weight`)[row * width + at] *= factor;
      of(`${layer}.bias`)[row] *= factor;
    };
    for (const channel of [11 + 9 * block, 120 - 7 * block]) {
      for (const shift of [channel, 3 * width + channel]) {
        for (const row of [shift, shift + width]) enlarge('norm1.linear', row);
        of('norm1.linear.bias')[shift + width] += factor - 1;
      }
      enlarge('attn1.to_v', channel);
      for (const layer of ['attn1.to_q', 'attn1.to_k', 'attn1.to_v', 'attn1.to_out.0', 'ff.net.0.proj']) {
        const weight = of(`${layer}.weight`);
        for (let at = channel; at < weight.length; at += width) weight[at] /= factor;
      }
    }
  }
  writeSafetensors(file, new Map(stored.map(([key, { shape }]) => [key, storedFloats(values.get(key), shape)])));
  return model;
}

test.serial('two channels of every block that are 64 times as large cost fashion-dit at most 3 dB', async (t) => {
  const run = { count: 100, steps: 20 };
  const [float, model] = [await draw({ ...run, model: 'fashion-dit' }), rescaledDit(t)];
  const psnrOf = async (options) => new Similarity().add(float, await draw({ ...run, ...options })).means().psnr;
  t.true((await psnrOf({ model })) > 70);
  for (const recipe of ['w8a8', 'w4a8']) {
    const [plain, rescaled] = [await psnrOf({ model: 'fashion-dit', recipe }), await psnrOf({ model, recipe })];
    t.log(`${recipe}: ${plain.toFixed(2)} dB, and rescaled ${rescaled.toFixed(2)}`);
    t.true(rescaled >= plain - 3, recipe);
  }
});
