// What decides a run's images, in a form that is the same on every machine.

import { z } from 'zod';
import { sha256Of } from '../../formats/digests.js';
import { readJson } from '../../formats/files.js';
import { isRecipeName } from '../../quant/recipes/recipe.js';
import type { CalibrationOptions, RecipeSource } from '../calibration/calibrate.js';
import { recipeOptionsGiven } from '../calibration/recipe-options.js';
import type { Job } from '../job.js';
import { addOnIdentity } from '../loading/add-ons.js';
import { digestOfFiles } from '../loading/file-identity.js';
import type { ModelFiles } from '../loading/model-files.js';
import { readPrompts } from '../sampling/prompts.js';
import type { CountedOptions } from '../sampling/run.js';
import { seedsFrom } from '../sampling/seed.js';

/** A sampling option that is left out here does not compile, since runs that differ in it would be mixed. */
export const settingsSchema = z.strictObject({
  count: z.int(),
  seed: z.int(),
  class: z.string().optional(),
  prompt: z.array(z.string()).optional(),
  negativePrompt: z.string().optional(),
  clipSkip: z.int().optional(),
  weightedPrompts: z.boolean().optional(),
  width: z.int().optional(),
  height: z.int().optional(),
  frames: z.int().optional(),
  steps: z.int().optional(),
  sampler: z.string().optional(),
  eta: z.number().optional(),
  spacing: z.enum(['leading', 'trailing', 'linspace']).optional(),
  karras: z.boolean().optional(),
  schedule: z.string().optional(),
  cfgScale: z.number().optional(),
  reuse: z.number().optional(),
  weightBits: z.number().optional(),
} satisfies Record<Exclude<keyof CountedOptions, 'batch' | 'fps'>, z.ZodType>);

export type Settings = z.output<typeof settingsSchema>;

/** As given, not as resolved: each denoiser fills in defaults of its own. */
export function settingsGiven(options: CountedOptions): Settings {
  const [{ seed }, { prompt }] = [seedsFrom(options.seed)(0), options];
  const uniform = { seed, class: options.class?.toString(), prompt: typeof prompt === 'string' ? [prompt] : prompt };
  return settingsSchema.strip().parse({ ...options, ...uniform, reuse: options.reuse || undefined });
}

/** Likewise as given, so that a run goes on in a release whose recipes have other passes or defaults. */
export function recipeGiven(source: RecipeSource, options: CalibrationOptions): object {
  return {
    recipe: typeof source === 'string' && !isRecipeName(source) ? readJson(source) : source,
    ...recipeOptionsGiven(options),
    ...(options.prompts !== undefined && { prompts: readPrompts(options.prompts) }),
  };
}

export async function digestOfModel(files: ModelFiles, job: Job): Promise<string> {
  const sources = [files.denoiser, ...Object.values(files.components)];
  const configs = [files.scheduler, files.index].flatMap((path) => path ?? []);
  const addOns = files.addOns && addOnIdentity(files.addOns);
  const own = await digestOfFiles(
    [...sources.flatMap((source) => source.files()), ...configs, ...(addOns?.paths ?? [])],
    job,
  );
  const more =
    (files.published?.name ?? '') +
    (files.base?.digest ?? '') +
    (files.convention ?? '') +
    (addOns ? JSON.stringify(addOns.settings) : '');
  return more ? sha256Of(own + more) : own;
}
