import { UserError } from '../errors.js';
import { hasAttention, withFloatLimit } from '../models/layer.js';
import type { Network } from '../models/network.js';
import { dropIdleMemory } from '../tensor/memory.js';
import { quantizeLayers } from './calibration/layer-passes.js';
import { QuantizationContext, type QuantizeSettings } from './context.js';
import { type Base, differenceOf } from './layer/extensions/delta-base.js';
import { withMeanBits } from './measurement/mean-bits.js';
import { measuredPlan } from './measurement/measured-plan.js';
import { withoutIdlePasses } from './optional-passes.js';
import type { Quantization } from './quantization.js';
import { type LayerPlan, planRecipe, storesDifferences } from './recipes/apply-recipe.js';
import type { Recipe } from './recipes/schema.js';
import { beginTraining } from './training/context.js';

/** The base that a recipe's layers will differ from, if it is such a recipe. */
export function baseFor(recipe: Recipe, given: Base | undefined): Base | undefined {
  if (!storesDifferences(recipe)) return undefined;
  if (recipe.passes.some(({ method }) => method === 'kv'))
    throw new UserError(`recipe ${recipe.name}: kv cannot round the keys of a difference from a base; leave it out`);
  if (given) return given;
  throw new UserError(`recipe ${recipe.name} stores a denoiser's differences from another; give that one with --base`);
}

/** Runs a recipe on a float network, and leaves the network as it is. */
export async function quantizeNetwork(
  network: Network,
  recipe: Recipe,
  settings: QuantizeSettings,
): Promise<Quantization> {
  const context = new QuantizationContext(network, recipe, settings);
  const streamed = <Result>(body: () => Promise<Result>): Promise<Result> =>
    withFloatLimit(network.layers, context.limits.weights, body);
  const written = planRecipe(recipe, network, settings.sampling?.plan);
  const plan = await streamed(async () => withMeanBits(context, await measuredPlan(context, written)));
  const base = baseFor(recipe, settings.base);
  const layers = plan.layers.map(
    (each): LayerPlan => ({ ...each, difference: base && differenceOf(each.layer.definition, base) }),
  );
  let quantization: Quantization = {
    recipe,
    layers: await streamed(() => quantizeLayers(context, layers)),
    ...(base && { base }),
    sampling: recipe.sampling,
  };
  quantization = await streamed(() => withoutIdlePasses(context, quantization));
  for (const [index, pass] of plan.network.entries()) {
    const training = await beginTraining(context, pass, index, quantization);
    quantization = await pass.method.learn(training, pass.options);
    if (pass.method.bindsSampling) {
      const { sampler, steps } = training.plan;
      quantization = { ...quantization, sampling: { ...recipe.sampling, sampler, steps } };
    }
    dropIdleMemory();
  }
  // Last, so that whatever trains or calibrates has seen attention in float.
  const canRound = network.attention && hasAttention(network.layers) && !plan.floatAttention;
  return recipe.attentionBits === 8 && canRound ? { ...quantization, attentionBits: 8 } : quantization;
}
