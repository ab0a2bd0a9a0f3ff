// The recipes behind the rows: each method, each of its parts, and its paper's baseline.
import { type RecipeInput, resolveRecipe } from '../../quant/recipes/recipe.js';

type Pass = RecipeInput['passes'][number];
type Entry = readonly [label: string, recipe: RecipeInput];

/** A named recipe with other options for one of its methods. */
export function varied(name: string, method: string, options: Pass['options']): RecipeInput {
  const recipe = resolveRecipe(name);
  return {
    ...recipe,
    passes: recipe.passes.map((pass) =>
      pass.method === method ? { ...pass, options: { ...pass.options, ...options } } : pass,
    ),
  };
}

function named(name: string): RecipeInput {
  return resolveRecipe(name);
}

export function untrained(bits: string): Entry[] {
  const groups = (options: Pass['options']): RecipeInput =>
    varied(`timestep-groups:${bits}`, 'timestep-groups', options);
  const gptq = named(`gptq:${bits}`);
  return [
    ['`rtn`', named(`rtn:${bits}`)],
    ['`gptq`', gptq],
    ['static, min-max', groups({ groups: 1, clip: false })],
    ['static, clipped (baseline)', groups({ groups: 1 })],
    ['8 equal groups', groups({ even: true })],
    ['`timestep-groups`', groups({})],
    ['plain log2', varied(`hidi-tq:${bits}`, 'hidi-tq', { search: false })],
    ['`hidi-tq`', named(`hidi-tq:${bits}`)],
    ['`scri`', named(`scri:${bits}`)],
    ['`qvd`', named(`qvd:${bits}`)],
    ['smoothing alone', varied(`svdquant:${bits}`, 'svdquant', { rank: 0 })],
    ['low rank alone', varied(`svdquant:${bits}`, 'svdquant', { parts: 1 })],
    ['`svdquant`', named(`svdquant:${bits}`)],
    ['`hadamard`', named(`hadamard:${bits}`)],
    ['`dfsq`', named(`dfsq:${bits}`)],
    ['`daq`, `gptq`', { ...gptq, passes: [{ method: 'daq' }, ...gptq.passes] }],
    ['`diffpro`', named(`diffpro:${bits}`)],
    ['plain', named(bits)],
  ];
}

/** Fewer trajectories than its default of 16, which takes minutes for each of these rows. */
export function forFaces(): Entry[] {
  const entry = (name: string): Entry => [`\`${name}\``, named(name)];
  const entries: Entry[] = [
    ...['rtn:w4a8', 'timestep-groups:w4a8', 'qvd:w4a8'].map(entry),
    ['`svdquant:w4a8`, in 3 parts', varied('svdquant:w4a8', 'svdquant', { parts: 3 })],
    ...['w4a8', 'rtn:w4a4', 'w4a4'].map(entry),
  ];
  return entries.map(([label, recipe]) => [label, { ...recipe, calibration: { trajectories: 4 } }]);
}
