import { existsSync, readdirSync } from 'node:fs';
import { basename } from 'node:path';
import { z } from 'zod';
import { UserError } from '../../errors.js';
import { parseWith, readJson } from '../../formats/files.js';
import type { LayerDefinition } from '../../models/layer.js';
import { packagePath } from '../../paths.js';
import { SAMPLER_NAMES } from '../../samplers/plan.js';
import { bitsSchema, groupSizeSchema, weightBitsSchema } from '../layer/quantized-layer.js';
import type { Method, PlannerMethod, RoundingPass } from '../method.js';
import { METHODS } from '../methods/registry.js';
import { patternsSchema, selects } from './layer-patterns.js';

const RECIPE_VERSION = 1;
export const FLOAT_BITS = 32;
const CALIBRATION_STEPS = 20;
const NAME = /^(?:([\w-]+):)?w(\d+|1\.58)a(\d+)$/i;

/** A name is printed in tables and progress bars. */
export const recipeNameSchema = z.string().regex(/^\P{Cc}+$/u, 'a name is one line of printable text');

const selection = { include: patternsSchema.default(['*']), exclude: patternsSchema.default([]) };

const recipeBitsSchema = z
  .int()
  .refine((bits) => bits === FLOAT_BITS || bitsSchema.safeParse(bits).success, 'expected 2 to 8 bits, or 32 for float');

export const samplingSchema = z
  .strictObject({
    sampler: z.enum(SAMPLER_NAMES).optional(),
    steps: z.int().min(1).max(100_000).optional(),
    /** In place of evenly spaced ones, from the noisiest down. */
    timesteps: z.array(z.int().min(0)).min(1).optional(),
    /** In a plan: how many steps these stand for. */
    prunedFrom: z.int().min(1).optional(),
    cfgScale: z.number().optional(),
    /** In pixels. */
    width: z.int().min(1).optional(),
    height: z.int().min(1).optional(),
    frames: z.int().min(1).optional(),
  })
  .refine(
    ({ steps, timesteps }) => !steps || !timesteps || steps === timesteps.length,
    'steps must count the timesteps',
  );

const recipeSchema = z
  .strictObject({
    version: z.literal(RECIPE_VERSION).default(RECIPE_VERSION),
    name: recipeNameSchema.optional(),
    weightBits: z
      .number()
      .refine(
        (bits) => bits === FLOAT_BITS || weightBitsSchema.safeParse(bits).success,
        'expected 1, 1.58, 2 to 8 bits, or 32 for float',
      ),
    activationBits: recipeBitsSchema,
    groupSize: groupSizeSchema.optional(),
    ...selection,
    overrides: z
      .array(
        z.strictObject({
          layers: patternsSchema,
          weightBits: weightBitsSchema.optional(),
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
        steps: z.int().min(1).max(1000).optional(),
        // Far from the seeds that people sample and score.
        seed: z.int().min(0).default(1_000_000_000),
      })
      .prefault({}),
    sampling: samplingSchema.optional(),
    training: z
      .strictObject({
        iterations: z.int().min(1).max(100_000_000).optional(),
        seconds: z.number().positive().optional(),
        batch: z.int().min(1).max(4096).optional(),
      })
      .optional(),
  })
  .refine(
    ({ weightBits, activationBits }) => (weightBits === FLOAT_BITS) === (activationBits === FLOAT_BITS),
    'weights and activations are both in float, or neither is',
  );

export type Sampling = z.output<typeof samplingSchema>;

/** A recipe as a user writes it. */
export type RecipeInput = z.input<typeof recipeSchema>;
/** A recipe with every default filled in. */
export type Recipe = z.output<typeof recipeSchema> & { name: string };

export function methodOf({ method }: Recipe['passes'][number]): Method {
  return METHODS.get(method) as Method;
}

/** Undefined only in a recipe that cannot work. */
export function roundingOf({ passes }: Recipe, definition: LayerDefinition): RoundingPass | undefined {
  for (const pass of passes) {
    const [method, { options }] = [methodOf(pass), pass];
    if (method.kind === 'weights' && selects(pass, definition) && method.appliesTo?.(definition, options) !== false)
      return { name: pass.method, method, options };
  }
  return undefined;
}

/** A recipe's planner, if it has one, and the recipe that is left for it to start from. */
export function splitPlanner(
  recipe: Recipe,
): { method: PlannerMethod; options: Record<string, unknown>; base: Recipe } | undefined {
  const pass = recipe.passes.find((each) => methodOf(each).kind === 'planner');
  if (!pass) return undefined;
  const passes = recipe.passes.filter((other) => other !== pass);
  const clash = passes.find((other) => !['transform', 'weights'].includes(methodOf(other).kind));
  if (clash) {
    throw new UserError(
      `recipe ${recipe.name}: ${pass.method} cannot plan with ${clash.method}; add that to the recipe.json that quantize leaves`,
    );
  }
  if (recipe.weightBits === FLOAT_BITS) throw new UserError(`recipe ${recipe.name}: ${pass.method} takes 2 to 8 bits`);
  return { method: methodOf(pass) as PlannerMethod, options: pass.options, base: { ...recipe, passes } };
}

export function calibrationSteps({ calibration, sampling }: Recipe): number {
  return sampling?.timesteps?.length ?? sampling?.steps ?? calibration.steps ?? CALIBRATION_STEPS;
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

function bundledRecipe(name: string): Partial<RecipeInput> | undefined {
  const path = packagePath('assets', 'recipes', `${name}.json`);
  return existsSync(path) ? (readJson(path) as RecipeInput) : undefined;
}

/** Other widths borrow the passes of the nearest recipe that was measured. */
function plainRecipe(weightBits: number, activationBits: number): Partial<RecipeInput> {
  if (weightBits === FLOAT_BITS) return { passes: [] };
  const nearest = weightBits < 7 ? Math.min(4, Math.max(2, weightBits)) : 8;
  return bundledRecipe(activationBits < 7 ? 'w4a4' : `w${nearest}a8`) ?? {};
}

/** A method without a recipe file of its own comes before plain rounding, or if it trains or plans, after the plain recipe. */
function methodRecipe(method: string, plain: Partial<RecipeInput>): Partial<RecipeInput> | undefined {
  const [bundled, kind] = [NAME.test(method) ? undefined : bundledRecipe(method), METHODS.get(method)?.kind];
  if (bundled || !kind) return bundled;
  if (kind === 'network' || kind === 'planner') return { ...plain, passes: [...(plain.passes ?? []), { method }] };
  return { passes: kind === 'weights' ? [{ method }] : [{ method }, { method: 'rtn' }] };
}

function methodNames(): string[] {
  const files = readdirSync(packagePath('assets', 'recipes')).map((file) => basename(file, '.json'));
  return [...new Set([...METHODS.keys(), ...files.filter((name) => !NAME.test(name))])];
}

function namedRecipe(name: string, method: string | undefined, weightBits: number, activationBits: number): Recipe {
  const inFloat = method !== undefined && weightBits === FLOAT_BITS && activationBits === FLOAT_BITS;
  const widths = method ? weightBitsSchema : bitsSchema;
  if (!inFloat && !(widths.safeParse(weightBits).success && bitsSchema.safeParse(activationBits).success)) {
    throw new UserError(
      `recipe ${name}: weights and activations take 2 to 8 bits, as in w4a8; for fewer, try paretoq:w1.58a8`,
    );
  }
  const plain = plainRecipe(weightBits, activationBits);
  const base = method ? methodRecipe(method, plain) : plain;
  if (!base)
    throw new UserError(`recipe ${name}: there is no method "${method}"; the methods are ${methodNames().join(', ')}`);
  return parseRecipe({ ...base, name, weightBits, activationBits }, `recipe ${name}`);
}

export function isRecipeName(text: string): boolean {
  return NAME.test(text);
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
