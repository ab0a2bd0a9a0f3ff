import { rm } from 'node:fs/promises';
import { UserError } from '../errors.js';
import { oneLine } from '../formats/file-errors.js';
import { isOnnxNetwork, onnxFile } from '../models/onnx/denoiser.js';
import { importRuntimeWith } from '../models/onnx/runtime.js';
import { openRuntimeDenoiser, type RuntimeDenoiser } from '../models/onnx/runtime-session.js';
import { type OptionalRecipe, planOptionalCalibration, quantizeInPlace } from './calibration/calibrate.js';
import { guidanceAndSize, recipeFlagGiven } from './calibration/recipe-options.js';
import { checkExportable, exportedRecipe, formFor, writeOnnxDenoiser } from './export.js';
import type { Job } from './job.js';
import { assembleModel, type Model, type NativeModel, openModel, recipeOf } from './loading/model.js';
import type { ModelFiles } from './loading/model-files.js';
import { readModelIndex } from './loading/model-index.js';
import { withDenoiser } from './loading/variants.js';
import { recipeGiven } from './long-runs/identity.js';
import type { LongRun } from './long-runs/long-run.js';
import { timeCalibration } from './long-runs/saved-calibration.js';
import { editIdentity } from './sampling/edit.js';
import { type EncodedPrompts, encodePrompts } from './sampling/prompts.js';
import { checkReuseWith, type ReuseOptions } from './sampling/reuse.js';
import type { CountedOptions, MadeFor, Run } from './sampling/run.js';
import { type Engine, nativeEngine } from './sampling/sample-images.js';
import { withScratchFolder } from './scratch.js';

export interface BackendOptions extends OptionalRecipe {
  /** What runs the denoiser: our own kernels (the default), or the optional package onnxruntime-node. */
  readonly backend?: 'native' | 'onnx';
  /** For the `onnx` backend: an execution provider, such as `cpu` (the default) or `cuda`. */
  readonly provider?: string;
}

/** All that drawing images takes. */
export interface PreparedRun {
  readonly model: Model;
  readonly run: Run;
  readonly recipe: string;
  /** What a quantized denoiser asks of its runs. */
  readonly madeFor?: MadeFor;
  /** Whether the run keeps state. */
  readonly isLong: boolean;
  /** Where a long run saved the denoiser that it quantized. */
  readonly denoiser?: string;
  /** Loads the weights, which a run whose images are made elsewhere never needs. */
  engine(): Promise<Engine>;
}

type Options = BackendOptions & CountedOptions & { readonly profile?: boolean };

interface Context {
  /** Without it, the run keeps no state. */
  readonly longRun?: LongRun;
  readonly job: Job;
  /** Checks the options against the model. It is asked before quantizing, and again afterwards. */
  plan(model: Model, madeFor?: MadeFor): Run;
  /** Is shown the run before any work, and may refuse it. */
  readonly onPlanned?: (model: Model, run: Run) => void;
}

export function checkBackend({ backend = 'native', provider, reuse }: BackendOptions & ReuseOptions): void {
  if (backend !== 'native' && backend !== 'onnx') {
    throw new UserError(oneLine(`Unknown backend "${backend}"; choose native or onnx`));
  }
  if (reuse && backend === 'onnx')
    throw new UserError('ONNX Runtime runs a graph whole; --reuse needs --backend native');
  if (provider !== undefined && backend !== 'onnx') throw new UserError('A provider needs --backend onnx');
}

/** A profile is of a whole run, so a profiled one never resumes. */
async function begin(longRun: LongRun | undefined, model: Model, run: Run, options: Options): Promise<boolean> {
  const { backend = 'native', provider, profile, recipe } = options;
  if (!longRun || profile) return false;
  const rows = [recipe === undefined ? 'model' : recipeGiven(recipe, options)];
  return longRun.begin(model, run, options, {
    command: 'generate',
    backend,
    provider,
    rows,
    ...(run.edit && editIdentity(run.edit)),
  });
}

/** Checks every option before it quantizes. */
async function openNative(
  files: ModelFiles,
  options: Options,
  { longRun, job, plan, onPlanned }: Context,
): Promise<Omit<PreparedRun, 'engine'> & { model: NativeModel; encoded: EncodedPrompts }> {
  const opened = openModel(files, job);
  if (options.backend === 'onnx') checkExportable(opened);
  let planned = plan(opened, opened.denoiser.quantization);
  const calibration = planOptionalCalibration(opened, options, job);
  if (calibration) {
    checkReuseWith(options, calibration.recipe);
    planned = plan(opened, { sampling: guidanceAndSize(calibration.recipe.sampling) });
  }
  onPlanned?.(opened, planned);
  // A fault in the text encoder should not take a calibration to learn. One that is to be quantized encodes afterwards.
  const early = calibration?.recipe.textEncoder ? undefined : await encodePrompts(opened, planned.prompts, job);
  const isLong = await begin(longRun, opened, planned, options);
  let model = opened;
  let denoiser: string | undefined;
  if (calibration && longRun && isLong) {
    ({ denoiser } = await longRun.quantize(0, opened, calibration));
    model = withDenoiser(opened, denoiser);
  } else if (calibration) {
    [model] = await timeCalibration(calibration, () => quantizeInPlace(opened, calibration, job));
  }
  const madeFor = model.denoiser.quantization;
  const run = plan(model, madeFor);
  for (const warning of run.warnings) job.warn(warning);
  const encoded = early ?? (await encodePrompts(model, planned.prompts, job));
  return { model, run, madeFor, recipe: recipeOf(model.denoiser), isLong, denoiser, encoded };
}

async function withSession<Result>(
  path: string,
  { provider }: Options,
  job: Job,
  use: (session: RuntimeDenoiser) => Promise<Result>,
): Promise<Result> {
  const session = await openRuntimeDenoiser(path, { provider, threads: job.options.threads });
  try {
    return await use(session);
  } finally {
    await session.close();
  }
}

/** Makes a model ready on the chosen backend, for as long as `use` runs. */
export async function withBackend<Result>(
  files: ModelFiles,
  options: Options,
  context: Context,
  use: (ready: PreparedRun) => Promise<Result>,
): Promise<Result> {
  const { longRun, job, plan, onPlanned } = context;
  const path = files.denoiser.origin;
  // A missing package or provider should not take a calibration to learn.
  if (options.backend === 'onnx') await importRuntimeWith(options.provider ?? 'cpu');
  const calibrates = options.recipe !== undefined || options.prompts !== undefined || recipeFlagGiven(options);
  // Such a file goes to ONNX Runtime as it is, so it may have operators that our own runner lacks.
  if (options.backend === 'onnx' && !calibrates && isOnnxNetwork(path)) {
    return withSession(path, options, job, async (predict) => {
      const model = assembleModel(files, readModelIndex(files.index), { ...predict.denoiser, layers: [] }, job);
      const run = plan(model);
      for (const warning of run.warnings) job.warn(warning);
      onPlanned?.(model, run);
      const engine = { model, predict, encoded: await encodePrompts(model, run.prompts, job) };
      const recipe = exportedRecipe(onnxFile(path));
      return use({ model, run, recipe, isLong: await begin(longRun, model, run, options), engine: async () => engine });
    });
  }
  const { encoded, ...ready } = await openNative(files, options, context);
  const { model } = ready;
  if (options.backend !== 'onnx') return use({ ...ready, engine: () => nativeEngine(model, encoded, job) });
  return withScratchFolder(async (folder) => {
    await writeOnnxDenoiser(folder, model.denoiser, job, formFor(options.provider), ready.run.shape);
    return withSession(folder, options, job, async (predict) => {
      // A process may end without disposing of its pipeline. Where open files cannot be removed, they go afterwards.
      await rm(folder, { recursive: true }).catch(() => {});
      return use({ ...ready, engine: async () => ({ model, predict, encoded }) });
    });
  });
}
