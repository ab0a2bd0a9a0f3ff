// What quantizing will take, which is told, or refused, before the work begins.
import { existsSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { UserError } from '../../errors.js';
import { formatBytes } from '../../eval/report/comparison.js';
import { filesIn } from '../../formats/weights/source.js';
import { floatBytesOf, type Layer, weightCount, weightsIn } from '../../models/layer.js';
import { memoryLimits } from '../../quant/calibration/memory-limits.js';
import { calibrates, scheduleLayers } from '../../quant/calibration/schedule.js';
import { measuringWork } from '../../quant/measurement/measure.js';
import { type LayerPlan, planRecipe } from '../../quant/recipes/apply-recipe.js';
import { splitPlanner } from '../../quant/recipes/recipe.js';
import { scope } from '../../tensor/memory.js';
import { floatProduct, packFloats } from '../../tensor/product.js';
import { Tensor } from '../../tensor/tensor.js';
import { sumOf } from '../../tensor/values.js';
import type { Job } from '../job.js';
import { componentsOf, openComponent } from '../loading/components.js';
import { bytesOnDisk } from '../loading/file-identity.js';
import type { NativeModel } from '../loading/model.js';
import { checkDiskSpace, memoryLimit } from '../resources.js';
import { planCheck } from './closeness.js';
import { chosenComponents } from './components.js';
import type { Calibration } from './driver.js';
import { calibrationSampling, stepCosts } from './trajectories.js';

/** Work of fewer multiply-adds is over before its forecast could be read. */
const LONG_WORK = 1e12;
/** What the process takes with no model, with the garbage that it may not yet have collected. */
const BASE_BYTES = 0.2e9;
/** Copies of a layer's float weights while it is rounded; of a pass's widest activations; and of all weights in training. */
const [LAYER_COPIES, ACTIVATION_COPIES, TRAINING_COPIES] = [2, 3, 3.3];
/** The multiply-adds that rounding a weight, and reading one for a call, take as long as. */
const [ROUNDING_COST, READING_COST] = [1500, 100];
/** A pass also attends and normalizes, which its layers' multiply-adds leave out. */
const PASS_OVERHEAD = 1.3;
/** Calibration also holds blocks that wait in the pool or for the garbage collector. Fitted on three large models. */
const IDLE_OVERHEAD = 1.2;
const TRIAL = { side: 768, milliseconds: 100 };

/** Where the result goes besides the cache, and whether it is then checked. */
export interface Saving {
  readonly output: string;
  readonly isChecked: boolean;
}

/** On this machine, with the job's threads and whatever else it is busy with. */
function macsPerSecond(): number {
  return scope(() => {
    const x = Tensor.zeros([TRIAL.side, TRIAL.side]);
    const [weights, began] = [packFloats(x), performance.now()];
    let products = 0;
    for (; performance.now() - began < TRIAL.milliseconds; products++) scope(() => void floatProduct(x, weights));
    return (1000 * products * TRIAL.side ** 3) / (performance.now() - began);
  });
}

function largestBytes(layers: readonly Layer[]): number {
  return Math.max(0, ...layers.map(({ definition }) => floatBytesOf(definition)));
}

function codeBytes(plans: readonly LayerPlan[]): number {
  return sumOf(plans, ({ layer, precision }) => (weightCount(layer.definition) * precision.weightBits) / 8);
}

/** The model's other networks: the layers that are rounded, the bytes of their codes, and those that are only copied. */
function otherParts(model: NativeModel, { recipe }: Calibration): { layers: Layer[]; codes: number; copied: number } {
  const chosen = chosenComponents(model, recipe).map((own) => ({ ...own, layers: openComponent(own).layers }));
  const copied = componentsOf(model).filter(({ folder }) => !chosen.some((own) => own.folder === folder));
  return {
    layers: chosen.flatMap(({ layers }) => layers),
    codes: sumOf(chosen, (own) => (weightsIn(own.layers) * own.recipe.weightBits) / 8),
    copied: sumOf(copied, ({ source }) => bytesOnDisk(source)),
  };
}

function checkMemory(name: string, least: number, remedy: string): void {
  if (least <= memoryLimit()) return;
  throw new UserError(
    `${name} needs at least ${formatBytes(least)} of memory for this model, and there is ${formatBytes(memoryLimit())}; ${remedy}`,
  );
}

/** Refuses only what is certain not to fit. Of long work, it reports the likely needs as progress. */
export async function forecast(model: NativeModel, calibration: Calibration, job: Job, saving?: Saving): Promise<void> {
  const [{ network }, { folder }, planner] = [model.denoiser, calibration, splitPlanner(calibration.recipe)];
  const { name } = calibration.recipe;
  const recipe = planner?.base ?? calibration.recipe;
  const plan = planRecipe(recipe, network, calibrationSampling(model, recipe).plan);
  const others = otherParts(model, calibration);
  const [weights, trains] = [weightsIn(network.layers), plan.network.length > 0];
  const floatBytes = Float32Array.BYTES_PER_ELEMENT * weights;

  const codes = codeBytes(plan.layers) + others.codes;
  const cached =
    folder !== undefined && existsSync(folder)
      ? sumOf(filesIn(folder), (file) => statSync(join(folder, file), { throwIfNoEntry: false })?.size ?? 0)
      : 0;
  const writes = [
    ...(folder === undefined ? [] : [{ path: folder, bytes: Math.max(0, codes - cached), remedy: 'DIFFQUANT_CACHE' }]),
    ...(saving ? [{ path: saving.output, bytes: codes + others.copied, remedy: '--output' }] : []),
  ];
  checkDiskSpace(name, writes);
  const rounding = largestBytes([...plan.layers.map(({ layer }) => layer), ...others.layers]);
  // Without a cache, finished layers wait in memory.
  const waiting = folder === undefined ? codes : 0;
  checkMemory(name, rounding + waiting, 'use a machine with more');
  if (trains) checkMemory(name, floatBytes, 'a recipe that does not train, such as w4a8, reads a block at a time');

  const observes = plan.layers.some(calibrates);
  const costs = observes || saving?.isChecked ? await stepCosts(model, calibration, job) : undefined;
  const { macs = 0, widest = 0, rowsPerSeed = 0 } = costs ?? {};
  const limits = memoryLimits(network.layers, memoryLimit());
  const schedule = scheduleLayers(plan.layers, recipe, observes ? costs : undefined, limits.statistics);
  const { requests, rounds, samples } = schedule;
  const check = saving?.isChecked ? planCheck(model, calibration, macs) : undefined;
  const checked = check ? check.seeds * check.area : 0;
  const sampleBytes = Float32Array.BYTES_PER_ELEMENT * widest;
  const callBytes = sampleBytes * rowsPerSeed * Math.max(checked, requests[0]?.seeds.length ?? 0);
  checkMemory(name, callBytes, 'give a smaller --width and --height');

  const calls = 2 * sumOf(requests, ({ steps }) => steps) + (check?.steps ?? 0);
  const measuring = recipe.measure && costs ? measuringWork(costs) : 0;
  const work =
    PASS_OVERHEAD * (schedule.work(requests) + measuring + 2 * macs * rowsPerSeed * checked * (check?.steps ?? 0)) +
    ROUNDING_COST * weightsIn(others.layers) +
    (limits.weights < Infinity ? READING_COST * weights * calls : 0);
  if (work < LONG_WORK) return;
  const kept = rounds.length > 1 ? Math.min(limits.activations, (samples * sampleBytes) / 4) : 0;
  const running = costs ? Math.min(limits.weights, floatBytes) + ACTIVATION_COPIES * callBytes : 0;
  const inUse = LAYER_COPIES * rounding + waiting + running + schedule.statisticsBytes + kept;
  const streamed = observes ? IDLE_OVERHEAD * inUse : inUse;
  const whole = trains ? TRAINING_COPIES * floatBytes : planner ? floatBytes + codes : 0;
  const needs = {
    seconds: work / macsPerSecond(),
    memoryBytes: BASE_BYTES + Math.max(streamed, whole),
    diskBytes: sumOf(writes, ({ bytes }) => bytes),
    isOpenEnded: trains || planner !== undefined,
  };
  job.options.onProgress?.({ task: `Quantizing ${name}`, fraction: 0, needs });
}
