// What a recipe holds. docs/recipes.md describes it.
import { z } from 'zod';
import { SAMPLER_NAMES } from '../../samplers/plan.js';
import { bitsSchema, groupSizeSchema, weightBitsSchema } from '../layer/quantized-layer.js';
import { patternsSchema } from './layer-patterns.js';

const RECIPE_VERSION = 1;
export const FLOAT_BITS = 32;
const CALIBRATION_STEPS = 20;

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

/** The keys that choose for one network. The methods are given, since they depend on what a recipe is. */
const networkKeys = (methods: readonly string[]) => ({
  weightBits: z
    .number()
    .refine(
      (bits) => bits === FLOAT_BITS || weightBitsSchema.safeParse(bits).success,
      'expected 1, 1.58, 2 to 8 bits, or 32 for float',
    ),
  activationBits: recipeBitsSchema,
  attentionBits: z.literal([8, FLOAT_BITS]).optional(),
  groupSize: groupSizeSchema.optional(),
  /** Lets a measurement choose each layer's transform and bits, and keep in float what integers would spoil. */
  measure: z.boolean().optional(),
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
  passes: z.array(
    z.strictObject({
      method: z.enum(methods),
      options: z.record(z.string(), z.unknown()).default({}),
      /** Such passes are dropped together, unless they bring a denoiser's pictures closer to float. */
      optional: z.boolean().optional(),
      ...selection,
    }),
  ),
});

const meanSchema = z.number().min(2).max(8);
const trajectoriesSchema = z.int().min(1).max(65536).optional();

const componentSchema = (methods: readonly string[]) =>
  z.strictObject({
    ...networkKeys(methods),
    weightBits: weightBitsSchema,
    activationBits: bitsSchema,
    exclude: patternsSchema.default(['role:first', 'role:last']),
    passes: networkKeys(methods).passes.min(1),
    calibration: z.strictObject({ trajectories: trajectoriesSchema }).optional(),
  });

/** The keys that choose for a model's other networks, by those networks' role. */
export const COMPONENT_KEYS = { decoder: 'decoder', encoder: 'textEncoder' } as const;

export const recipeSchemaFor = (methods: readonly string[]) =>
  z
    .strictObject({
      version: z.literal(RECIPE_VERSION).default(RECIPE_VERSION),
      name: recipeNameSchema.optional(),
      ...networkKeys(methods),
      calibration: z
        .strictObject({
          trajectories: trajectoriesSchema,
          steps: z.int().min(1).max(1000).optional(),
          // Far from the seeds that people sample and score.
          seed: z.int().min(0).default(1_000_000_000),
        })
        .prefault({}),
      /** For an upscaler: the most that the quantized layers' bits may average, over their weights and their inputs' values. */
      meanBits: z.strictObject({ weights: meanSchema, activations: meanSchema }).optional(),
      sampling: samplingSchema.optional(),
      training: z
        .strictObject({
          iterations: z.int().min(1).max(100_000_000).optional(),
          seconds: z.number().positive().optional(),
          batch: z.int().min(1).max(4096).optional(),
        })
        .optional(),
      decoder: componentSchema(methods).optional(),
      textEncoder: componentSchema(methods).optional(),
      /** False saves the model without its layers' errors, which take a run of the float model to measure. */
      layerErrors: z.boolean().optional(),
    })
    .refine(
      ({ weightBits, activationBits }) => (weightBits === FLOAT_BITS) === (activationBits === FLOAT_BITS),
      'weights and activations are both in float, or neither is',
    )
    .refine((recipe) => recipe.passes.length > 0 || (recipe.weightBits === FLOAT_BITS && keyBeyondLayers(recipe)), {
      path: ['passes'],
      error: 'expected at least one pass',
    });

/** The first key by which a recipe quantizes more than its denoiser's layers. */
export function keyBeyondLayers(recipe: {
  attentionBits?: number;
  decoder?: object;
  textEncoder?: object;
}): string | undefined {
  return recipe.attentionBits === 8 ? 'attentionBits' : Object.values(COMPONENT_KEYS).find((key) => recipe[key]);
}

export type Sampling = z.output<typeof samplingSchema>;

/** A recipe as a user writes it. */
export type RecipeInput = z.input<ReturnType<typeof recipeSchemaFor>>;
/** A recipe with every default filled in. */
export type Recipe = z.output<ReturnType<typeof recipeSchemaFor>> & { name: string };

export function calibrationSteps({ calibration, sampling }: Recipe, usual = CALIBRATION_STEPS): number {
  return sampling?.timesteps?.length ?? sampling?.steps ?? calibration.steps ?? usual;
}
