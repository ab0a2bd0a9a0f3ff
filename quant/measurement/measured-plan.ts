// What a recipe with `measure` does before its passes: it finds what each layer's rounding would do to the final sample,
// and gives each the transform and the bits that leave the least error within the recipe's own size and time.
import { storedFloats, toFloat32 } from '../../formats/weights/stored-tensor.js';
import { withFloatLimit } from '../../models/layer.js';
import { dropIdleMemory } from '../../tensor/memory.js';
import { sumOf } from '../../tensor/values.js';
import type { QuantizationContext } from '../context.js';
import type { InputTransform } from '../layer/input-transform.js';
import type { Precision } from '../layer/quantized-layer.js';
import type { LayerMethod } from '../method.js';
import { gptq } from '../methods/gptq.js';
import { hadamard } from '../methods/hadamard.js';
import { rtn } from '../methods/rtn.js';
import { smoothing } from '../methods/smoothing.js';
import { unrounded } from '../methods/unrounded.js';
import { allocate, totalOf } from '../planning/allocation.js';
import {
  DEFAULT_GROUP_SIZE,
  type LayerPlan,
  type PlannedPass,
  type RecipePlan,
  storesDifferences,
} from '../recipes/apply-recipe.js';
import type { Recipe } from '../recipes/schema.js';
import { type Choice, costsOf, type LayerForm } from './choices.js';
import { measure } from './measure.js';
import { dampingOf, menuOf, trajectoryWeights } from './menus.js';
import { rotationOf } from './transforms.js';

const PIECE = 'measured';
/** How much larger and slower the network may be than its recipe would make it unmeasured. */
const ALLOWANCE = { bytes: 0.022, seconds: 0.05 };
/** Attention goes to integers if that adds no more than this share to the squared error, which is half a decibel. */
const ATTENTION_SHARE = 0.12;

interface Decisions {
  /** By layer. One that is not here stays as the recipe has it. */
  readonly forms: Readonly<Record<string, LayerForm>>;
  readonly floatAttention: boolean;
}

/** The measured transform takes the place of these two. Other passes bring what it would upset. */
function isMeasurable({ passes }: LayerPlan): boolean {
  return passes.every(({ method }) => [hadamard, smoothing, gptq, rtn].some((known) => known === method));
}

/** What the recipe would make of a layer unmeasured, as far as its costs go. */
function namedForm({ layer, precision, passes }: LayerPlan): LayerForm {
  const has = (method: unknown): boolean => passes.some((pass) => pass.method === method);
  const divisors = has(smoothing) ? new Float32Array(layer.definition.inputs) : undefined;
  return { precision, transform: { divisors, rotation: has(hadamard) ? rotationOf(layer.definition) : undefined } };
}

/** One trajectory shows a single subject, so on its word a layer gives up one bit and no more. */
function precisionsOf({ precision }: LayerPlan, recipe: Recipe, trajectories: number): Precision[] {
  const fewest = Math.max(2, Math.min(precision.weightBits, recipe.weightBits) - (trajectories > 1 ? 2 : 1));
  const groupSize = precision.groupSize || (recipe.groupSize ?? DEFAULT_GROUP_SIZE);
  const widths = Array.from({ length: 9 - fewest }, (_, at) => fewest + at);
  // Beside 4-bit layers, wider ones keep up on plain AVX2 only without groups.
  const isGrouped = (bits: number): boolean => bits <= 4 || recipe.weightBits > 4;
  return widths.map((weightBits) => ({ ...precision, weightBits, groupSize: isGrouped(weightBits) ? groupSize : 0 }));
}

async function decide(context: QuantizationContext, plans: readonly LayerPlan[]): Promise<Decisions> {
  const [measurement, costs] = [await measure(context, plans), await context.costs()];
  const weights = trajectoryWeights(measurement);
  const menus = new Map<LayerPlan, Choice[]>();
  for (const layer of measurement.layers) {
    const precisions = precisionsOf(layer.plan, context.recipe, measurement.trajectories);
    const menu = menuOf(layer, weights, precisions, costs.of(layer.plan.layer).rows);
    if (menu) menus.set(layer.plan, menu);
    await context.pause();
  }
  const measured = [...menus.keys()];
  const named = totalOf(
    measured.map((plan) => costsOf(plan.layer.definition, costs.of(plan.layer).rows, namedForm(plan))),
  );
  const limits = {
    bytes: (1 + ALLOWANCE.bytes) * named.bytes,
    seconds: named.seconds + ALLOWANCE.seconds * (named.seconds + measurement.otherWork),
  };
  const chosen = allocate([...menus.values()], limits) ?? [];
  const attentionError = measurement.attentionErrors?.reduce((sum, error, at) => sum + error * weights[at], 0);
  return {
    forms: Object.fromEntries(chosen.map(({ bytes, seconds, error, ...form }, at) => [measured[at].layer.name, form])),
    floatAttention: !((attentionError ?? Infinity) <= ATTENTION_SHARE * sumOf(chosen, ({ error }) => error)),
  };
}

function keep({ store }: QuantizationContext, { forms, floatAttention }: Decisions): void {
  const entries = Object.entries(forms);
  const tensors = entries.flatMap(([name, { transform: { divisors } = {} }]) =>
    divisors ? [[name, storedFloats(divisors, [divisors.length])] as const] : [],
  );
  const rest = entries.map(([name, form]) => [name, { ...form, transform: { rotation: form.transform?.rotation } }]);
  store.write(PIECE, { tensors: new Map(tensors), notes: { forms: Object.fromEntries(rest), floatAttention } });
}

function kept({ store }: QuantizationContext): Decisions | undefined {
  const piece = store.read<Decisions>(PIECE);
  if (!piece) return undefined;
  const forms = Object.entries(piece.notes.forms).map(([name, form]) => {
    const stored = piece.tensors.get(name);
    return [name, { ...form, transform: { ...form.transform, divisors: stored && toFloat32(stored) } }];
  });
  return { ...piece.notes, forms: Object.fromEntries(forms) };
}

function givenTransform(transform: InputTransform): LayerMethod {
  return { ...unrounded, kind: 'transform', begin: () => ({ apply: (state) => ({ ...state, ...transform }) }) };
}

/** None for a layer that stays in float. */
function inForm(plan: LayerPlan, { precision, transform = {}, damping, ...form }: LayerForm): LayerPlan[] {
  if (!precision) return [];
  const { method, options } = plan.passes[plan.passes.length - 1];
  const dropped = damping === undefined && dampingOf(plan) !== undefined;
  const passes: PlannedPass[] = [
    ...(transform.divisors || transform.rotation ? [{ method: givenTransform(transform), options: {} }] : []),
    ...(form.unrounded ? [{ method: unrounded, options: {} }] : []),
    dropped ? { method: rtn, options: { clip: false } } : { method, options: { ...(options as object), damping } },
  ];
  return [{ ...plan, precision, passes }];
}

/** The plan as it is, unless its recipe says to measure. */
export async function measuredPlan(context: QuantizationContext, plan: RecipePlan): Promise<RecipePlan> {
  const measurable = plan.layers.filter(isMeasurable);
  if (!context.recipe.measure || measurable.length === 0 || storesDifferences(context.recipe)) return plan;
  let decisions = kept(context);
  if (!decisions) {
    // The tape takes the place of a large network's weights.
    const held = context.limits.weights < Infinity ? 0 : Infinity;
    decisions = await withFloatLimit(context.network.layers, held, () => decide(context, measurable));
    keep(context, decisions);
    dropIdleMemory();
    await context.report({ stage: 'measuring', fraction: 1 });
  }
  const forms = new Map(Object.entries(decisions.forms));
  const layers = plan.layers.flatMap((own) => {
    const form = forms.get(own.layer.name);
    return form ? inForm(own, form) : own;
  });
  const quantized = new Set(layers.map(({ layer }) => layer));
  return {
    layers,
    network: plan.network.map((pass) => ({ ...pass, chosen: pass.chosen.filter((layer) => quantized.has(layer)) })),
    floatAttention: decisions.floatAttention,
  };
}
