import { UserError } from '../errors.js';
import { concatBatches, type ImageBatch } from '../formats/image-batch.js';
import { type ImageSink, openImageSink } from '../formats/image-sink.js';
import { type ProfileRow, startProfile } from '../kernels/profile.js';
import { type BackendOptions, checkBackend, type Ready, withBackend } from './backends.js';
import { Job } from './job.js';
import { locateModel, type ModelOptions } from './model-files.js';
import { checkCount, type RunSettings, type SamplingOptions, settingsOf } from './run.js';
import { drawImages } from './sampling.js';
import { VERSION } from './version.js';

export interface GenerateOptions extends ModelOptions, SamplingOptions, BackendOptions {
  /** A `.png`, `.jpg` or `.webp` (one image or a grid), an `.npz`, or a folder. Without it, the images are returned. */
  readonly output?: string;
  /** Times every kernel call. */
  readonly profile?: boolean;
}

export interface GenerateResult extends RunSettings {
  readonly model: string;
  /** "float" for a model that is not quantized. */
  readonly recipe: string;
  readonly backend: 'native' | 'onnx';
  readonly count: number;
  readonly seed: number;
  /** The time spent sampling and decoding, without loading, quantizing or writing. */
  readonly seconds: number;
  readonly output?: string;
  /** Present when no output is given. */
  readonly images?: ImageBatch;
  readonly profile?: ProfileRow[];
  readonly warnings: string[];
}

async function draw(
  { engine, run, recipe }: Ready,
  sink: ImageSink | undefined,
  options: GenerateOptions,
  job: Job,
): Promise<GenerateResult> {
  const { backend = 'native', output } = options;
  const settings = { model: engine.model.files.name, recipe, backend, ...settingsOf(engine.model, run) };
  const kept: ImageBatch[] = [];
  const stopProfile = options.profile ? startProfile() : undefined;
  try {
    const seconds = await drawImages(engine, run, { task: `Sampling ${recipe}`, job }, async (images, subjects) => {
      const records = subjects.map(({ seed, label, prompt }) => ({
        version: VERSION,
        ...settings,
        seed,
        class: label,
        prompt,
      }));
      if (sink) await sink.write(images, records);
      else kept.push(images);
    });
    await sink?.finish();
    return {
      ...settings,
      count: run.count,
      seed: run.subject(0).seed,
      seconds,
      ...(sink ? { output } : { images: concatBatches(kept) }),
      ...(stopProfile && { profile: stopProfile() }),
      warnings: job.warnings,
    };
  } finally {
    stopProfile?.();
    await sink?.abort();
  }
}

/** Samples images from a float or quantized model. */
export async function generate(options: GenerateOptions = {}): Promise<GenerateResult> {
  const job = new Job(options);
  checkBackend(options);
  if (options.profile && options.backend === 'onnx') throw new UserError('--profile times only the native backend');
  const count = checkCount(options.count ?? 1);
  const sink = options.output === undefined ? undefined : openImageSink(options.output, { count });
  const files = await locateModel(options, job);
  return withBackend(files, { ...options, count }, job, (ready) => draw(ready, sink, options, job));
}
