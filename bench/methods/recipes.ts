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

/** QVD as its paper has it: every pass stays, and every modulation layer gets a log2 grid. */
export function paperQvd(name: string, options: Pass['options'] = {}): RecipeInput {
  const recipe = varied(name, 'hidi-tq', { score: 'paper', ...options });
  return { ...recipe, passes: recipe.passes.map(({ optional, ...pass }) => pass) };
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
    ['plain log2', paperQvd(`hidi-tq:${bits}`, { search: false })],
    ['`hidi-tq`, as in its paper', paperQvd(`hidi-tq:${bits}`)],
    ['`scri`', named(`scri:${bits}`)],
    ['`qvd`, as in its paper', paperQvd(`qvd:${bits}`)],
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
    ...['rtn:w4a8', 'timestep-groups:w4a8'].map(entry),
    ['`qvd:w4a8`, as in its paper', paperQvd('qvd:w4a8')],
    ['`svdquant:w4a8`, in 3 parts', varied('svdquant:w4a8', 'svdquant', { parts: 3 })],
    entry('rtn:w4a4'),
  ];
  return entries.map(([label, recipe]) => [label, { ...recipe, calibration: { trajectories: 4 } }]);
}
