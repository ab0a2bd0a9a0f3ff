import { existsSync, readdirSync } from 'node:fs';
import { basename } from 'node:path';
import { UserError } from '../../errors.js';
import { parseWith, readJson } from '../../formats/files.js';
import type { LayerDefinition } from '../../models/layer.js';
import { packagePath } from '../../paths.js';
import { bitsSchema, weightBitsSchema } from '../layer/quantized-layer.js';
import type { RoundingPass } from '../method.js';
import type { Method } from '../methods/registry.js';
import { METHODS } from '../methods/registry.js';
import { followedBy } from './followed-by.js';
import { selects } from './layer-patterns.js';
import {
  COMPONENT_KEYS,
  FLOAT_BITS,
  keyBeyondLayers,
  type Recipe,
  type RecipeInput,
  recipeSchemaFor,
  type Sampling,
} from './schema.js';

const NAME = /^(?:([\w-]+):)?w(\d+|1\.58)a(\d+)((?:\+[\w-]+)*)$/i;

const UPSCALER_NAME = /^(dfsq:)?w[2-8]a[2-8]$/i;
/** Such as `dfsq:w4.5a4.5`, whose bits are means. */
const MEAN_NAME = /^(?=.*\.)((?:dfsq:)?)w([2-7](?:\.\d+)?|8)a([2-7](?:\.\d+)?|8)$/i;
const QARTSR_NAME = /^qartsr:w[\d.]+a\d+$/i;
/** With fewer bits, one grid for all the channels of a picture destroys it. */
const FEWEST_PLAIN_ACTIVATION_BITS = 6;

/** What a recipe is for, which decides what its name means and which passes it may have. */
export type ModelKind = 'denoiser' | 'upscaler' | 'one-step';

export type { Recipe, RecipeInput, Sampling };

const recipeSchema = recipeSchemaFor([...METHODS.keys()]);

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

/** Undefined if nothing is fitted, or if the recipe trains or has a format that plain rounding cannot stand in for. */
export function withoutFittedPasses(recipe: Recipe): Recipe | undefined {
  const methods = recipe.passes.map(methodOf);
  const fits = (method: Method): boolean => 'calibrates' in method && method.calibrates;
  const isOwn = (method: Method): boolean => !('calibrates' in method) || (fits(method) && !!method.formatBits);
  if (!methods.some(fits) || methods.some(isOwn)) return undefined;
  const passes = recipe.passes.flatMap((pass, at) => {
    if (!fits(methods[at])) return pass;
    return methods[at].kind === 'weights' ? { ...pass, method: 'rtn', options: {} } : [];
  });
  return parseRecipe({ ...recipe, passes, measure: undefined }, `recipe ${recipe.name}`);
}

/** A recipe's planner, if it has one, and the recipe that is left for it to start from. */
export function splitPlanner(
  recipe: Recipe,
): { method: string; options: Record<string, unknown>; base: Recipe } | undefined {
  const pass = recipe.passes.find((each) => methodOf(each).kind === 'planner');
  if (!pass) return undefined;
  const passes = recipe.passes.filter((other) => other !== pass);
  const clash =
    passes.find((other) => !['transform', 'weights'].includes(methodOf(other).kind))?.method ??
    keyBeyondLayers(recipe) ??
    (recipe.measure && 'measure');
  if (clash) {
    throw new UserError(
      `recipe ${recipe.name}: ${pass.method} cannot plan with ${clash}; add that to the recipe.json that quantize leaves`,
    );
  }
  if (recipe.weightBits === FLOAT_BITS) throw new UserError(`recipe ${recipe.name}: ${pass.method} takes 2 to 8 bits`);
  return { method: pass.method, options: pass.options, base: { ...recipe, passes } };
}

export function parseRecipe(json: unknown, origin: string, fallbackName = 'custom'): Recipe {
  const recipe = parseWith(recipeSchema, json, origin);
  const ofComponents = Object.values(COMPONENT_KEYS).flatMap((key) => recipe[key]?.passes ?? []);
  const misfit = ofComponents.find((pass) => {
    const method = methodOf(pass);
    return method.kind === 'network' || method.kind === 'planner' || method.onDifferences;
  });
  if (misfit) throw new UserError(`${origin}: ${misfit.method} is for denoisers, not for a decoder or a text encoder`);
  const optional = recipe.passes.filter((pass) => pass.optional);
  if (optional.some((pass) => !['transform', 'activations'].includes(methodOf(pass).kind)))
    throw new UserError(`${origin}: only a pass that transforms or rounds a layer's input can be optional`);
  if (
    optional.length > 0 &&
    (recipe.measure ||
      recipe.passes.some((pass) => 'onDifferences' in methodOf(pass) && methodOf(pass).kind === 'weights'))
  )
    throw new UserError(`${origin}: an optional pass cannot go with "measure", or with differences from a base`);
  const needed = recipe.passes.map(methodOf).flatMap((method) => (method.kind === 'network' && method.needs) || []);
  const kept = optional.find(({ method }) => needed.includes(method));
  if (kept)
    throw new UserError(`${origin}: ${kept.method} cannot be optional, since a later pass trains what it makes`);
  for (const pass of [...recipe.passes, ...ofComponents]) {
    pass.options = parseWith(methodOf(pass).options, pass.options, `${origin}, options of ${pass.method}`) as Record<
      string,
      unknown
    >;
  }
  return { ...recipe, name: recipe.name ?? fallbackName };
}

/** A recipe's choice for one of a model's other networks, as a recipe of its own. Each input counts as one step. */
export function componentRecipe(recipe: Recipe, role: keyof typeof COMPONENT_KEYS): Recipe | undefined {
  const { version, name, calibration, [COMPONENT_KEYS[role]]: own } = recipe;
  return own && { version, name, ...own, calibration: { ...own.calibration, steps: 1, seed: calibration.seed } };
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

/** A plain recipe measures its denoiser, and tries the rest of the model in 8 bits. */
function measuring(plain: Partial<RecipeInput>): Partial<RecipeInput> {
  const measured = { measure: true, attentionBits: 8 as const };
  const component = { ...measured, weightBits: 8, activationBits: 8, passes: [{ method: 'rtn' }] };
  return { ...plain, ...measured, decoder: component, textEncoder: component };
}

/** The bits of a plain recipe with its layers' roles in place of a measurement. `distill:w4a4` and planning start from it. */
export function unmeasuredRecipe(weightBits: number, activationBits: number): Recipe {
  const name = `w${weightBits}a${activationBits}`;
  return parseRecipe(
    { ...plainRecipe(weightBits, activationBits), name, weightBits, activationBits },
    `recipe ${name}`,
  );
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

function namedRecipe([name, method, weights, activations, suffixes]: RegExpExecArray): Recipe {
  const [weightBits, activationBits, trainers] = [Number(weights), Number(activations), suffixes.split('+').slice(1)];
  const inFloat = method !== undefined && weightBits === FLOAT_BITS && activationBits === FLOAT_BITS;
  const widths = method ? weightBitsSchema : bitsSchema;
  if (!inFloat && !(widths.safeParse(weightBits).success && bitsSchema.safeParse(activationBits).success)) {
    throw new UserError(
      `recipe ${name}: weights and activations take 2 to 8 bits, as in w4a8; for fewer, try paretoq:w1.58a8`,
    );
  }
  const plain = plainRecipe(weightBits, activationBits);
  const base = method ? methodRecipe(method, plain) : measuring(plain);
  if (!base)
    throw new UserError(`recipe ${name}: there is no method "${method}"; the methods are ${methodNames().join(', ')}`);
  const first = { passes: [], ...base, name, weightBits, activationBits };
  const whole = trainers.reduce<RecipeInput>(
    (recipe, trainer) => followedBy(recipe, trainer, bundledRecipe(trainer)),
    first,
  );
  return parseRecipe(whole, `recipe ${name}`);
}

export function isRecipeName(text: string): boolean {
  return NAME.test(text) || MEAN_NAME.test(text);
}

function readRecipe(recipe: string | RecipeInput): Recipe {
  if (typeof recipe !== 'string') return parseRecipe(recipe, 'recipe');
  const match = NAME.exec(recipe.toLowerCase());
  if (match) return namedRecipe(match);
  if (!existsSync(recipe)) {
    throw new UserError(
      `unknown recipe "${recipe}": give bits (w4a8), a method and bits (rtn:w8a8), or a JSON file that exists`,
    );
  }
  return parseRecipe(readJson(recipe), recipe, basename(recipe, '.json'));
}

function upscalerFile(file: string, { name, weightBits, activationBits }: Recipe): Recipe {
  const json = readJson(packagePath('assets', 'upscaler-recipes', file)) as object;
  return parseRecipe({ ...json, name, weightBits, activationBits }, `recipe ${name}`);
}

/** In float, all that is left of it is the retraining. */
function qartsrRecipe(named: Recipe): Recipe {
  if (named.weightBits !== FLOAT_BITS) return upscalerFile('qartsr.json', named);
  const passes = [{ method: 'qartsr', options: { reversed: false, extended: false } }];
  return parseRecipe({ ...named, passes }, `recipe ${named.name}`);
}

/**
 * A denoiser has many steps in which to forget an error. An upscaler's rounding in the first and last layers goes
 * straight into the picture, so for it the names lead to recipes that leave those in float.
 */
function forUpscaler(recipe: Recipe, source: string | RecipeInput, kind: ModelKind): Recipe {
  const { name, activationBits } = recipe;
  if (recipe.passes.some(({ method }) => method === 'qartsr')) {
    if (kind === 'upscaler') throw new UserError(`recipe ${name}: qartsr is for diffusion models, and this is none`);
    if (typeof source === 'string' && QARTSR_NAME.test(source)) return qartsrRecipe(recipe);
  }
  const own = typeof source === 'string' && UPSCALER_NAME.exec(source);
  if (own)
    return upscalerFile(own[1] || activationBits < FEWEST_PLAIN_ACTIVATION_BITS ? 'dfsq.json' : 'plain.json', recipe);
  const misfit = recipe.passes.find(
    (pass) => pass.method !== 'qartsr' && ['network', 'planner'].includes(methodOf(pass).kind),
  );
  if (misfit || recipe.sampling) {
    throw new UserError(`recipe ${name}: ${misfit?.method ?? '"sampling"'} is for denoisers, not for upscalers`);
  }
  return recipe;
}

function meanRecipe([name, method, ...means]: RegExpExecArray): Recipe {
  const [weights, activations] = means.map(Number);
  const usual = resolveRecipe(`${method}w${Math.floor(weights)}a${Math.floor(activations)}`, 'upscaler');
  return { ...usual, name: name.toLowerCase(), meanBits: { weights, activations } };
}

/** Takes a name such as `w4a8`, `rtn:w8a8` or `w4a4+efficientdm`, the path of a JSON file, or the recipe itself. */
export function resolveRecipe(source: string | RecipeInput, kind: ModelKind = 'denoiser'): Recipe {
  const means = typeof source === 'string' && MEAN_NAME.exec(source);
  const recipe = means ? meanRecipe(means) : readRecipe(source);
  if (recipe.meanBits && kind !== 'upscaler')
    throw new UserError(
      `recipe ${recipe.name}: mean bits are for upscalers that are not diffusion models; a plain recipe, such as w4a4, measures a diffusion model`,
    );
  return kind === 'denoiser' ? recipe : forUpscaler(recipe, source, kind);
}
