import { join } from 'node:path';
import { UserError } from '../../errors.js';
import { shortDigest } from '../../formats/digests.js';
import { cacheFolder } from '../../paths.js';
import type { Calibration } from '../calibration/driver.js';
import { guidanceAndSize } from '../calibration/recipe-options.js';
import type { Job } from '../job.js';
import { digestOfFiles } from '../loading/file-identity.js';
import type { Model, NativeModel } from '../loading/model.js';
import { quantizedFiles } from '../loading/variants.js';
import { type CountedOptions, type Run, settingsOf } from '../sampling/run.js';
import { type Engine, imagesIn, type Range } from '../sampling/sample-images.js';
import { VERSION } from '../version.js';
import { drawOnWorkers } from './coordinator.js';
import { drawRanges } from './draw-ranges.js';
import { digestOfModel, type Settings, settingsGiven } from './identity.js';
import { QueueConnection } from './queue-connection.js';
import { modelReference } from './queue-protocol.js';
import type { RangeRecord } from './range-record.js';
import { RangeStore } from './range-store.js';
import { missingRanges, parseShard, rangeSize, type Shard, shareOf } from './ranges.js';
import { savedCalibration } from './saved-calibration.js';
import { claimStateFolder, hasStateFolder, removeStateFolder } from './state-folder.js';

/** Identifying a model takes about as long as a few calls of its denoiser, which fewer calls than this would feel. */
const CALLS_WORTH_KEEPING = 200;
/** A small run is cut finer for a queue, so that it still spreads over the workers. */
const FEWEST_QUEUED_RANGES = 32;

export interface LongRunOptions {
  /** A folder for the work in progress, which is kept. By default it is in the cache, and goes when the run succeeds. */
  readonly state?: string;
  /** `i/n`: samples only that share, into the state. The same options without it merge the shards. */
  readonly shard?: string;
  /** A `redis://` URL, through which workers do the sampling. */
  readonly queue?: string;
}

export interface ShardResult extends Shard {
  /** Its images are those from `first` to just before `end`. */
  readonly first: number;
  readonly end: number;
}

export interface LongRunResult {
  /** How many images, over all rows, were found in the state and not sampled again. */
  readonly resumed: number;
  /** The state folder, if it remains. */
  readonly state?: string;
  /** Present for a shard, which writes no output. */
  readonly shard?: ShardResult;
}

/** One denoiser's part of a run. */
export interface Row {
  readonly index: number;
  readonly name: string;
  readonly run: Run;
  /** The folder of the quantized denoiser, unless the row runs the model's own. */
  readonly denoiser?: string;
  /** Called only if this process has something to sample. */
  engine(): Promise<Engine>;
}

/** What a worker could not work out from the options: a plan may have pruned the steps, and a default may rest on a name. */
function settledBy(model: Model, run: Run): Partial<Settings> {
  const { steps, sampler, reuse, ...rest } = settingsOf(model, run);
  // DDIM may stand in for the model's own sampler. Naming any other would change how the model's config is read.
  return { steps, reuse, ...guidanceAndSize(rest), ...(sampler === 'ddim' && { sampler }) };
}

/** A run whose images collect in a folder, range by range, whoever samples them. */
export class LongRun {
  private readonly shard?: Shard;
  private queue?: QueueConnection;
  private begun?: { folder: string; model: Model; settings: Settings; digest?: string };
  private resumed = 0;

  constructor(
    private readonly options: LongRunOptions & { readonly revision?: string },
    private readonly job: Job,
  ) {
    this.shard = options.shard === undefined ? undefined : parseShard(options.shard);
    if (options.state === '') throw new UserError('The path of the state folder is empty');
  }

  get isAskedFor(): boolean {
    const { state, shard, queue } = this.options;
    return state !== undefined || shard !== undefined || queue !== undefined;
  }

  get isShard(): boolean {
    return this.shard !== undefined;
  }

  private get place(): NonNullable<LongRun['begun']> {
    if (!this.begun) throw new RangeError('the run has no folder yet');
    return this.begun;
  }

  /** Reaches the queue first, so that one that is down costs no calibration. */
  async connected<Result>(use: () => Promise<Result>): Promise<Result> {
    const { queue } = this.options;
    this.queue = queue === undefined ? undefined : await QueueConnection.open(queue, this.job);
    try {
      return await use();
    } finally {
      this.queue?.close();
    }
  }

  /**
   * Opens the state of the run, or gives false if the run is too short to keep any. `what` is all that decides its
   * images besides the model and the sampling options.
   */
  async begin(model: Model, run: Run, options: CountedOptions, what: Record<string, unknown>): Promise<boolean> {
    const isLong = run.count > rangeSize(model, run) && run.count * run.plan.denoiserCalls >= CALLS_WORTH_KEEPING;
    const settings = settingsGiven(options);
    const runs = join(cacheFolder(), 'runs');
    // The name starts with what is quick to know, so that a short run finds its shards without reading the model.
    const prefix = shortDigest([what, settings], 16);
    if (!isLong && !this.isAskedFor && !hasStateFolder(runs, prefix)) return false;
    const digest = await digestOfModel(model.files, this.job);
    const folder = this.options.state ?? join(runs, `${prefix}-${digest.slice(0, 16)}`);
    try {
      const release = claimStateFolder(folder, { model: digest, ...what, ...model.distilled, ...settings });
      if (release !== VERSION) this.job.warn(`diffquant ${release} began this run; its images and weights are kept`);
    } catch (error) {
      if (this.isAskedFor || !(error instanceof UserError)) throw error;
      this.job.warn(`This run could not have been resumed (${error.message}); give --state a folder`);
      return false;
    }
    this.begun = { folder, model, settings, digest };
    return true;
  }

  /** For a run that keeps no state, but needs somewhere to put its images. */
  beginIn(scratch: string, model: Model, options: CountedOptions): void {
    this.begun = { folder: scratch, model, settings: settingsGiven(options) };
  }

  quantize(row: number, model: NativeModel, calibration: Calibration): Promise<{ denoiser: string; seconds: number }> {
    return savedCalibration(join(this.place.folder, `row-${row}`, 'quantized'), model, calibration, this.job);
  }

  /** Samples what the state lacks of a row, or of this shard's share of it, and gives the seconds that took. */
  async complete({ index, name, run, denoiser, engine }: Row): Promise<{ store: RangeStore; seconds: number }> {
    const { job, queue } = this;
    const { folder, model, settings, digest } = this.place;
    // Shards that quantized apart may hold different weights. Only the images of those in use are ever read.
    const weights = denoiser === undefined ? undefined : await digestOfFiles(quantizedFiles(denoiser), job);
    const images = join(folder, `row-${index}`, weights ? `images-${weights.slice(0, 32)}` : 'images');
    const store = new RangeStore(images, run.fps);
    const share = shareOf(run.count, this.shard);
    const size = Math.min(rangeSize(model, run), queue ? Math.ceil(run.count / FEWEST_QUEUED_RANGES) : run.count);
    const ranges: Range[] = missingRanges(share, await store.check(share, job), size);
    const resumed = imagesIn([share]) - imagesIn(ranges);
    this.resumed += resumed;
    let seconds = 0;
    if (ranges.length === 0) return { store, seconds };
    const work = { ranges, task: `${resumed > 0 ? 'Resuming' : 'Sampling'} ${name}`, job };
    const keep = (record: RangeRecord): void => {
      store.add(record);
      seconds += record.seconds;
    };
    if (queue && digest) {
      const source = { ...modelReference(model.files), revision: this.options.revision, digest };
      const order = { release: VERSION, model: source, weights, settings: { ...settings, ...settledBy(model, run) } };
      await drawOnWorkers(queue, { order, model, run, denoiser }, work, keep);
    } else await drawRanges(await engine(), run, work, keep);
    return { store, seconds };
  }

  /** Call it when the outputs are written. */
  finish(): LongRunResult {
    const { begun, shard, resumed } = this;
    if (!begun?.digest) return { resumed };
    const { folder: state, settings } = begun;
    if (shard) return { resumed, state, shard: { ...shard, ...shareOf(settings.count, shard) } };
    if (this.options.state !== undefined) return { resumed, state };
    removeStateFolder(state);
    return { resumed };
  }
}
