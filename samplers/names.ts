// The samplers and the schedules by name, also as stable-diffusion.cpp, ComfyUI and AUTOMATIC1111's interface spell them.
import { UserError } from '../errors.js';
import type { Spacing } from './config.js';
import type { SigmaCurve } from './sigmas.js';

export const SAMPLERS = {
  ddim: { solver: 'ddim', order: 1 },
  ddpm: { solver: 'ddpm', order: 1 },
  plms: { solver: 'plms', order: 4 },
  euler: { solver: 'euler', order: 1 },
  'dpm-solver-1': { solver: 'singlestep', order: 1 },
  'dpm-solver-2': { solver: 'singlestep', order: 2 },
  'dpm-solver-3': { solver: 'singlestep', order: 3 },
  'dpm++2m': { solver: 'multistep', order: 2 },
  'dpm++3m': { solver: 'multistep', order: 3 },
  unipc: { solver: 'unipc', order: 2 },
  'euler-a': { solver: 'ancestral', order: 1 },
  heun: { solver: 'heun', order: 2 },
  lms: { solver: 'lms', order: 4 },
  deis: { solver: 'deis', order: 2 },
  'dpm++2m-sde': { solver: 'multistep', order: 2 },
  lcm: { solver: 'lcm', order: 1 },
  tcd: { solver: 'tcd', order: 1 },
} as const;

export type SamplerName = keyof typeof SAMPLERS;
export type SolverName = (typeof SAMPLERS)[SamplerName]['solver'];
export const SAMPLER_NAMES = Object.keys(SAMPLERS) as readonly SamplerName[];

/** Those that `plainly` does not already turn into ours. */
const OTHER_SPELLINGS = new Map<string, SamplerName>([
  ['eulerancestral', 'euler-a'],
  ['dpm++2msdegpu', 'dpm++2m-sde'],
  ['unipcbh2', 'unipc'],
  ['pndm', 'plms'],
]);

/** A curve of noise levels, or the training levels at spaced timesteps. */
export type Schedule = { readonly name: string } & (
  | { readonly curve: SigmaCurve; readonly spacing?: undefined }
  | { readonly curve?: undefined; readonly spacing: Spacing }
);

const SCHEDULES: readonly Schedule[] = [
  ...(['karras', 'exponential', 'beta', 'lu'] as const).map((curve) => ({ name: curve, curve })),
  ...['normal', 'discrete'].map((name) => ({ name, spacing: 'linspace' as const })),
  ...['sgm_uniform', 'simple', 'trailing'].map((name) => ({ name, spacing: 'trailing' as const })),
  { name: 'ddim_uniform', spacing: 'leading' },
];

function plainly(name: string): string {
  return name.toLowerCase().replace('dpmpp', 'dpm++').replace(/[-_ ]/g, '');
}

function findSampler(plain: string): SamplerName | undefined {
  return SAMPLER_NAMES.find((known) => plainly(known) === plain) ?? OTHER_SPELLINGS.get(plain);
}

function scheduleNamed(name: string): Schedule {
  const schedule = SCHEDULES.find((known) => plainly(known.name) === plainly(name));
  if (schedule) return schedule;
  const names = SCHEDULES.map((known) => known.name).join(', ');
  throw new UserError(`Unknown schedule ${JSON.stringify(name)}; choose ${names}`);
}

/** A sampler's name may end in a schedule's, as `ddim_trailing` and `DPM++ 2M Karras` do. */
export function resolveNames(given: { readonly sampler?: string; readonly schedule?: string }): {
  sampler?: SamplerName;
  schedule?: Schedule;
} {
  const schedule = given.schedule === undefined ? undefined : scheduleNamed(given.schedule);
  if (given.sampler === undefined) return { schedule };
  const plain = plainly(given.sampler);
  const ending = SCHEDULES.find(({ name }) => plain.endsWith(plainly(name)));
  const sampler = findSampler(ending ? plain.slice(0, -plainly(ending.name).length) : plain);
  if (!sampler) {
    throw new UserError(`Unknown sampler ${JSON.stringify(given.sampler)}; choose ${SAMPLER_NAMES.join(', ')}`);
  }
  if (ending && schedule && (ending.curve ?? ending.spacing) !== (schedule.curve ?? schedule.spacing)) {
    throw new UserError(`The sampler ${JSON.stringify(given.sampler)} names its schedule; leave out --schedule`);
  }
  return { sampler, schedule: schedule ?? ending };
}
