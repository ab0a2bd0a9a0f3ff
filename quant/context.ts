import { join } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import type { Network } from '../models/network.js';
import type { SamplingPlan } from '../samplers/plan.js';
import { countMacs, type LayerCosts } from './calibration/layer-costs.js';
import { type MemoryLimits, memoryLimits } from './calibration/memory-limits.js';
import type { TrajectorySource } from './calibration/replay.js';
import type { Base } from './layer/extensions/registry.js';
import { ProgressStore } from './progress-store.js';
import type { Recipe } from './recipes/schema.js';

export interface QuantizeProgress {
  readonly stage: 'measuring' | 'sampling' | 'observing' | 'rounding' | 'training';
  /** The share that is done, by an estimate of its cost: of the work on the layers, or of one method's training. */
  readonly fraction: number;
}

/** How the trajectories are sampled. */
export interface Guided {
  readonly plan: SamplingPlan;
  /** Unless it is 1, a call holds each sample twice: all with their condition, then all without. */
  readonly cfgScale: number;
}

export interface QuantizeSettings {
  readonly trajectories: TrajectorySource;
  /** The same for smaller pictures, where the model's are large. A measurement goes back through these. */
  readonly smallTrajectories?: TrajectorySource;
  /** Absent for a network that is not a denoiser, which no method can train. */
  readonly sampling?: Guided;
  /** For a recipe that stores differences. */
  readonly base?: Base;
  /** Where finished pieces are kept, and found again after a kill. */
  readonly progressFolder?: string;
  /** The memory that the process may take. It does not change the result. */
  readonly memoryBytes?: number;
  /** Likewise, for the statistics of the layers that are observed together. */
  readonly statisticsBytes?: number;
  /** For a caller that can tell them without running the network. */
  readonly costs?: () => Promise<LayerCosts>;
  readonly signal?: AbortSignal;
  readonly onProgress?: (progress: QuantizeProgress) => void;
  readonly warn?: (warning: string) => void;
}

/** What the passes of one run of a recipe share. */
export class QuantizationContext {
  readonly store: ProgressStore;
  readonly limits: MemoryLimits;
  private taken?: LayerCosts;

  constructor(
    readonly network: Network,
    readonly recipe: Recipe,
    readonly settings: QuantizeSettings,
  ) {
    this.store = new ProgressStore(settings.progressFolder);
    const limits = memoryLimits(network.layers, settings.memoryBytes);
    this.limits = { ...limits, statistics: settings.statisticsBytes ?? limits.statistics };
  }

  /** The first input of a trajectory shows what one step costs, and how many rows guidance adds. */
  async costs(): Promise<LayerCosts> {
    this.taken ??= await this.settings.costs?.();
    if (this.taken) return this.taken;
    for await (const input of this.settings.trajectories({
      first: 0,
      total: 1,
      seeds: [this.recipe.calibration.seed],
      steps: 1,
    })) {
      this.taken = countMacs(this.network, input);
      return this.taken;
    }
    throw new Error('there is nothing to calibrate on');
  }

  /** For a trial run of the layers' passes, which keeps its pieces apart. */
  aside(name: string, recipe = this.recipe): QuantizationContext {
    const { progressFolder: folder } = this.settings;
    return new QuantizationContext(this.network, recipe, {
      ...this.settings,
      progressFolder: folder && join(folder, name),
    });
  }

  report(progress: QuantizeProgress): Promise<void> {
    this.settings.onProgress?.(progress);
    return this.pause();
  }

  /** Gives the event loop a turn, so that an abort can arrive. */
  async pause(): Promise<void> {
    await setImmediate();
    this.settings.signal?.throwIfAborted();
  }
}
