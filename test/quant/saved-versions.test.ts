// The fixtures were written by the release that introduced each format version. Never write them again.

import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { baseOf } from '../../quant/layer/base-layers.js';
import { resolveRecipe } from '../../quant/recipes/recipe.js';
import { loadDenoiser } from '../../quant/saved-model.js';
import { relativeError } from '../numbers.js';
import { assertPsnr, draw, readImages } from '../pipelines/support.js';
import { outputOf } from './saved-output.js';

const SAVED = 'test/fixtures/saved';

function savedBase(version: string) {
  const { network, quantization } = loadDenoiser(join(SAVED, version, 'dit'));
  return baseOf(network, quantization.layers);
}

for (const version of readdirSync(SAVED)) {
  for (const name of readdirSync(join(SAVED, version)).filter((name) => name !== 'pipeline')) {
    test(`the ${name} saved in format ${version} still gives its output, and its recipe still opens`, (t) => {
      const folder = join(SAVED, version, name);
      const { network, quantization } = loadDenoiser(folder, name === 'variant' ? savedBase(version) : undefined);
      t.true(relativeError(outputOf(network), JSON.parse(readFileSync(join(folder, 'output.json'), 'utf8'))) < 1e-3);
      t.like(resolveRecipe(quantization.recipe), quantization.recipe);
    });
  }
}

test('the pipeline saved in format 2 still draws its picture, and its recipe still opens', async (t) => {
  const model = join(SAVED, '2', 'pipeline');
  const images = await draw({ model, prompt: 'a red fox', seed: 1, steps: 2 });
  assertPsnr(t, images, await readImages(join(model, 'output.png')), 60);
  const { quantization } = loadDenoiser(join(model, 'unet'));
  t.like(quantization, { attentionBits: 8 });
  t.deepEqual(Object.keys(quantization.components), ['vae', 'text_encoder']);
  t.like(resolveRecipe(quantization.recipe), quantization.recipe);
});
