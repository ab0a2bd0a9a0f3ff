import { UserError } from '../errors.js';
import { concatBatches, type ImageBatch } from '../formats/images/batch.js';
import { type ImageSink, openImageSink } from '../formats/images/sink.js';
import { type ProfileRow, startProfile } from '../kernels/profile.js';
import { type BackendOptions, checkBackend, type PreparedRun, withBackend } from './backends.js';
import { Job } from './job.js';
import { addOnOptions } from './loading/add-ons.js';
import type { Model } from './loading/model.js';
import { locateModel, type ModelOptions } from './loading/model-files.js';
import type { GivenParts } from './loading/parts.js';
import { LongRun, type LongRunOptions, type LongRunResult } from './long-runs/long-run.js';
import { type CaptionOptions, withCaptions } from './sampling/captions.js';
import { type EditOptions, readEdit } from './sampling/edit.js';
import {
  checkCount,
  type MadeFor,
  planRun,
  type Run,
  type RunSettings,
  type SampleSpec,
  type SamplingOptions,
  settingsOf,
} from './sampling/run.js';
import { sampleImages } from './sampling/sample-images.js';
import { type SeedRecord, seedRecord, withSettledSeed } from './sampling/seed.js';
import type { WidthOptions } from './sampling/weight-bits.js';
import { VERSION } from './version.js';

export interface GenerateOptions
  extends ModelOptions,
    SamplingOptions,
    CaptionOptions,
    EditOptions,
    WidthOptions,
    BackendOptions,
    LongRunOptions {
  /**
   * A `.png`, `.jpg` or `.webp` (one image or a grid), an `.npz`, or a folder; for clips, a `.gif`, `.webp`,
   * `.mp4`, `.npz` or folder. Without it, the images are returned.
   */
  readonly output?: string;
  /** Times every kernel call. */
  readonly profile?: boolean;
}

export interface GenerateResult extends GivenParts, RunSettings, SeedRecord, LongRunResult {
  readonly model: string;
  readonly motionAdapter?: string;
  readonly convention?: string;
  readonly vae?: string;
  /** Each as `FILE:SCALE`. */
  readonly lora?: string[];
  /** Each as `FILE:WORD`. */
  readonly embedding?: string[];
  /** "float" for a model that is not quantized. */
  readonly recipe: string;
  readonly backend: 'native' | 'onnx';
  readonly count: number;
  /** The time spent sampling and decoding, without loading, quantizing or writing, summed over processes. */
  readonly seconds: number;
  readonly output?: string;
  /** Present when neither an output nor a shard is given. */
  readonly images?: ImageBatch;
  readonly profile?: ProfileRow[];
  readonly warnings: string[];
}

const VIDEO_ENDING = /\.(gif|mp4)$/i;

type Consume = (images: ImageBatch, subjects: readonly SampleSpec[]) => Promise<void>;

/** Is shown each batch, and the settings that made each of its images. */
type OnImages = (images: ImageBatch, records: readonly object[]) => Promise<void>;

/** The output is begun only when every image is in the state, so that a kill leaves no part of it lying about. */
async function drawThroughState(ready: PreparedRun, longRun: LongRun, job: Job, consume: Consume): Promise<number> {
  const { run, recipe, denoiser, engine } = ready;
  const { store, seconds } = await longRun.complete({ index: 0, name: recipe, run, denoiser, engine });
  if (longRun.isShard) return seconds;
  let total = 0;
  await job.advance('Writing', 0);
  for (const { first, end, images, seconds } of store.read(run.count)) {
    await consume(
      images,
      Array.from({ length: images.count }, (_, at) => run.subject(first + at)),
    );
    total += seconds;
    await job.advance('Writing', end / run.count);
  }
  return total;
}

async function drawInto(
  ready: PreparedRun,
  sink: ImageSink | undefined,
  options: GenerateOptions,
  { longRun, job, onImages }: { longRun: LongRun; job: Job; onImages?: OnImages },
): Promise<GenerateResult> {
  const { model, run, recipe } = ready;
  const { backend = 'native', output, motionAdapter, convention, vae } = options;
  const settings = {
    model: model.files.name,
    ...(motionAdapter && { motionAdapter }),
    ...(convention && { convention }),
    ...(vae && { vae }),
    ...model.files.parts,
    ...addOnOptions(model.files.addOns),
    recipe,
    backend,
    ...settingsOf(model, run),
  };
  const kept: ImageBatch[] = [];
  const consume: Consume = async (images, subjects) => {
    const records = subjects.map(({ label, prompt, ...seed }) => ({
      version: VERSION,
      ...settings,
      ...seed,
      class: label,
      prompt,
    }));
    await onImages?.(images, records);
    if (sink) await sink.write(images, records);
    else kept.push(images);
  };
  const engine = ready.isLong ? undefined : await ready.engine();
  const stopProfile = options.profile ? startProfile() : undefined;
  try {
    const seconds = engine
      ? await sampleImages(engine, run, { task: `Sampling ${recipe}`, job }, consume)
      : await drawThroughState(ready, longRun, job, consume);
    if (!longRun.isShard) await sink?.finish();
    return {
      ...settings,
      count: run.count,
      ...seedRecord(run.subject(0)),
      seconds,
      ...(!longRun.isShard && (sink ? { output } : { images: concatBatches(kept) })),
      ...(stopProfile && { profile: stopProfile() }),
      ...longRun.finish(),
      warnings: job.warnings,
    };
  } finally {
    stopProfile?.();
    await sink?.abort();
  }
}

function checkRequest(options: GenerateOptions, longRun: LongRun): void {
  const { profile, backend, queue } = options;
  checkBackend(options);
  if (profile && backend === 'onnx') throw new UserError('--profile times only the native backend');
  if (profile && longRun.isAskedFor) throw new UserError('--profile does not go with --state, --shard or --queue');
  if (queue !== undefined && options.image !== undefined)
    throw new UserError('Workers draw only from noise; with --image, use --shard in place of --queue');
  if (queue !== undefined && backend === 'onnx') throw new UserError('Workers run only the native backend');
}

/** A request that is checked, and waits for its model. */
interface Drawing {
  /** With the seed drawn and the count filled in. */
  readonly options: GenerateOptions & { readonly count: number };
  readonly job: Job;
  readonly longRun: LongRun;
  onPlanned(model: Model, run: Run): void;
  draw(ready: PreparedRun, onImages?: OnImages): Promise<GenerateResult>;
}

export function beginDrawing(given: GenerateOptions): Drawing {
  const options = withSettledSeed(withCaptions(given));
  const job = new Job(options);
  const longRun = new LongRun(options, job);
  checkRequest(options, longRun);
  const count = checkCount(options.count ?? 1);
  const { output } = options;
  const openSink = (frames?: number): ImageSink | undefined =>
    output === undefined ? undefined : openImageSink(output, { count, frames });
  // Opening writes nothing. It checks the path before any download, and again once it is known what the model draws.
  let sink = openSink(VIDEO_ENDING.test(output ?? '') ? 1 : undefined);
  return {
    options: { ...options, count },
    job,
    longRun,
    onPlanned(model, run) {
      const settings = settingsOf(model, run);
      sink = openSink(settings.frames);
      sink?.checkSize?.(settings);
    },
    draw: (ready, onImages) => drawInto(ready, sink, options, { longRun, job, onImages }),
  };
}

/** Samples images from a float or quantized model. A long run that is killed resumes where it was. */
export async function generate(given: GenerateOptions = {}): Promise<GenerateResult> {
  const { options, job, longRun, onPlanned, draw } = beginDrawing(given);
  const pictures = await readEdit(options, job);
  const plan = (model: Model, madeFor?: MadeFor): Run => planRun(model, options, madeFor, pictures);
  const drawOnce = (ready: PreparedRun): Promise<GenerateResult> =>
    draw({ ...ready, engine: async () => ({ ...(await ready.engine()), isSingleUse: true }) });
  return longRun.connected(async () =>
    withBackend(await locateModel(options, job), options, { longRun, job, plan, onPlanned }, drawOnce),
  );
}
