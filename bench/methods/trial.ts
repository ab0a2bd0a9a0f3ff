import { basename, join } from 'node:path';
import { shortDigest } from '../../formats/digests.js';
import type { RecipeSource } from '../../index.js';
import { resolveRecipe } from '../../quant/recipes/recipe.js';
import { BENCH_FOLDER } from '../workloads.js';

const TRIALS_FOLDER = join(BENCH_FOLDER, 'methods');

/** One model, made by one recipe or left in float, and the images drawn from it. */
export interface Trial {
  readonly model: string;
  readonly recipe?: RecipeSource;
  /** Options of `quantize`. */
  readonly making?: {
    readonly iterations?: number;
    readonly lazyRatio?: number;
    readonly base?: string;
    readonly steps?: number;
    readonly sampler?: string;
  };
  /** Options of `generate`. Seeds start at 0; settings were chosen on those from 5000 up. */
  readonly drawing: {
    readonly count: number;
    readonly steps?: number;
    readonly sampler?: string;
    readonly reuse?: number;
    readonly weightBits?: number;
    readonly base?: string;
  };
}

export interface Made {
  readonly bytes: number;
  /** Of all that the blocks' layers store: codes, scales, transforms and low-rank branches. */
  readonly bitsPerWeight: number;
  /** Processor time, on one thread. */
  readonly seconds: number;
}

export interface Drawn {
  readonly fid?: number;
  readonly sfid?: number;
}

function digest(value: unknown): string {
  return shortDigest(value, 16);
}

/** Results are kept under these names, so an interrupted run goes on. A name does not cover the code. */
export function pathsOf({
  model,
  recipe,
  making,
  drawing,
}: Trial): Record<'model' | 'made' | 'images' | 'drawn', string> {
  const folder = join(
    TRIALS_FOLDER,
    `${basename(model)}-${digest([recipe && { ...resolveRecipe(recipe), name: '' }, making])}`,
  );
  return {
    model: recipe ? join(folder, 'model') : model,
    made: join(folder, 'made.json'),
    images: join(folder, `${digest(drawing)}.npz`),
    drawn: join(folder, `${digest(drawing)}.json`),
  };
}
