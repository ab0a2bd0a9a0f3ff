import type { ImageBatch } from '../../formats/images/batch.js';
import {
  type Conditioning,
  classConditioning,
  concatConditioning,
  mapConditioning,
  repeatedToMatch,
} from '../../models/conditioning.js';
import { evaluateIn } from '../../models/evaluate.js';
import { axesOf, type DenoiserInput, type ImageShape } from '../../models/network.js';
import { StepReuse } from '../../models/step-reuse.js';
import { decoderLayers } from '../../models/vae/vae.js';
import type { RecordedCall } from '../../quant/calibration/replay.js';
import { withGuidance } from '../../samplers/guidance.js';
import { type Denoiser, sample } from '../../samplers/sample.js';
import { toArray } from '../../tensor/layout.js';
import { dropIdleMemory, scope } from '../../tensor/memory.js';
import { coverAndCrop } from '../../tensor/spatial/image-resize.js';
import { sizeOf, Tensor } from '../../tensor/tensor.js';
import type { Job } from '../job.js';
import { type PixelSize, pixelSize } from '../loading/latent-shape.js';
import { type Model, type NativeModel, prepareLayers } from '../loading/model.js';
import { beginEdit } from './edit-latents.js';
import {
  type EncodedPrompts,
  encodePrompts,
  openPromptEncoder,
  PROMPTS_AT_ONCE,
  type Prompt,
  promptKey,
} from './prompts.js';
import { reusingSteps } from './reuse.js';
import type { Condition, Procedure, Run, SampleSpec } from './run.js';

const WARM_UP_MILLISECONDS = 500;
/** A decoder whose last layer reads so many values sets a run's peak of memory: Stable Diffusion's, from 512 pixels on. */
const LARGE_DECODE_VALUES = 2 ** 25;

/** Computes one call of the denoiser. `activity` names the step, for errors. */
export type Predict = (input: DenoiserInput, activity: string) => Float32Array | Promise<Float32Array>;

/** A model that is ready to sample. */
export interface Engine {
  readonly model: Model;
  readonly predict: Predict;
  readonly encoded: EncodedPrompts;
  /** Present if a text encoder stays loaded. Otherwise one is opened whenever `encoded` lacks a prompt. */
  readonly encode?: (prompts: readonly Prompt[], job: Job) => Promise<EncodedPrompts>;
  /** Whether it serves one run only, so that it need not stay warm for another. */
  readonly isSingleUse?: boolean;
}

/** The images of a run from `first` to just before `end`. */
export interface Range {
  readonly first: number;
  readonly end: number;
}

interface Step {
  /** The share of the steps that is done. */
  readonly fraction: number;
  readonly x: Float32Array;
  /** What the denoiser was given, and gave, during the step. */
  readonly calls: readonly RecordedCall[];
}

export function nativePredict({ denoiser: { network } }: NativeModel): Predict {
  return (input, activity) => evaluateIn(activity, network.layers, () => network.forward(input));
}

export async function nativeEngine(model: NativeModel, encoded: EncodedPrompts, job: Job): Promise<Engine> {
  await prepareLayers(model.denoiser.network.layers, 'Loading weights', job);
  return { model, predict: nativePredict(model), encoded };
}

const preparedDecoders = new WeakSet<object>();

/** Does nothing the second time, so that a model which stays loaded reports no more loading. */
export async function prepareDecoder({ vae }: Model, job: Job): Promise<void> {
  if (!vae || preparedDecoders.has(vae)) return;
  await prepareLayers(decoderLayers(vae), 'Loading the VAE', job);
  preparedDecoders.add(vae);
}

function conditioningOf({ label, prompt: text, reading }: Condition, encoded: EncodedPrompts): Conditioning {
  const ofText = text !== undefined && encoded.get(promptKey({ text, reading }));
  return { ...(label !== undefined && classConditioning([label])), ...ofText };
}

/** A row has zeros for what only the first has: the text, where there is no negative prompt to encode. */
function batchConditioning({ model, encoded }: Engine, procedure: Procedure, rows: readonly Condition[]): Conditioning {
  const settings = { cfgScale: procedure.embeddedScale ?? procedure.cfgScale, ...pixelSize(model, procedure.shape) };
  const shared = model.family.conditionOnSettings?.(settings, model.denoiser.network);
  const own = rows.map((row) => conditioningOf(row, encoded));
  const zeros = mapConditioning(own[0], ({ size, shape }) => Tensor.of(new Float32Array(size), shape));
  const whole = own.map((row) => ({ ...zeros, ...row, ...shared }));
  return concatConditioning(procedure.reading?.weightedPrompts ? repeatedToMatch(whole) : whole);
}

/** Takes one batch from noise to its last step. */
export async function* denoise(
  engine: Engine,
  procedure: Procedure,
  subjects: readonly SampleSpec[],
): AsyncGenerator<Step> {
  const { model, predict } = engine;
  const { plan, shape, cfgScale, unconditional, weightBits } = procedure;
  const axes = axesOf(shape);
  const imageSize = sizeOf(axes);
  const own: Condition[] = subjects.map((subject) => ({ ...subject, reading: procedure.reading }));
  const rows = cfgScale === 1 ? own : [...own, ...own.map(() => unconditional)];
  const seeds = subjects.map(({ seed }) => seed);
  const { origin, conditioning: ofPictures } = beginEdit(model, procedure, seeds);
  const steps = plan.steps - (origin?.skipped ?? 0);
  const conditioning = {
    ...batchConditioning(engine, procedure, rows),
    ...concatConditioning(rows.map((_, at) => ofPictures[at % seeds.length])),
  };
  const fixed = { conditioning, history: {}, weightBits };
  const settled = new Map<object, Tensor>();
  const reuses = reusingSteps(steps, procedure.reuse);
  const reuse = reuses.includes(true) ? new StepReuse() : undefined;
  const calls: RecordedCall[] = [];
  let done = 0;
  const call: Denoiser = async (x, timestep) => {
    const timesteps = Tensor.of(rows.map(() => timestep));
    const input = { sample: Tensor.of(x, [rows.length, ...axes]), timesteps, ...fixed };
    reuse?.beginCall(timestep, reuses[done]);
    const output = await predict({ ...input, settled, reuse }, `Step ${done + 1} of ${steps}`);
    calls.push({
      ...input,
      output: Tensor.of(output, [rows.length, ...axes.with(0, (shape.channels * output.length) / x.length)]),
    });
    return output;
  };
  const guidedChannels = Math.min(shape.channels, model.denoiser.network.guidedChannels ?? Infinity);
  const guidedSize = (imageSize / shape.channels) * guidedChannels;
  const denoiser = cfgScale === 1 ? call : withGuidance(call, { scale: cfgScale, imageSize, guidedSize });
  for await (const { step, x } of sample(denoiser, plan, { seeds, imageSize, origin })) {
    done = step;
    yield { fraction: step / steps, x, calls: calls.splice(0) };
  }
}

/** Writes one CHW image from −1 to 1 as HWC bytes. A clamped array rounds halves to even, as diffusers does. */
function writePixels(values: Float32Array, channels: number, pixels: Uint8Array): void {
  const clamped = new Uint8ClampedArray(pixels.buffer, pixels.byteOffset, values.length);
  const area = values.length / channels;
  for (let channel = 0; channel < channels; channel++) {
    for (let at = 0; at < area; at++) clamped[at * channels + channel] = (values[channel * area + at] / 2 + 0.5) * 255;
  }
}

/** One sample's frames in order, or its one image. Each is [channels, height, width]. */
async function* framesOf(
  { vae }: Model,
  sample: Float32Array,
  shape: ImageShape,
  job: Job,
): AsyncGenerator<Float32Array> {
  const { channels, frames = 1, height, width } = shape;
  const latents = Tensor.of(sample, [channels, frames, height, width]).permute([1, 0, 2, 3]);
  const decode = vae?.beginClip?.() ?? vae?.decode;
  for (let index = 0; index < frames; index++) {
    const latent = latents.narrow(0, index, 1);
    if (!vae || !decode) {
      yield toArray(latent);
      continue;
    }
    const values = evaluateIn('The VAE', vae.layers, () => decode(latent));
    const size = values.length / (index === 0 ? 1 : (vae.frameScale ?? 1));
    for (let start = 0; start < values.length; start += size) yield values.subarray(start, start + size);
    await job.pause();
  }
}

function fittedTo(values: Float32Array, drawn: PixelSize, { height, width }: PixelSize): Float32Array {
  const image = Tensor.of(values, [values.length / (drawn.height * drawn.width), drawn.height, drawn.width]);
  return scope(() => toArray(coverAndCrop(image, height, width)));
}

/** Latents are decoded one at a time, because a decoder's activations are far larger than the denoiser's. */
export async function toImages(
  model: Model,
  x: Float32Array,
  { shape, fps, fitted }: Pick<Run, 'shape' | 'fps' | 'fitted'>,
  job: Job,
): Promise<ImageBatch> {
  const drawn = pixelSize(model, shape);
  const size = sizeOf(axesOf(shape));
  const [count, { frames, height, width }] = [x.length / size, fitted ?? drawn];
  let images: ImageBatch | undefined;
  let written = 0;
  for (let index = 0; index < count; index++) {
    for await (const frame of framesOf(model, x.subarray(index * size, (index + 1) * size), shape, job)) {
      const values = fitted ? fittedTo(frame, drawn, fitted) : frame;
      const channels = values.length / (height * width);
      images ??= {
        count,
        ...(frames && { frames, fps }),
        height,
        width,
        channels,
        pixels: new Uint8Array(count * (frames ?? 1) * values.length),
      };
      writePixels(values, channels, images.pixels.subarray(written));
      written += values.length;
    }
  }
  return images as ImageBatch;
}

function hasLargeDecode(model: Model, { shape }: Run): boolean {
  const { height, width } = pixelSize(model, shape);
  return height * width * (model.vae?.layers.at(-1)?.definition.inputs ?? 0) >= LARGE_DECODE_VALUES;
}

/** The decoder can reuse little of the denoiser's pool. After the last batch, the denoiser's weights can go too. */
async function makeRoom({ denoiser }: Model, isLast: boolean, job: Job): Promise<void> {
  if (isLast) for (const { kernel } of denoiser.network.layers) kernel.release?.();
  dropIdleMemory();
  await job.pause();
}

export function imagesIn(ranges: readonly Range[]): number {
  return ranges.reduce((images, { first, end }) => images + end - first, 0);
}

function subjectsFrom(run: Run, first: number, end: number = run.count): SampleSpec[] {
  return Array.from({ length: Math.min(run.batch, end - first) }, (_, at) => run.subject(first + at));
}

/** Each batch, with an engine that knows its prompts. Encodings are large, so a long list's are never all held. */
async function* batchesOf(
  engine: Engine,
  run: Run,
  ranges: readonly Range[],
  job: Job,
): AsyncGenerator<[SampleSpec[], Engine]> {
  const lacking = (subjects: readonly SampleSpec[], { encoded }: Engine): Prompt[] =>
    subjects
      .flatMap(({ prompt: text }) => (text === undefined ? [] : { text, reading: run.reading }))
      .filter((prompt) => !encoded.has(promptKey(prompt)));
  let knowing = engine;
  for (const { first, end } of ranges) {
    for (let at = first; at < end; at += run.batch) {
      const subjects = subjectsFrom(run, at, end);
      if (lacking(subjects, knowing).length > 0) {
        const coming = lacking(subjectsFrom({ ...run, batch: Math.max(run.batch, PROMPTS_AT_ONCE) }, at, end), engine);
        const more = await (engine.encode?.(coming, job) ??
          encodePrompts(engine.model, coming, job, await openPromptEncoder(engine.model)));
        knowing = { ...engine, encoded: new Map([...engine.encoded, ...more]) };
      }
      yield [subjects, knowing];
    }
  }
}

/** Lets the compiler and the memory pool settle, so that whoever is timed first is not at a disadvantage. */
export async function warmUp(engine: Engine, run: Run, job: Job): Promise<void> {
  const began = performance.now();
  for await (const [subjects, knowing] of batchesOf(
    engine,
    run,
    [{ first: 0, end: Math.min(run.batch, run.count) }],
    job,
  )) {
    for await (const _ of denoise(knowing, run, subjects)) {
      await job.pause();
      if (performance.now() - began > WARM_UP_MILLISECONDS) return;
    }
  }
}

/** Makes a run's images, or those in `ranges`, and hands them over a batch at a time. Gives the seconds spent sampling. */
export async function sampleImages(
  engine: Engine,
  run: Run,
  { task, job, ranges = [{ first: 0, end: run.count }] }: { task: string; job: Job; ranges?: readonly Range[] },
  consume: (images: ImageBatch, subjects: readonly SampleSpec[], seconds: number) => Promise<void>,
): Promise<number> {
  const { vae } = engine.model;
  await prepareDecoder(engine.model, job);
  const count = imagesIn(ranges);
  const isTight = engine.isSingleUse && hasLargeDecode(engine.model, run);
  const steps = run.plan.steps - (run.edit?.skipped ?? 0);
  let [done, total] = [0, 0];
  await job.advance(task, 0);
  for await (const [subjects, knowing] of batchesOf(engine, run, ranges, job)) {
    const began = performance.now();
    let result: Float32Array = new Float32Array(0);
    for await (const { fraction, x } of denoise(knowing, run, subjects)) {
      result = x;
      // With a VAE, the last step is not the end of the batch's work.
      const share = vae ? (fraction * steps) / (steps + 1) : fraction;
      await job.advance(task, (done + share * subjects.length) / count);
    }
    if (isTight) await makeRoom(engine.model, done + subjects.length === count, job);
    const images = await toImages(engine.model, result, run, job);
    if (isTight) dropIdleMemory();
    const seconds = (performance.now() - began) / 1000;
    done += subjects.length;
    total += seconds;
    await consume(images, subjects, seconds);
  }
  await job.advance(task, 1);
  return total;
}
