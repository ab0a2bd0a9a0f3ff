// Gives each layer of an upscaler its own bits, within a recipe's means. It runs the recipe's passes once at their usual
// bits, and a probe then prices the error that each finished layer really makes.
import { UserError } from '../../errors.js';
import { duringCall } from '../../models/call.js';
import { type Layer, weightCount } from '../../models/layer.js';
import { binary } from '../../tensor/elementwise.js';
import { scope } from '../../tensor/memory.js';
import { Tensor } from '../../tensor/tensor.js';
import { sumOf } from '../../tensor/values.js';
import { quantizeLayers } from '../calibration/layer-passes.js';
import type { QuantizationContext } from '../context.js';
import { integerKernels } from '../layer/integer-kernel.js';
import { allocate } from '../planning/allocation.js';
import { type LayerPlan, precisionFor, type RecipePlan } from '../recipes/apply-recipe.js';
import { callsOf, unseenRequest } from './measure.js';
import { addEffects, type LayerCall, probe } from './probe.js';

const PIECE = 'mean-bits';
const PROBED_CROPS = 8;
const MOST_BITS = 8;

interface Effect {
  /** The output's squared error from this layer. */
  error: number;
  /** How many values its input has. */
  values: number;
}

async function effectsOf(context: QuantizationContext, plans: readonly LayerPlan[]): Promise<Effect[]> {
  const kernels = integerKernels(context.network.layers, await quantizeLayers(context.aside('uniform'), plans));
  const effects = plans.map((): Effect => ({ error: 0, values: 0 }));
  const visitorOf = (layer: Layer, effect: Effect): ((call: LayerCall) => void) => {
    const [float, rounded = float] = [layer.kernel, kernels.get(layer)];
    return ({ input, outputGradient }) => {
      const shares = new Float32Array(layer.definition.outputs);
      const miss = (): Tensor => binary('sub', rounded.forward(input, {}), float.forward(input, {}));
      scope(() =>
        addEffects(shares, duringCall({ timesteps: Tensor.of([0]) }, miss), outputGradient, { rows: 1, count: 1 }),
      );
      effect.error += sumOf([...shares], (share) => share ** 2);
      effect.values += input.size;
    };
  };
  await probe(context, await callsOf(context, unseenRequest(context.recipe, PROBED_CROPS, 1)), {
    layers: new Map(plans.map(({ layer }, at) => [layer, visitorOf(layer, effects[at])])),
    advance: () => context.pause(),
  });
  return effects;
}

/** A layer may give up one bit for the others. */
function fewestBits(usual: number): number {
  return Math.max(2, usual - 1);
}

/** Each bit quarters a layer's squared error. */
export function allocateBits(
  layers: readonly { readonly bits: number; readonly size: number; readonly error: number }[],
  mean: number,
): number[] {
  const menus = layers.map(({ bits: usual, size, error }) =>
    Array.from({ length: MOST_BITS + 1 }, (_, bits) => ({
      bits,
      bytes: size * bits,
      seconds: 0,
      error: error * 4 ** (usual - bits),
    })).slice(fewestBits(usual)),
  );
  const total = sumOf(layers, ({ size }) => size);
  const chosen = allocate(menus, { bytes: mean * total, seconds: 1 });
  if (chosen) return chosen.map(({ bits }) => bits);
  const least = sumOf(layers, ({ bits, size }) => fewestBits(bits) * size) / total;
  throw new UserError(
    `meanBits of ${mean} is out of reach: a layer gives up one bit at most, which leaves a mean of ${least.toFixed(2)}; lower the recipe's weightBits or activationBits`,
  );
}

/** The plan as it is, unless its recipe has `meanBits`. */
export async function withMeanBits(context: QuantizationContext, plan: RecipePlan): Promise<RecipePlan> {
  const [{ meanBits }, { store }] = [context.recipe, context];
  if (!meanBits) return plan;
  const effects = store.read<Effect[]>(PIECE)?.notes ?? (await effectsOf(context, plan.layers));
  store.write(PIECE, { tensors: new Map(), notes: effects });
  const weights = allocateBits(
    plan.layers.map(({ layer, precision }, at) => ({
      bits: precision.weightBits,
      size: weightCount(layer.definition),
      error: effects[at].error,
    })),
    meanBits.weights,
  );
  const activations = allocateBits(
    effects.map(({ error, values }, at) => ({ bits: plan.layers[at].precision.activationBits, size: values, error })),
    meanBits.activations,
  );
  const layers = plan.layers.map((own, at) => ({
    ...own,
    precision: precisionFor({ ...own.precision, weightBits: weights[at], activationBits: activations[at] }),
  }));
  return { ...plan, layers };
}
