// What `w4a4+efficientdm` means: a recipe, and then a method that trains what it made.
import { UserError } from '../../errors.js';
import { PASS_KINDS } from '../method.js';
import { METHODS } from '../methods/registry.js';
import type { RecipeInput } from './schema.js';

type Pass = RecipeInput['passes'][number];

const ORDER: readonly unknown[] = [...PASS_KINDS, 'network', 'planner'];

function kindOf({ method }: Pick<Pass, 'method'>): string | undefined {
  return METHODS.get(method)?.kind;
}

/** `own` is the method's bundled recipe. It supplies a pass that the method cannot work without. */
export function followedBy(recipe: RecipeInput, name: string, own: Partial<RecipeInput> = {}): RecipeInput {
  const method = METHODS.get(name);
  if (method?.kind !== 'network') {
    const trainers = [...METHODS.keys()].filter((other) => kindOf({ method: other }) === 'network');
    throw new UserError(
      `recipe ${recipe.name}: a method that trains must follow the +; choose from ${trainers.join(', ')}`,
    );
  }
  const { needs, afterRecipe: options } = method;
  if (!needs || recipe.passes.some((pass) => pass.method === needs))
    return { ...recipe, passes: [...recipe.passes, { method: name, options }] };
  const isOfKind = (pass: Pass): boolean => kindOf(pass) === kindOf({ method: needs });
  const passes = [
    ...recipe.passes.filter((pass) => !isOfKind(pass)),
    ...(own.passes ?? []).filter(isOfKind),
    { ...own.passes?.find((pass) => pass.method === name), method: name, options },
  ];
  return {
    ...recipe,
    groupSize: own.groupSize ?? recipe.groupSize,
    passes: passes.sort((a, b) => ORDER.indexOf(kindOf(a)) - ORDER.indexOf(kindOf(b))),
  };
}
