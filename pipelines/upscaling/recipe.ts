// What a recipe's name means for an upscaler. A denoiser has many steps in which to forget an error; here the rounding
// in the first and last layers goes straight into the picture, so the names lead to recipes that leave those in float.
import { UserError } from '../../errors.js';
import { readJson } from '../../formats/files.js';
import { packagePath } from '../../paths.js';
import { FLOAT_BITS, methodOf, parseRecipe, type Recipe, resolveRecipe } from '../../quant/recipes/recipe.js';
import type { RecipeSource } from '../calibration/calibrate.js';

const OWN_NAME = /^(dfsq:)?w[2-8]a[2-8]$/i;
const QARTSR_NAME = /^qartsr:w[\d.]+a\d+$/i;
/** With fewer bits, one grid for all the channels of a picture destroys it. */
const FEWEST_PLAIN_ACTIVATION_BITS = 6;

function fromFile(file: string, { name, weightBits, activationBits }: Recipe): Recipe {
  const json = readJson(packagePath('assets', 'upscaler-recipes', file)) as object;
  return parseRecipe({ ...json, name, weightBits, activationBits }, `recipe ${name}`);
}

/** In float, all that is left of it is the retraining. */
function qartsrRecipe(named: Recipe): Recipe {
  if (named.weightBits !== FLOAT_BITS) return fromFile('qartsr.json', named);
  const passes = [{ method: 'qartsr', options: { reversed: false, extended: false } }];
  return parseRecipe({ ...named, passes }, `recipe ${named.name}`);
}

export function resolveUpscalerRecipe(source: RecipeSource, kind: 'plain' | 'one-step' = 'plain'): Recipe {
  const recipe = resolveRecipe(source);
  const { name, activationBits } = recipe;
  if (recipe.passes.some(({ method }) => method === 'qartsr')) {
    if (kind === 'plain') throw new UserError(`recipe ${name}: qartsr is for diffusion models, and this is none`);
    if (typeof source === 'string' && QARTSR_NAME.test(source)) return qartsrRecipe(recipe);
  }
  const own = typeof source === 'string' && OWN_NAME.exec(source);
  if (own)
    return fromFile(own[1] || activationBits < FEWEST_PLAIN_ACTIVATION_BITS ? 'dfsq.json' : 'plain.json', recipe);
  const misfit = recipe.passes.find(
    (pass) => pass.method !== 'qartsr' && ['network', 'planner'].includes(methodOf(pass).kind),
  );
  if (misfit || recipe.sampling) {
    throw new UserError(`recipe ${name}: ${misfit?.method ?? '"sampling"'} is for denoisers, not for upscalers`);
  }
  return recipe;
}
