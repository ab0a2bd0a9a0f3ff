// The options of a job that change its recipe.

import { UserError } from '../../errors.js';
import { methodOf, parseRecipe, type Recipe, splitPlanner } from '../../quant/recipes/recipe.js';
import { calibrationSteps } from '../../quant/recipes/schema.js';
import type { NetworkMethod } from '../../quant/training/method.js';
import { resolveNames } from '../../samplers/names.js';
import type { Job } from '../job.js';

export interface RecipeOptions {
  /** For a recipe that trains: how many updates each of its methods makes. */
  readonly iterations?: number;
  /** The most seconds that each of those methods takes. Unlike `iterations`, it does not give the same model twice. */
  readonly timeBudget?: number;
  /** Adds gates that skip this share of a DiT's attention and feed-forward modules. */
  readonly lazyRatio?: number;
  /** For a recipe that plans: the most bytes that the denoiser takes on disk. */
  readonly maxSize?: number;
  /** Likewise, the most seconds for each image, at the job's batch size and threads. */
  readonly maxLatency?: number;
  /** Likewise, the least mean PSNR against the float model's images, in dB. */
  readonly minPsnr?: number;
  /** What to calibrate, train or plan on. `quantize` saves them as the model's defaults. */
  readonly steps?: number;
  readonly sampler?: string;
  readonly cfgScale?: number;
  readonly width?: number;
  readonly height?: number;
  readonly frames?: number;
}

type GuidanceAndSize = Pick<RecipeOptions, (typeof GUIDANCE_AND_SIZE)[number]>;

const GUIDANCE_AND_SIZE = ['cfgScale', 'width', 'height', 'frames'] as const;

/** Those of them that are given. */
export function guidanceAndSize(options: GuidanceAndSize = {}): GuidanceAndSize {
  return Object.fromEntries(
    GUIDANCE_AND_SIZE.flatMap((key) => (options[key] === undefined ? [] : [[key, options[key]]])),
  );
}

const BUDGET_FLAGS = { maxSize: '--max-size', maxLatency: '--max-latency', minPsnr: '--min-psnr' } as const;
const TRAINING_FLAGS = { iterations: '--iterations', timeBudget: '--time-budget' } as const;
const FLAGS = { ...TRAINING_FLAGS, lazyRatio: '--lazy-ratio', ...BUDGET_FLAGS } as const;
/** A budget speaks of images that are sampled as the job's own are. */
const PLANNED_FOR = [...Object.keys(BUDGET_FLAGS), 'batch', 'cfgScale', 'width', 'height'];

function flagGiven(flags: Partial<typeof FLAGS>, options: RecipeOptions): string | undefined {
  return Object.entries(flags).find(([key]) => options[key as keyof typeof FLAGS] !== undefined)?.[1];
}

/** The first flag among the options that means nothing without a recipe. */
export function recipeFlagGiven(options: RecipeOptions): string | undefined {
  return flagGiven(FLAGS, options);
}

export function recipeOptionsGiven(options: RecipeOptions): RecipeOptions {
  return Object.fromEntries(Object.entries(options).filter(([key, value]) => key in FLAGS && value !== undefined));
}

function trainersOf({ passes }: Recipe): NetworkMethod[] {
  return passes.map(methodOf).filter((method) => method.kind === 'network');
}

/** An option need serve only one of a job's recipes, since the others may be there to be measured beside it. */
export function checkOptionsAreUsed(recipes: readonly Recipe[], options: RecipeOptions, job: Job): void {
  const [budget, training] = [flagGiven(BUDGET_FLAGS, options), flagGiven(TRAINING_FLAGS, options)];
  if (budget && !recipes.some(splitPlanner)) {
    throw new UserError(`${budget} needs a recipe that plans, such as diffpro:w4a8; ${recipes[0].name} does not`);
  }
  if (training && recipes.flatMap(trainersOf).length === 0) {
    job.warn(`${recipes[0].name} does not train, so ${training} is not used`);
  }
}

function changed(recipe: Recipe, changes: object): Recipe {
  return parseRecipe({ ...recipe, ...changes }, `recipe ${recipe.name}`);
}

/** Makes the recipe calibrate and train on these steps, which become its model's defaults. */
export function withSampling(recipe: Recipe, options: RecipeOptions): Recipe {
  const [{ steps }, { sampler }] = [options, resolveNames(options)];
  if (steps === undefined && sampler === undefined) return recipe;
  const own = recipe.sampling ?? {};
  const timesteps = steps === undefined || steps === own.timesteps?.length ? own.timesteps : undefined;
  const prunedFrom = steps === undefined || steps === own.steps ? own.prunedFrom : undefined;
  return changed(recipe, {
    sampling: { ...own, sampler: sampler ?? own.sampler, steps: steps ?? own.steps, timesteps, prunedFrom },
  });
}

/** Likewise for guidance and size. */
export function withGuidanceAndSize(recipe: Recipe, options?: GuidanceAndSize): Recipe {
  const given = guidanceAndSize(options);
  return Object.keys(given).length === 0 ? recipe : changed(recipe, { sampling: { ...recipe.sampling, ...given } });
}

/** Whether a recipe looks at the denoiser's activations, to calibrate, train or plan. */
export function runsModel({ passes }: Recipe): boolean {
  return passes.map(methodOf).some((method) => !('calibrates' in method) || method.calibrates);
}

/**
 * Fits a recipe that looks at activations to the run that it is for. A run of few steps visits timesteps of its own,
 * while a long one visits none that calibration's usual steps do not stand for, at many times the cost.
 */
export function fittedToRun(recipe: Recipe, options: RecipeOptions, usualSteps: number): Recipe {
  if (!runsModel(recipe)) return recipe;
  const fitted = withGuidanceAndSize(recipe, options);
  const steps = options.steps ?? usualSteps;
  const hasOwnSteps = (recipe.sampling?.steps ?? recipe.sampling?.timesteps) !== undefined;
  if (hasOwnSteps || spacesItsOwnWay(options) || steps >= calibrationSteps(recipe)) return fitted;
  return withSampling(fitted, { steps, sampler: options.sampler });
}

function spacesItsOwnWay(options: RecipeOptions): boolean {
  const isGiven = Object.entries(options).some(
    ([key, value]) => ['spacing', 'karras'].includes(key) && value !== undefined,
  );
  return isGiven || resolveNames(options).schedule !== undefined;
}

function withGates(recipe: Recipe, ratio: number): Recipe {
  const gates = recipe.passes.find(({ method }) => method === 'lazydit');
  const others = recipe.passes.filter((pass) => pass !== gates);
  const passes = [...others, { ...gates, method: 'lazydit', options: { ...gates?.options, ratio } }];
  return changed(recipe, { name: gates ? recipe.name : `${recipe.name}+lazydit`, passes });
}

function withBudget(recipe: Recipe, options: RecipeOptions): Recipe {
  for (const [key, flag] of Object.entries(BUDGET_FLAGS)) {
    const value = options[key as keyof typeof BUDGET_FLAGS];
    if (value !== undefined && !(value > 0 && value < Infinity))
      throw new UserError(`${flag} must be a number above 0, not ${value}`);
  }
  const given = Object.entries(options).filter(([key, value]) => PLANNED_FOR.includes(key) && value !== undefined);
  // ONNX cannot express DAQ's grids.
  if ('backend' in options && options.backend === 'onnx' && splitPlanner(recipe)?.options.daq === 'auto')
    given.push(['daq', 'never']);
  const passes = recipe.passes.map((pass) =>
    methodOf(pass).kind === 'planner' ? { ...pass, options: { ...pass.options, ...Object.fromEntries(given) } } : pass,
  );
  return withSampling(changed(recipe, { passes }), options);
}

export function withOptions(given: Recipe, options: RecipeOptions): Recipe {
  const { iterations, timeBudget, lazyRatio } = options;
  const gated = lazyRatio === undefined ? given : withGates(given, lazyRatio);
  if (splitPlanner(gated)) return withBudget(gated, options);
  const trainers = trainersOf(gated);
  const binds = trainers.some(({ bindsSampling }) => bindsSampling);
  if (binds && spacesItsOwnWay(options)) {
    throw new UserError(
      `recipe ${gated.name} learns for the model's own spacing; leave out --spacing, --schedule and --karras, or list its timesteps`,
    );
  }
  const recipe = binds ? withSampling(gated, options) : gated;
  if (trainers.length === 0 || (iterations === undefined && timeBudget === undefined)) return recipe;
  if (iterations !== undefined && !(Number.isInteger(iterations) && iterations > 0)) {
    throw new UserError(`The number of iterations must be a whole number above 0, not ${iterations}`);
  }
  if (timeBudget !== undefined && !(timeBudget > 0))
    throw new UserError(`The time budget must be above 0 seconds, not ${timeBudget}`);
  return changed(recipe, { training: { batch: recipe.training?.batch, iterations, seconds: timeBudget } });
}
