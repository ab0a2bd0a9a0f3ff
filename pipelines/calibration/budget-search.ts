// Gives a planner a model to try its candidates on, and keeps the plan that it makes.

import { dirname, join } from 'node:path';
import { UserError } from '../../errors.js';
import { Similarity } from '../../eval/similarity.js';
import { shortDigest } from '../../formats/digests.js';
import { writeFileAtomic } from '../../formats/files.js';
import { type ImageBatch, imageAt } from '../../formats/images/batch.js';
import { weightsIn, withKernels } from '../../models/layer.js';
import { type RecordedCall, type TrajectorySource, trajectoryRequests } from '../../quant/calibration/replay.js';
import { QuantizationContext, type QuantizeSettings } from '../../quant/context.js';
import type { CandidateEvaluator, Kernels, Stopwatch } from '../../quant/planning/evaluator.js';
import { PLANNERS } from '../../quant/planning/planners.js';
import { ProgressStore } from '../../quant/progress-store.js';
import type { Quantization } from '../../quant/quantization.js';
import { quantizeNetwork } from '../../quant/quantize.js';
import { parseRecipe, type Recipe, type Sampling, splitPlanner } from '../../quant/recipes/recipe.js';
import { saveQuantized } from '../../quant/saved-model.js';
import { sumOf } from '../../tensor/values.js';
import { Job } from '../job.js';
import { bytesOnDisk } from '../loading/file-identity.js';
import type { NativeModel } from '../loading/model.js';
import { encodePrompts } from '../sampling/prompts.js';
import { planRun, type Run, type SamplingOptions } from '../sampling/run.js';
import { denoise, type Engine, nativePredict, sampleImages } from '../sampling/sample-images.js';
import { withScratchFolder } from '../scratch.js';
import type { Calibration } from './driver.js';
import { machineStopwatch, timingConditions } from './latency.js';
import { withGuidanceAndSize } from './recipe-options.js';
import { calibrationSampling, trajectorySource } from './trajectories.js';

/** Each set of seeds starts this far after the one before, beginning with calibration's. */
const SEED_GAP = 1_000_000;
const LARGEST_BATCH = 4096;
/** The most that a layer's entry in a manifest's `errors` takes, besides its name. */
const ERROR_BYTES = 32;

/** A recipe's own part of the planner's cache. */
function folderFor(folder: string | undefined, recipe: Recipe): string | undefined {
  return folder && join(folder, shortDigest({ ...recipe, name: undefined }));
}

/** How the images are sampled that a budget speaks of. It refuses options that do not fit the model. */
export function budgetRun(model: NativeModel, { recipe, prompts }: Calibration, changes: SamplingOptions = {}): Run {
  const { batch, cfgScale, width, height } = (splitPlanner(recipe)?.options ?? {}) as SamplingOptions;
  const options = { batch, cfgScale, width, height, prompt: prompts, count: LARGEST_BATCH, ...changes };
  return planRun(model, options, recipe);
}

/** Candidates with the same steps calibrate on the same trajectories. Only the latest steps' are kept. */
function sharedTrajectories(
  model: NativeModel,
  prompts: readonly string[],
  job: Job,
): (of: Recipe) => TrajectorySource {
  let kept = { steps: '', requests: new Map<string, RecordedCall[]>() };
  return (recipe) =>
    async function* (request) {
      const steps = shortDigest(recipe.sampling ?? {});
      if (kept.steps !== steps) kept = { steps, requests: new Map() };
      const known = kept.requests.get(shortDigest(request));
      if (known) return yield* known;
      const calls: RecordedCall[] = [];
      for await (const call of trajectorySource(model, recipe, prompts, job)(request)) {
        calls.push(call);
        yield call;
      }
      kept.requests.set(shortDigest(request), calls);
    };
}

function savedBytes({ denoiser }: NativeModel, quantization: Quantization): Promise<number> {
  const unwritten = quantization.errors ? [] : [...quantization.layers.keys()];
  return withScratchFolder(async (folder) => {
    await saveQuantized(folder, denoiser, quantization);
    return bytesOnDisk(folder) + sumOf(unwritten, (name) => name.length + ERROR_BYTES);
  });
}

async function openEvaluator(
  model: NativeModel,
  calibration: Calibration,
  base: Recipe,
  job: Job,
  stopwatch?: Stopwatch,
): Promise<CandidateEvaluator> {
  const { network } = model.denoiser;
  const { prompts, folder } = calibration;
  const task = (activity: string): string => `${activity} (${base.name})`;
  const trajectories = sharedTrajectories(model, prompts, job);
  // A candidate's `sampling` holds only its steps.
  const asRun = (recipe: Recipe): Recipe => withGuidanceAndSize(recipe, base.sampling);
  const settingsFor = (recipe: Recipe, activity = 'Rounding at each precision'): QuantizeSettings => ({
    trajectories: trajectories(asRun(recipe)),
    sampling: calibrationSampling(model, asRun(recipe)),
    signal: job.options.signal,
    onProgress: ({ fraction }) => job.report(task(activity), fraction),
  });

  const { macs } = await new QuantizationContext(network, base, settingsFor(base)).costs();
  const [{ total }] = trajectoryRequests(base, macs);
  const counts = {
    'held-out': Math.max(4, total),
    screening: Math.max(2, total >> 2),
    tracing: Math.max(1, total >> 4),
  };
  const runOf = (set: keyof typeof counts, sampling: Sampling | undefined): Run => {
    const seed = base.calibration.seed + SEED_GAP * (1 + Object.keys(counts).indexOf(set));
    const recipe = asRun({ ...calibration.recipe, sampling });
    return budgetRun(model, { recipe, prompts }, { seed, count: counts[set], batch: undefined });
  };
  const timedRun = (sampling = base.sampling): Run =>
    budgetRun(model, { recipe: asRun({ ...calibration.recipe, sampling }), prompts });
  const timed = timedRun();
  const encoded = await encodePrompts(model, ['', ...prompts.slice(0, Math.max(counts['held-out'], timed.batch))], job);
  const engineOf = (kernels: Kernels): Engine => ({
    model,
    encoded,
    predict: (...args) => withKernels(kernels, () => nativePredict(model)(...args)),
  });
  // Screening is many short runs, whose progress the planner reports as a whole.
  const quiet = new Job({ ...job.options, onProgress: undefined });
  const draw = async (kernels: Kernels, run: Run, activity?: string): Promise<ImageBatch[]> => {
    const all: ImageBatch[] = [];
    await sampleImages(
      engineOf(kernels),
      run,
      { task: task(activity ?? ''), job: activity ? job : quiet },
      async (images) => {
        for (let index = 0; index < images.count; index++) all.push(imageAt(images, index));
      },
    );
    return all;
  };
  const references = new Map<string, ImageBatch[]>();
  const weights = weightsIn(network.layers);
  let finalists = 0;

  return {
    network,
    reference: timed.plan,
    floatWeightBytes: bytesOnDisk(model.files.denoiser) < 4 * weights ? 2 : 4,
    store: new ProgressStore(folder),
    stopwatch: stopwatch ?? machineStopwatch(model, timedRun, encoded, job),
    settingsFor,
    quantize: (recipe) =>
      quantizeNetwork(network, recipe, {
        ...settingsFor(recipe, `Quantizing finalist ${++finalists}`),
        progressFolder: folderFor(folder, recipe),
      }),
    bytesOnDisk: (quantization) => savedBytes(model, quantization),
    async fidelity(kernels, sampling, set) {
      const shown = (activity: string): string | undefined => (set === 'held-out' ? activity : undefined);
      const floats =
        references.get(set) ?? (await draw(new Map(), runOf(set, base.sampling), shown('Sampling in float')));
      references.set(set, floats);
      const images = await draw(kernels, runOf(set, sampling), shown(`Confirming finalist ${finalists}`));
      return images.map((image, index) => new Similarity().add(floats[index], image).means().psnr);
    },
    async trace(kernels, timesteps) {
      const run = runOf(
        'tracing',
        timesteps ? { sampler: timed.plan.sampler, timesteps: [...timesteps] } : base.sampling,
      );
      const subjects = Array.from({ length: run.count }, (_, index) => run.subject(index));
      const calls: RecordedCall[] = [];
      let last: Float32Array = new Float32Array(0);
      for await (const step of denoise(engineOf(kernels), run, subjects)) {
        calls.push(...step.calls);
        last = step.x;
        await job.pause();
      }
      const size = last.length / run.count;
      return { calls, results: subjects.map((_, index) => last.slice(index * size, (index + 1) * size)) };
    },
    report: (activity, fraction) => job.advance(task(activity), fraction),
  };
}

function storedPlan(store: ProgressStore, piece: string): Recipe | undefined {
  try {
    const stored = store.read(piece);
    return stored && parseRecipe(stored.notes, piece);
  } catch (error) {
    if (error instanceof UserError) return undefined;
    throw error;
  }
}

/** Replaces a recipe that has a planner by its plan, whose layers are then already in the cache. */
export async function withPlan(
  model: NativeModel,
  calibration: Calibration,
  job: Job,
  stopwatch?: Stopwatch,
): Promise<Calibration> {
  const planner = splitPlanner(calibration.recipe);
  if (!planner) return calibration;
  const { method, options, base } = planner;
  // A plan for a time holds only where that time was measured.
  const machine = 'maxLatency' in options && (stopwatch?.conditions ?? timingConditions(budgetRun(model, calibration)));
  const [store, piece] = [new ProgressStore(calibration.folder), `plan-${shortDigest([calibration.recipe, machine])}`];
  let recipe = storedPlan(store, piece);
  if (!recipe) {
    recipe = await PLANNERS[method].plan(base, await openEvaluator(model, calibration, base, job, stopwatch), options);
    store.write(piece, { tensors: new Map(), notes: recipe });
  }
  const folder = folderFor(calibration.folder, recipe);
  return { ...calibration, recipe: withGuidanceAndSize(recipe, base.sampling), folder };
}

/** Leaves a planner's recipe beside the denoiser's folder, whose size it would otherwise add to. */
export function savePlan(denoiserFolder: string, asked: Calibration, { recipe }: Quantization): void {
  if (splitPlanner(asked.recipe))
    writeFileAtomic(join(dirname(denoiserFolder), 'recipe.json'), `${JSON.stringify(recipe, null, 2)}\n`);
}
