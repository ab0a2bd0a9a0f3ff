// The ordinary recipes that a search ends in.
import { isDeepStrictEqual } from 'node:util';
import type { Precision } from '../layer/quantized-layer.js';
import { methodOf, parseRecipe, unmeasuredRecipe } from '../recipes/recipe.js';
import type { Recipe, Sampling } from '../recipes/schema.js';
import type { Variants } from './rounded-layers.js';

/** The plain recipe for those bits, or if `base` has passes or layers of its own, `base` at those bits. */
export function uniformRecipe(base: Recipe, weightBits: number, activationBits: number, sampling?: Sampling): Recipe {
  const plain = unmeasuredRecipe(base.weightBits, base.activationBits);
  const isPlain = (['passes', 'include', 'exclude'] as const).every((key) => isDeepStrictEqual(base[key], plain[key]));
  const { name, calibration } = base;
  const source = isPlain ? unmeasuredRecipe(weightBits, activationBits) : { ...base, weightBits, activationBits };
  return parseRecipe({ ...source, name, calibration, sampling }, `recipe ${name}`);
}

export function mixedRecipe(base: Recipe, variants: Variants, sampling?: Sampling): Recipe {
  const groups = new Map<string, Precision & { layers: string[] }>();
  for (const [{ name }, { precision }] of variants) {
    if (!precision) continue;
    const key = `${precision.weightBits} ${precision.groupSize} ${precision.activationBits}`;
    groups.set(key, { layers: [...(groups.get(key)?.layers ?? []), name], ...precision });
  }
  // The model's manifest holds the recipe, so the longest list of names is left unsaid.
  const [{ layers: _, ...usual }, ...overrides] = [...groups.values()].sort(
    (a, b) => b.layers.length - a.layers.length,
  );
  const inFloat = [...variants].flatMap(([{ name }, { precision }]) => (precision ? [] : name));
  const withDaq = [...variants].flatMap(([{ name }, { daq }]) => (daq ? { name, daq } : []));
  const passes: object[] = [...base.passes];
  if (withDaq.length > 0) {
    const { kind: _kind, ...options } = withDaq[0].daq;
    const place = base.passes.findIndex((pass) => methodOf(pass).kind === 'weights');
    passes.splice(place, 0, { method: 'daq', options, include: withDaq.map(({ name }) => name) });
  }
  const exclude = [...base.exclude, ...inFloat];
  return parseRecipe({ ...base, ...usual, overrides, exclude, passes, sampling }, `recipe ${base.name}`);
}
