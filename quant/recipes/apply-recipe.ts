import { UserError } from '../../errors.js';
import { MAX_INTEGER_DEPTH, QUAD } from '../../kernels/binding.js';
import type { Layer, LayerDefinition } from '../../models/layer.js';
import type { Network } from '../../models/network.js';
import type { SamplingPlan } from '../../samplers/plan.js';
import { roundUp } from '../../tensor/prologue.js';
import { tapsOf } from '../../tensor/spatial/window.js';
import type { Precision } from '../layer/quantized-layer.js';
import { type LayerMethod, PASS_KINDS, type RoundingPass } from '../method.js';
import type { NetworkMethod } from '../training/method.js';
import { isRolePattern, matches, matchesAny, selects } from './layer-patterns.js';
import { methodOf, roundingOf } from './recipe.js';
import { FLOAT_BITS, type Recipe } from './schema.js';

export const DEFAULT_GROUP_SIZE = 64;
/** Above this many bits a code leaves no room in its byte for a group's multiplier. */
const WIDEST_GROUPED_CODE = 6;
const GRID_BITS = [2, 3, 4, 5, 6, 7, 8];

export interface PlannedPass {
  readonly method: LayerMethod;
  readonly options: unknown;
}

/** What a recipe asks for one layer. */
export interface LayerPlan {
  readonly layer: Layer;
  /** What the passes round, where that is not the layer's own weight. */
  readonly difference?: LayerDefinition;
  readonly precision: Precision;
  readonly passes: readonly PlannedPass[];
}

export interface NetworkPass {
  readonly name: string;
  readonly method: NetworkMethod;
  readonly options: unknown;
  /** The quantized layers that it may change. */
  readonly chosen: readonly Layer[];
  roundingOf(definition: LayerDefinition): RoundingPass | undefined;
}

export interface RecipePlan {
  readonly layers: readonly LayerPlan[];
  readonly network: readonly NetworkPass[];
  /** Whether a measurement has spoken against the recipe's 8-bit attention. */
  readonly floatAttention?: boolean;
}

/** The nearest precision that the kernels have. */
export function precisionFor({ weightBits, groupSize, activationBits }: Precision): Precision {
  return { weightBits, groupSize: weightBits > WIDEST_GROUPED_CODE ? 0 : groupSize, activationBits };
}

function precisionOf(recipe: Recipe, definition: LayerDefinition): Precision {
  let { weightBits, activationBits, groupSize = DEFAULT_GROUP_SIZE } = recipe;
  for (const override of recipe.overrides.filter(({ layers }) => matchesAny(layers, definition))) {
    weightBits = override.weightBits ?? weightBits;
    activationBits = override.activationBits ?? activationBits;
    groupSize = override.groupSize ?? groupSize;
  }
  return precisionFor({ weightBits, groupSize, activationBits });
}

function planLayer(recipe: Recipe, layer: Layer): LayerPlan {
  const { definition } = layer;
  const names: string[] = [];
  const passes = recipe.passes.flatMap((pass) => {
    const [method, { options }] = [methodOf(pass), pass];
    if (method.kind === 'planner') throw new UserError(`recipe ${recipe.name}: ${pass.method} plans only denoisers`);
    if (method.kind === 'network' || !selects(pass, definition) || method.appliesTo?.(definition, options) === false)
      return [];
    names.push(pass.method);
    return { method, options };
  });
  const ranks = passes.map(({ method }) => PASS_KINDS.indexOf(method.kind));
  const refuse = (rule: string): never => {
    throw new UserError(`recipe ${recipe.name}: ${layer.name} gets ${names.join(', ') || 'no pass'}, but ${rule}`);
  };
  if (ranks.length === 0 || ranks.indexOf(PASS_KINDS.indexOf('weights')) !== ranks.length - 1) {
    refuse('each layer needs exactly one pass that rounds its weights, as its last');
  }
  if (ranks.some((rank, index) => rank < ranks[index - 1]))
    refuse('its input must be transformed before a grid is fitted to it');
  for (const [index, { method, options }] of passes.entries()) {
    const later = passes.slice(index + 1).map((pass) => pass.method);
    const whyUnsupported = method.whyUnsupported?.(definition, later, options);
    if (whyUnsupported) refuse(`${names[index]} ${whyUnsupported}`);
  }
  if (tapsOf(definition.window) * roundUp(definition.inputs, QUAD) > MAX_INTEGER_DEPTH) {
    throw new UserError(`recipe ${recipe.name}: ${layer.name} sums more than ${MAX_INTEGER_DEPTH} inputs; exclude it`);
  }
  const precision = precisionOf(recipe, definition);
  const { formatBits = GRID_BITS } = passes[passes.length - 1].method;
  if (!formatBits.includes(precision.weightBits))
    refuse(`${names.at(-1)} rounds weights to ${formatBits.join(', ')} bits, not ${precision.weightBits}`);
  return { layer, precision, passes };
}

export function storesDifferences({ passes }: Recipe): boolean {
  return passes.map(methodOf).some((method) => method.kind === 'weights' && method.onDifferences);
}

function planNetwork(
  recipe: Recipe,
  network: Network,
  quantized: readonly Layer[],
  plan?: SamplingPlan,
): NetworkPass[] {
  return recipe.passes.flatMap((pass, index) => {
    const [method, { options }] = [methodOf(pass), pass];
    if (method.kind !== 'network') return [];
    const chosen = quantized.filter(({ definition }) => selects(pass, definition));
    const late = recipe.passes.slice(index).find((later) => methodOf(later).kind !== 'network');
    const earlier = recipe.passes.slice(0, index).map((before) => before.method);
    const subject = { chosen, roundingOf: (layer: LayerDefinition) => roundingOf(recipe, layer) };
    const whyUnsupported = late
      ? `must come after ${late.method}`
      : method.whyUnsupported?.({ ...subject, network, earlier, plan }, options);
    const following = method.comesLast && recipe.passes[index + 1];
    if (following) throw new UserError(`recipe ${recipe.name}: ${following.method} cannot follow ${pass.method}`);
    if (storesDifferences(recipe) && !method.onDifferences)
      throw new UserError(`recipe ${recipe.name}: ${pass.method} cannot train differences from a base`);
    if (whyUnsupported) throw new UserError(`recipe ${recipe.name}: ${pass.method} ${whyUnsupported}`);
    return { name: pass.method, method, options, ...subject };
  });
}

/** Fits a recipe to a network's layers, and refuses one that cannot work. It reads no weights. */
export function planRecipe(recipe: Recipe, network: Network, plan?: SamplingPlan): RecipePlan {
  const { layers } = network;
  const patterns = [
    ...[recipe, ...recipe.passes].flatMap(({ include, exclude }) => [...include, ...exclude]),
    ...recipe.overrides.flatMap((override) => override.layers),
  ];
  const idle = patterns.find(
    (pattern) => !isRolePattern(pattern) && !layers.some((layer) => matches(pattern, layer.definition)),
  );
  if (idle)
    throw new UserError(`recipe ${recipe.name}: "${idle}" matches no layer; "diffquant inspect" lists their names`);
  const inFloat = recipe.weightBits === FLOAT_BITS;
  const chosen = inFloat ? [] : layers.filter(({ definition }) => selects(recipe, definition));
  const passes = planNetwork(recipe, network, chosen, plan);
  if (chosen.length === 0 && (!inFloat || passes.length < recipe.passes.length)) {
    throw new UserError(`recipe ${recipe.name} leaves no layer to quantize`);
  }
  return { layers: chosen.map((layer) => planLayer(recipe, layer)), network: passes };
}
