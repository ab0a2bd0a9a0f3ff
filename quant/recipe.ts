import { existsSync } from 'node:fs';
import { basename } from 'node:path';
import { z } from 'zod';
import { UserError } from '../errors.js';
import { parseWith, readJson } from '../formats/files.js';
import { packagePath } from '../paths.js';
import { patternsSchema } from './layer-patterns.js';
import type { Method } from './method.js';
import { METHODS } from './methods/registry.js';
import { bitsSchema, groupSizeSchema } from './quantized-layer.js';

const RECIPE_VERSION = 1;
const NAME = /^(?:([\w-]+):)?w(\d+)a(\d+)$/i;

/** A name is printed in tables and progress bars. */
export const recipeNameSchema = z.string().regex(/^\P{Cc}+$/u, 'a name is one line of printable text');

const selection = { include: patternsSchema.default(['*']), exclude: patternsSchema.default([]) };

const recipeSchema = z.strictObject({
  version: z.literal(RECIPE_VERSION).default(RECIPE_VERSION),
  name: recipeNameSchema.optional(),
  weightBits: bitsSchema,
  activationBits: bitsSchema,
  groupSize: groupSizeSchema.optional(),
  ...selection,
  overrides: z
    .array(
      z.strictObject({
        layers: patternsSchema,
        weightBits: bitsSchema.optional(),
        activationBits: bitsSchema.optional(),
        groupSize: groupSizeSchema.optional(),
      }),
    )
    .default([{ layers: ['role:first', 'role:last', 'role:time-embedding'], weightBits: 8, activationBits: 8 }]),
  passes: z
    .array(
      z.strictObject({
        method: z.enum([...METHODS.keys()]),
        options: z.record(z.string(), z.unknown()).default({}),
        ...selection,
      }),
    )
    .min(1),
  calibration: z
    .strictObject({
      trajectories: z.int().min(1).max(65536).optional(),
      steps: z.int().min(1).max(1000).default(20),
      // Far from the seeds that people sample and score.
      seed: z.int().min(0).default(1_000_000_000),
    })
    .prefault({}),
});

/** A recipe as a user writes it. */
export type RecipeInput = z.input<typeof recipeSchema>;
/** A recipe with every default filled in. */
export type Recipe = z.output<typeof recipeSchema> & { name: string };

export function methodOf({ method }: Recipe['passes'][number]): Method {
  return METHODS.get(method) as Method;
}

export function parseRecipe(json: unknown, origin: string, fallbackName = 'custom'): Recipe {
  const recipe = parseWith(recipeSchema, json, origin);
  for (const pass of recipe.passes) {
    pass.options = parseWith(methodOf(pass).options, pass.options, `${origin}, options of ${pass.method}`) as Record<
      string,
      unknown
    >;
  }
  return { ...recipe, name: recipe.name ?? fallbackName };
}

function namedRecipe(name: string, method: string | undefined, weightBits: number, activationBits: number): Recipe {
  if (![weightBits, activationBits].every((bits) => bitsSchema.safeParse(bits).success)) {
    throw new UserError(`recipe ${name}: weights and activations take 2 to 8 bits, as in w4a8`);
  }
  if (method && !METHODS.has(method)) {
    throw new UserError(
      `recipe ${name}: there is no method "${method}"; the methods are ${[...METHODS.keys()].join(', ')}`,
    );
  }
  // Other widths borrow the passes of the nearest recipe that was measured.
  const nearest = activationBits < 6 ? 'w4a4' : weightBits < 7 ? 'w4a8' : 'w8a8';
  const base = method
    ? { passes: [{ method }] }
    : (readJson(packagePath('assets', 'recipes', `${nearest}.json`)) as object);
  return parseRecipe({ ...base, name, weightBits, activationBits }, `recipe ${name}`);
}

/** Takes a name such as `w4a8` or `rtn:w8a8`, the path of a JSON file, or the recipe itself. */
export function resolveRecipe(recipe: string | RecipeInput): Recipe {
  if (typeof recipe !== 'string') return parseRecipe(recipe, 'recipe');
  const match = NAME.exec(recipe.toLowerCase());
  if (match) return namedRecipe(match[0], match[1], Number(match[2]), Number(match[3]));
  if (!existsSync(recipe)) {
    throw new UserError(
      `unknown recipe "${recipe}": give bits (w4a8), a method and bits (rtn:w8a8), or a JSON file that exists`,
    );
  }
  return parseRecipe(readJson(recipe), recipe, basename(recipe, '.json'));
}
