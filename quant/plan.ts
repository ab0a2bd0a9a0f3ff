import { UserError } from '../errors.js';
import { MAX_INTEGER_DEPTH, QUAD } from '../kernels/binding.js';
import type { Layer, LayerDefinition } from '../models/layer.js';
import { roundUp } from '../tensor/stage.js';
import { tapsOf } from '../tensor/window.js';
import { isRolePattern, matches, matchesAny, selects } from './layer-patterns.js';
import type { Method } from './method.js';
import type { Precision } from './quantized-layer.js';
import { methodOf, type Recipe } from './recipe.js';

const DEFAULT_GROUP_SIZE = 64;
/** Above this many bits a code leaves no room in its byte for a group's multiplier. */
const WIDEST_GROUPED_CODE = 6;

export interface PlannedPass {
  readonly method: Method;
  readonly options: unknown;
}

/** What a recipe asks for one layer. */
export interface LayerPlan {
  readonly layer: Layer;
  readonly precision: Precision;
  readonly passes: readonly PlannedPass[];
}

function precisionOf(recipe: Recipe, definition: LayerDefinition): Precision {
  let { weightBits, activationBits, groupSize = DEFAULT_GROUP_SIZE } = recipe;
  for (const override of recipe.overrides.filter(({ layers }) => matchesAny(layers, definition))) {
    weightBits = override.weightBits ?? weightBits;
    activationBits = override.activationBits ?? activationBits;
    groupSize = override.groupSize ?? groupSize;
  }
  return { weightBits, groupSize: weightBits > WIDEST_GROUPED_CODE ? 0 : groupSize, activationBits };
}

function planLayer(recipe: Recipe, layer: Layer): LayerPlan {
  const { definition } = layer;
  const passes = recipe.passes.filter((pass) => selects(pass, definition));
  const rounding = passes.filter((pass) => methodOf(pass).rounds);
  if (rounding.length !== 1 || rounding[0] !== passes.at(-1)) {
    const given = passes.map(({ method }) => method).join(', ') || 'no pass';
    throw new UserError(
      `recipe ${recipe.name}: ${layer.name} gets ${given}, but each layer needs exactly one pass that rounds its weights, as its last`,
    );
  }
  if (tapsOf(definition.window) * roundUp(definition.inputs, QUAD) > MAX_INTEGER_DEPTH) {
    throw new UserError(`recipe ${recipe.name}: ${layer.name} sums more than ${MAX_INTEGER_DEPTH} inputs; exclude it`);
  }
  const planned = passes.map((pass) => ({ method: methodOf(pass), options: pass.options }));
  return { layer, precision: precisionOf(recipe, definition), passes: planned };
}

/** Fits a recipe to a network's layers, and refuses one that cannot work. It reads no weights. */
export function planRecipe(recipe: Recipe, layers: readonly Layer[]): LayerPlan[] {
  const patterns = [
    ...[recipe, ...recipe.passes].flatMap(({ include, exclude }) => [...include, ...exclude]),
    ...recipe.overrides.flatMap((override) => override.layers),
  ];
  const idle = patterns.find(
    (pattern) => !isRolePattern(pattern) && !layers.some((layer) => matches(pattern, layer.definition)),
  );
  if (idle)
    throw new UserError(`recipe ${recipe.name}: "${idle}" matches no layer; "diffquant inspect" lists their names`);
  const chosen = layers.filter(({ definition }) => selects(recipe, definition));
  if (chosen.length === 0) throw new UserError(`recipe ${recipe.name} leaves no layer to quantize`);
  return chosen.map((layer) => planLayer(recipe, layer));
}
