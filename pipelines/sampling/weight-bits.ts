// The width that a run asks of a model whose weights are slices.
import { UserError } from '../../errors.js';
import { hasRouter } from '../../quant/layer/extensions/slice-router.js';
import type { Quantization } from '../../quant/quantization.js';
import { type RecipeInput, resolveRecipe } from '../../quant/recipes/recipe.js';
import { ALL_BITS, SLICE_BITS, slicesFormat } from '../../quant/weights/slices.js';

export interface WidthOptions {
  /** For a model made by `mobiquant` or `slices`: the tokens' mean width, from 2 to 8. Only the first takes fractions. */
  readonly weightBits?: number;
}

type Layers = Quantization['layers'];

/** For each layer in slices, or each such pass of a recipe that is yet to run: whether it has a router. */
function routedParts(layers: Layers | undefined, recipe: string | RecipeInput | undefined): boolean[] {
  if (layers)
    return [...layers.values()].flatMap(({ settings, tensors }) =>
      settings.format?.kind === slicesFormat.kind ? hasRouter(tensors) : [],
    );
  const methods = recipe === undefined ? [] : resolveRecipe(recipe).passes.map(({ method }) => method);
  return methods.includes('slices') ? [methods.includes('mobiquant')] : [];
}

export function resolveWeightBits(
  { weightBits, recipe }: WidthOptions & { readonly recipe?: string | RecipeInput },
  layers?: Layers,
): number | undefined {
  if (weightBits === undefined) return undefined;
  if (!(typeof weightBits === 'number' && weightBits >= SLICE_BITS && weightBits <= ALL_BITS))
    throw new UserError(`--weight-bits must be from ${SLICE_BITS} to ${ALL_BITS}, not ${weightBits}`);
  const routed = routedParts(layers, recipe);
  if (routed.length === 0)
    throw new UserError('--weight-bits needs a model whose weights are slices, such as one made by mobiquant:w4a8');
  if (!Number.isInteger(weightBits) && routed.includes(false))
    throw new UserError(
      `--weight-bits ${weightBits} needs routers, which mobiquant trains; slices alone take a whole number`,
    );
  return weightBits;
}
