import { UserError } from '../errors.js';
import { isFlow, type SamplerKey, type SchedulerConfig, SPACINGS, type Spacing } from './config.js';
import { flowEulerGrid, flowUnipcGrid } from './flow-grid.js';
import {
  chosenGrid,
  consistencyTimesteps,
  discreteGrid,
  dpmGrid,
  eulerGrid,
  type GridOptions,
  type TimeGrid,
  unipcGrid,
} from './grid.js';
import { resolveNames, SAMPLER_NAMES, SAMPLERS, type SamplerName, type Schedule, type SolverName } from './names.js';
import type { SigmaCurve } from './sigmas.js';

export { SAMPLER_NAMES, type SamplerName, type SolverName };

const FLOW_SAMPLERS: readonly SamplerName[] = ['euler', 'unipc'];
/** Where a config has several, diffusers takes the first. */
const CURVE_KEYS = {
  karras: 'use_karras_sigmas',
  lu: 'use_lu_lambdas',
  exponential: 'use_exponential_sigmas',
  beta: 'use_beta_sigmas',
} as const;
const CURVES = Object.keys(CURVE_KEYS) as SigmaCurve[];

export interface SamplingOptions {
  /** One of `SAMPLER_NAMES`, in any tool's spelling. The default is the sampler of the config's class. */
  readonly sampler?: string;
  readonly steps: number;
  /** Whole, falling timesteps, one for each step, in place of spaced ones. */
  readonly timesteps?: readonly number[];
  /** The share of fresh noise in DDIM or TCD, from 0 (the default) to 1. */
  readonly eta?: number;
  /** Overrides the config's `timestep_spacing`. */
  readonly spacing?: Spacing;
  /** Overrides the config's `use_karras_sigmas`. */
  readonly karras?: boolean;
  /** Overrides the config's curve of levels: `karras`, `exponential`, `beta` or `lu`, or another tool's name for a spacing. */
  readonly schedule?: string;
}

/** Options under our own names. A `curve` of null asks for none. */
interface Request extends Omit<SamplingOptions, 'schedule'> {
  readonly sampler?: SamplerName;
  readonly curve?: SigmaCurve | null;
}

/** Everything about a run but its seeds and its denoiser, checked, as plain data. */
export interface SamplingPlan extends TimeGrid, GridOptions {
  readonly config: SchedulerConfig;
  readonly sampler: SamplerName;
  readonly solver: SolverName;
  /** The most predictions that one update combines. */
  readonly order: number;
  /** What a DPM-Solver extrapolates: the noise, or the clean image (DPM-Solver++). */
  readonly extrapolates: 'noise' | 'image';
  readonly eta: number;
  /** The schedule that was asked for by name. */
  readonly schedule?: string;
  readonly denoiserCalls: number;
}

/** Resolves the options against the config, and refuses whatever could not run. */
export function planSampling(model: SchedulerConfig, given: SamplingOptions): SamplingPlan {
  const named = resolveNames(given);
  const options = requestOf(given, named.sampler, named.schedule);
  const sampler = options.sampler ?? defaultSampler(model);
  checkOptions(model, sampler, options);
  const { solver } = SAMPLERS[sampler];
  const config = { ...model, clip_sample: model.clip_sample ?? (solver === 'ddim' || solver === 'ddpm') };
  const order = solver === 'unipc' || solver === 'deis' ? config.solver_order : SAMPLERS[sampler].order;
  const { steps, eta = 0 } = options;
  const extrapolates = extrapolatedQuantity(config, sampler, options);
  const ofConfig = curvesRead(config, solver, options).find((curve) => config[CURVE_KEYS[curve]]);
  const gridOptions: GridOptions = {
    steps,
    spacing: isFlow(config) ? 'linspace' : (options.spacing ?? defaultSpacing(config, solver, options)),
    chosen: options.timesteps,
    curve: options.timesteps ? undefined : (options.curve ?? ofConfig),
    endsClean: endsClean(config, solver, extrapolates),
  };
  checkKeysRead(config, solver, gridOptions, options);
  const grid = timeGrid(config, solver, gridOptions);
  const [denoiserCalls, schedule] = [callsFor(solver, steps), named.schedule?.name];
  return { config, sampler, solver, order, extrapolates, eta, denoiserCalls, schedule, ...gridOptions, ...grid };
}

function callsFor(solver: SolverName, steps: number): number {
  if (solver === 'heun') return 2 * steps - 1;
  return solver === 'plms' && steps > 1 ? steps + 1 : steps;
}

function requestOf(given: SamplingOptions, sampler: SamplerName | undefined, schedule: Schedule | undefined): Request {
  const { karras, spacing = schedule?.spacing } = given;
  if (!schedule) return { ...given, sampler, curve: karras ? 'karras' : undefined };
  const contrary =
    karras !== undefined && karras !== (schedule.curve === 'karras')
      ? `--${karras ? '' : 'no-'}karras`
      : schedule.spacing && spacing !== schedule.spacing && '--spacing';
  if (contrary) throw new UserError(`The schedule ${schedule.name} goes against ${contrary}; leave out one of them`);
  return { ...given, sampler, spacing, curve: schedule.curve ?? null };
}

/** The curves that the config may switch on for this run. Asking for a schedule replaces them all. */
function curvesRead(config: SchedulerConfig, solver: SolverName, options: Request): SigmaCurve[] {
  if (options.timesteps || options.curve !== undefined || isDiscrete(solver) || solver === 'ancestral') return [];
  const isMultistep = solver === 'multistep' || runsMultistepConfig(config, options);
  return CURVES.filter((curve) => (curve === 'karras' ? options.karras === undefined : curve !== 'lu' || isMultistep));
}

function defaultSampler(config: SchedulerConfig): SamplerName {
  const sampler = samplerOfClass(config);
  const choices = isFlow(config) ? FLOW_SAMPLERS : SAMPLER_NAMES;
  if (sampler === undefined || !choices.includes(sampler)) throw unsupported(config._class_name, choices);
  return sampler;
}

function samplerOfClass(config: SchedulerConfig): SamplerName | undefined {
  switch (config._class_name) {
    case 'DDIMScheduler':
    case 'DDIMParallelScheduler':
      return 'ddim';
    case 'DDPMScheduler':
    case 'DDPMParallelScheduler':
      return 'ddpm';
    case 'EulerDiscreteScheduler':
    case 'FlowMatchEulerDiscreteScheduler':
      return 'euler';
    case 'EulerAncestralDiscreteScheduler':
      return 'euler-a';
    case 'HeunDiscreteScheduler':
      return 'heun';
    case 'LMSDiscreteScheduler':
      return 'lms';
    case 'DEISMultistepScheduler':
      return 'deis';
    case 'LCMScheduler':
      return 'lcm';
    case 'TCDScheduler':
      return 'tcd';
    case 'UniPCMultistepScheduler':
      return 'unipc';
    case 'PNDMScheduler':
      if (!config.skip_prk_steps) throw unsupported('skip_prk_steps = false (a Runge–Kutta start)', SAMPLER_NAMES);
      return 'plms';
    case 'DPMSolverSinglestepScheduler':
      return `dpm-solver-${config.solver_order}`;
    case 'DPMSolverMultistepScheduler':
      if (config.algorithm_type === 'sde-dpmsolver++' && config.solver_order === 2) return 'dpm++2m-sde';
      return config.solver_order === 1 ? 'dpm-solver-1' : `dpm++${config.solver_order}m`;
    default:
      return undefined;
  }
}

function unsupported(what: string, instead: readonly SamplerName[]): UserError {
  return new UserError(
    `The scheduler config asks for ${what}, which is not supported; name a sampler: ${instead.join(', ')}`,
  );
}

function checkOptions(config: SchedulerConfig, sampler: SamplerName, options: Request): void {
  const { steps, timesteps, eta = 0, spacing, curve } = options;
  if (isFlow(config)) checkFlowOptions(sampler, options);
  // Flow matching counts its timesteps from 1.
  const [lowest, end] = [0, config.num_train_timesteps].map((t) => t + Number(isFlow(config)));
  const fits = (t: number, i: number): boolean => Number.isInteger(t) && t >= lowest && t < (timesteps?.[i - 1] ?? end);
  if (timesteps && (timesteps.length !== steps || !timesteps.every(fits))) {
    throw new UserError(`timesteps must be whole numbers that fall from below ${end}, one for each step`);
  }
  if (!Number.isInteger(steps) || steps < 1 || steps > config.num_train_timesteps) {
    throw new UserError(`steps must be a whole number from 1 to ${config.num_train_timesteps}, not ${steps}`);
  }
  if (!(eta >= 0 && eta <= 1)) throw new UserError(`eta must be from 0 to 1, not ${eta}`);
  if (eta !== 0 && sampler !== 'ddim' && sampler !== 'tcd')
    throw new UserError(`eta applies only to the ddim and tcd samplers, not to ${sampler}`);
  if (spacing !== undefined && !SPACINGS.includes(spacing)) {
    throw new UserError(`Unknown spacing ${JSON.stringify(spacing)}; choose ${SPACINGS.join(', ')}`);
  }
  if (curve && isDiscrete(SAMPLERS[sampler].solver)) {
    throw new UserError(
      `${curve[0].toUpperCase()}${curve.slice(1)} sigmas need a sampler such as euler or dpm++2m, not ${sampler}`,
    );
  }
}

function checkFlowOptions(sampler: SamplerName, { spacing = 'linspace', karras, curve }: Request): void {
  if (!FLOW_SAMPLERS.includes(sampler)) {
    throw new UserError(`A flow-matching model runs with ${FLOW_SAMPLERS.join(' or ')}, not ${sampler}`);
  }
  // Other tools' spaced schedules all come to the model's own on a flow.
  if (curve || (curve === undefined && spacing !== 'linspace')) {
    throw new UserError(
      `A flow-matching model spaces its own steps; leave out ${karras ? '--karras' : curve ? '--schedule' : '--spacing'}`,
    );
  }
}

/** The keys that would change this run in diffusers, of those that only some samplers read. */
function keysRead(config: SchedulerConfig, solver: SolverName, grid: GridOptions, options: Request): SamplerKey[] {
  const when = (condition: unknown, ...keys: SamplerKey[]): SamplerKey[] => (condition ? keys : []);
  const [flow, isOwn] = [isFlow(config), options.sampler === undefined];
  const isDpm = solver === 'singlestep' || solver === 'multistep';
  const isEuler = solver === 'euler' && !flow;
  const isMultistep = solver === 'multistep' || runsMultistepConfig(config, options);
  const clips = solver === 'ddim' || solver === 'ddpm' || solver === 'lcm';
  const thresholds = clips || isDpm || solver === 'unipc' || solver === 'deis';
  const spaces = !grid.chosen && !flow && (usesEulerGrid(solver) || !grid.curve);
  const curves = curvesRead(config, solver, options);
  return [
    ...when(
      spaces && !options.spacing && !isConsistency(solver) && (solver !== 'singlestep' || isMultistep),
      'timestep_spacing',
    ),
    ...when(spaces && grid.spacing === 'leading', 'steps_offset'),
    ...when(spaces && isDpm, 'lambda_min_clipped'),
    ...curves.map((curve) => CURVE_KEYS[curve]),
    ...when(takesLimits(solver, grid), 'sigma_min', 'sigma_max'),
    ...when(isConsistency(solver) && !grid.chosen, 'original_inference_steps'),
    ...when(solver === 'lcm', 'timestep_scaling'),
    ...when(solver === 'deis', 'solver_order', 'lower_order_final', 'use_flow_sigmas'),
    ...when(isEuler || isDpm || solver === 'unipc', 'final_sigmas_type'),
    ...when(solver === 'ddim' || solver === 'plms', 'set_alpha_to_one'),
    ...when(
      (clips && !config.thresholding) || solver === 'heun',
      'clip_sample',
      ...when(config.clip_sample, 'clip_sample_range'),
    ),
    ...when(thresholds, 'thresholding', ...when(config.thresholding, 'dynamic_thresholding_ratio', 'sample_max_value')),
    ...when(isEuler, 'interpolation_type', ...when(config.prediction_type === 'v_prediction', 'timestep_type')),
    ...when(isDpm || solver === 'unipc', 'solver_type', 'lower_order_final', 'use_flow_sigmas'),
    ...when(isDpm && isOwn, 'solver_order'),
    ...when(solver === 'singlestep' || (isDpm && isOwn), 'algorithm_type'),
    ...when(solver === 'multistep', 'euler_at_final'),
    ...when(solver === 'unipc', 'solver_order', 'disable_corrector', 'predict_x0', 'solver_p'),
    ...when(flow, 'use_dynamic_shifting', 'shift_terminal', 'invert_sigmas'),
    ...when(
      flow && config.use_dynamic_shifting,
      'time_shift_type',
      'base_shift',
      'max_shift',
      'base_image_seq_len',
      'max_image_seq_len',
    ),
    ...when(flow && solver === 'euler', 'stochastic_sampling'),
  ];
}

function checkKeysRead(config: SchedulerConfig, solver: SolverName, grid: GridOptions, options: Request): void {
  const read = keysRead(config, solver, grid, options);
  const problem = read.map((key) => config.unsupported?.[key]).find(Boolean);
  // Both flow samplers read nearly the same keys, so the other would not help.
  if (problem)
    throw new UserError(isFlow(config) ? problem : `${problem}. Change it, or name a sampler that does not read it`);
  if (read.includes('use_flow_sigmas') && config.use_flow_sigmas && !isFlow(config)) {
    throw new UserError('The scheduler config has use_flow_sigmas, which needs prediction_type = flow_prediction');
  }
  if (grid.curve && isFlow(config)) {
    const advice = grid.curve === 'karras' ? '--no-karras' : '--schedule normal';
    throw new UserError(
      `The scheduler config has ${CURVE_KEYS[grid.curve]}, which flow matching lacks here; give ${advice}`,
    );
  }
}

/** A first-order multistep config runs on the single-step solver, with its own class's grid. */
function runsMultistepConfig(config: SchedulerConfig, options: SamplingOptions): boolean {
  return config._class_name === 'DPMSolverMultistepScheduler' && options.sampler === undefined;
}

function isDiscrete(solver: SolverName): boolean {
  return solver === 'ddim' || solver === 'ddpm' || solver === 'plms' || isConsistency(solver);
}

function isConsistency(solver: SolverName): boolean {
  return solver === 'lcm' || solver === 'tcd';
}

/** These solvers hold x₀ + σ·ε, where the others hold what the denoiser is given. */
export function usesEulerGrid(solver: SolverName): boolean {
  return solver === 'euler' || solver === 'ancestral' || solver === 'heun' || solver === 'lms';
}

/** Whether diffusers ends this curve at the config's `sigma_min` and `sigma_max`. */
function takesLimits(solver: SolverName, { curve }: GridOptions): boolean {
  return curve !== undefined && curve !== 'lu' && !(solver === 'lms' && curve === 'karras');
}

function extrapolatedQuantity(config: SchedulerConfig, sampler: SamplerName, options: Request): 'noise' | 'image' {
  const { solver } = SAMPLERS[sampler];
  if (solver === 'deis') return 'noise';
  // Asking for dpm++2m or dpm++3m by name asks for the algorithm too.
  const followsConfig = solver === 'singlestep' || (solver === 'multistep' && options.sampler === undefined);
  if (!followsConfig || sampler === 'dpm++2m-sde') return 'image';
  if (config.algorithm_type?.startsWith('sde-')) {
    const others = SAMPLER_NAMES.filter((name) => SAMPLERS[name].solver !== 'singlestep');
    throw unsupported(`algorithm_type = ${config.algorithm_type}`, others);
  }
  return config.algorithm_type === 'dpmsolver' ? 'noise' : 'image';
}

function defaultSpacing(config: SchedulerConfig, solver: SolverName, options: SamplingOptions): Spacing {
  if (isConsistency(solver)) return 'trailing';
  // diffusers' single-step class has one spacing.
  if (solver === 'singlestep' && !runsMultistepConfig(config, options)) return 'linspace';
  return config.timestep_spacing ?? (isDiscrete(solver) ? 'leading' : 'linspace');
}

function endsClean(config: SchedulerConfig, solver: SolverName, extrapolates: 'noise' | 'image'): boolean {
  if (solver === 'deis' || solver === 'tcd') return false;
  if (solver === 'ddpm' || solver === 'lcm' || (usesEulerGrid(solver) && (solver !== 'euler' || isFlow(config))))
    return true;
  if (isDiscrete(solver)) return config.set_alpha_to_one ?? solver === 'ddim';
  if (extrapolates === 'image') return config.final_sigmas_type !== 'sigma_min';
  if (config.final_sigmas_type === 'zero') {
    throw new UserError(
      'The scheduler config has algorithm_type = dpmsolver, which needs final_sigmas_type = sigma_min',
    );
  }
  return false;
}

function timeGrid(config: SchedulerConfig, solver: SolverName, options: GridOptions): TimeGrid {
  if (isFlow(config)) return (solver === 'euler' ? flowEulerGrid : flowUnipcGrid)(config, options);
  if (options.chosen && !isDiscrete(solver)) return chosenGrid(config, options.chosen, options);
  const limited = takesLimits(solver, options) ? config : { ...config, sigma_min: undefined, sigma_max: undefined };
  if (usesEulerGrid(solver)) return eulerGrid(limited, options);
  if (solver === 'unipc' || solver === 'deis') return unipcGrid(limited, options);
  if (!isDiscrete(solver)) return dpmGrid(limited, options, solver === 'multistep');
  const own =
    isConsistency(solver) && options.spacing === 'trailing' ? consistencyTimesteps(config, options.steps) : undefined;
  const type = config.prediction_type;
  return discreteGrid(
    config,
    { ...options, chosen: options.chosen ?? own },
    type === 'epsilon' || (solver === 'plms' && type === 'sample'),
  );
}
