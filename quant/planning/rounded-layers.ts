// Every layer, rounded once at each weight precision. A candidate is put together from these without calibrating.

import type { Layer } from '../../models/layer.js';
import type { GroupedSettings } from '../activations/grouped.js';
import { quantizeLayers } from '../calibration/layer-passes.js';
import { QuantizationContext } from '../context.js';
import { integerKernels } from '../layer/integer-kernel.js';
import {
  gridOf,
  type LayerSettings,
  type Precision,
  type QuantizedLayer,
  storeLayer,
} from '../layer/quantized-layer.js';
import type { LayerMethod } from '../method.js';
import type { ProgressStore } from '../progress-store.js';
import { type LayerPlan, precisionFor } from '../recipes/apply-recipe.js';
import type { Recipe } from '../recipes/schema.js';
import type { CandidateEvaluator, Kernels } from './evaluator.js';

/** One way to run a layer. */
export interface Variant {
  /** Absent for float. */
  readonly precision?: Precision;
  readonly daq?: GroupedSettings;
}

export type Variants = ReadonlyMap<Layer, Variant>;

/** The same for precisions that round the layer's weights alike, as all groups wider than the layer do. */
export function roundingKey({ definition }: Layer, { weightBits, groupSize }: Precision): string {
  return `w${weightBits}g${Math.min(groupSize, definition.inputs)}`;
}

export class RoundedLayers {
  private readonly rounded = new Map<string, QuantizedLayer>();
  private readonly store: ProgressStore;

  constructor(
    private readonly evaluator: CandidateEvaluator,
    private readonly plans: readonly LayerPlan[],
    private readonly wanted: { weightBits: readonly number[]; groupSizes: readonly number[] },
  ) {
    this.store = evaluator.store;
  }

  /** The distinct roundings of a layer, with the activation bits of its recipe. */
  precisionsOf({ layer, precision }: LayerPlan): Precision[] {
    const all = this.wanted.weightBits.flatMap((weightBits) =>
      this.wanted.groupSizes.map((groupSize) => precisionFor({ ...precision, weightBits, groupSize })),
    );
    const keys = all.map((each) => roundingKey(layer, each));
    return all.filter((_, index) => keys.indexOf(keys[index]) === index);
  }

  async fill(recipe: Recipe): Promise<void> {
    const pending = this.plans.filter((plan) => !this.precisionsOf(plan).every((each) => this.restore(plan, each)));
    const context = new QuantizationContext(this.evaluator.network, recipe, this.evaluator.settingsFor(recipe));
    await quantizeLayers(
      context,
      pending.map((plan) => this.atEveryPrecision(plan)),
    );
  }

  layerOf(layer: Layer, precision: Precision, daq?: GroupedSettings): QuantizedLayer {
    const { settings, tensors } = this.rounded.get(this.pieceOf(layer, precision)) as QuantizedLayer;
    return { settings: { ...settings, ...precision, ...(daq && { activations: daq }) }, tensors };
  }

  layersOf(variants: Variants): Map<string, QuantizedLayer> {
    return new Map(
      [...variants].flatMap(([layer, { precision, daq }]) =>
        precision ? [[layer.name, this.layerOf(layer, precision, daq)] as const] : [],
      ),
    );
  }

  kernelsOf(variants: Variants): Kernels {
    return integerKernels([...variants.keys()], this.layersOf(variants));
  }

  private pieceOf(layer: Layer, precision: Precision): string {
    return `layer-${this.evaluator.network.layers.indexOf(layer)}-${roundingKey(layer, precision)}`;
  }

  private restore({ layer }: LayerPlan, precision: Precision): boolean {
    const name = this.pieceOf(layer, precision);
    const piece = this.store.read<LayerSettings>(name);
    if (piece) this.rounded.set(name, { settings: piece.notes, tensors: piece.tensors });
    return piece !== undefined;
  }

  /** The pass that rounds observes the layer once, and is applied many times. */
  private atEveryPrecision(plan: LayerPlan): LayerPlan {
    const { method, options } = plan.passes[plan.passes.length - 1];
    const precisions = this.precisionsOf(plan);
    const repeated: LayerMethod = {
      ...method,
      cost(subject) {
        const cost = method.cost(subject, options);
        return { ...cost, applying: cost.applying * precisions.length };
      },
      begin: (subject) => {
        const pass = method.begin(subject, options);
        return {
          observe: (observation) => pass.observe?.(observation),
          apply: (state) =>
            precisions.reduce((_, precision) => {
              const own = { ...state.precision, ...precision };
              const result = pass.apply({ ...state, precision: own, grid: gridOf(state.definition, own) });
              if (result.integers) this.keep(plan, precision, storeLayer({ ...result, integers: result.integers }));
              return result;
            }, state),
        };
      },
    };
    return { ...plan, passes: [...plan.passes.slice(0, -1), { method: repeated, options }] };
  }

  /** What is read back from the cache stays on disk, so a large model's rounded layers do not fill the memory. */
  private keep(plan: LayerPlan, precision: Precision, layer: QuantizedLayer): void {
    const name = this.pieceOf(plan.layer, precision);
    this.store.write(name, { tensors: layer.tensors, notes: layer.settings });
    if (!this.restore(plan, precision)) this.rounded.set(name, layer);
  }
}
