// Which steps of a run reuse the deep features of earlier ones.
import { UserError } from '../../errors.js';
import type { Recipe } from '../../quant/recipes/schema.js';
import type { SamplingPlan } from '../../samplers/plan.js';

const MOST_REUSE = 0.8;
/** A line needs the first two steps, and no later step would mend the last. */
const [FULL_AT_START, FULL_AT_END] = [2, 1];

export interface ReuseOptions {
  /** The share of the steps, up to 0.8, that skip the denoiser's deep layers and reuse their features from earlier steps. */
  readonly reuse?: number;
}

/** For each step, whether it reuses. Those that do are spread evenly. */
export function reusingSteps(steps: number, share = 0): boolean[] {
  const free = Math.max(0, steps - FULL_AT_START - FULL_AT_END);
  const count = Math.min(Math.round(share * steps), Math.ceil(MOST_REUSE * free));
  const reusedBy = (step: number): number => Math.round((count * Math.min(free, Math.max(0, step))) / free) || 0;
  return Array.from({ length: steps }, (_, at) => reusedBy(at - FULL_AT_START + 1) > reusedBy(at - FULL_AT_START));
}

/** Refuses, before it is trained, a recipe whose model would refuse the run. */
export function checkReuseWith(options: ReuseOptions, { passes }: Recipe): void {
  resolveReuse(
    options,
    passes.some(({ method }) => method === 'lazydit'),
  );
}

export function resolveReuse({ reuse }: ReuseOptions, hasGates: boolean): number | undefined {
  if (reuse === undefined || reuse === 0) return undefined;
  if (!(reuse > 0 && reuse <= MOST_REUSE))
    throw new UserError(`--reuse is a share of the steps, from 0 to ${MOST_REUSE}, not ${reuse}`);
  if (hasGates) throw new UserError('Lazy gates need every step to run; leave out --reuse');
  return reuse;
}

function addsNoise({ solver, sampler, eta }: SamplingPlan): boolean {
  return eta > 0 || ['ddpm', 'ancestral', 'lcm'].includes(solver) || sampler.includes('sde');
}

export function reuseWarnings(plan: SamplingPlan, steps: number, share?: number): string[] {
  if (share === undefined) return [];
  if (!reusingSteps(steps, share).includes(true)) return [`--reuse ${share} spares none of only ${steps} steps`];
  const advice = 'which earlier steps cannot foresee; with --reuse, take a sampler such as ddim, euler or dpm++2m';
  return addsNoise(plan) ? [`${plan.sampler} adds fresh noise at every step, ${advice}`] : [];
}
