// The fixtures were written by the release that introduced each format version. Never write them again.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { baseOf } from '../../quant/layer/base-layers.js';
import { resolveRecipe } from '../../quant/recipes/recipe.js';
import { loadDenoiser } from '../../quant/saved-model.js';
import { relativeError } from '../numbers.js';
import { outputOf } from './saved-output.js';

const SAVED = 'test/fixtures/saved';

function savedBase(version: string) {
  const { network, quantization } = loadDenoiser(join(SAVED, version, 'dit'));
  return baseOf(network, quantization.layers);
}

for (const version of readdirSync(SAVED)) {
  for (const name of readdirSync(join(SAVED, version))) {
    test(`the ${name} saved in format ${version} still gives its output, and its recipe still opens`, (t) => {
      const folder = join(SAVED, version, name);
      const { network, quantization } = loadDenoiser(folder, name === 'variant' ? savedBase(version) : undefined);
      t.true(relativeError(outputOf(network), JSON.parse(readFileSync(join(folder, 'output.json'), 'utf8'))) < 1e-3);
      t.like(resolveRecipe(quantization.recipe), quantization.recipe);
    });
  }
}
