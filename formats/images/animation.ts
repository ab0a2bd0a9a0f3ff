// Clips as GIF and WebP files.
import { UserError } from '../../errors.js';
import { explainParseError } from '../file-errors.js';
import { concatBatches, framesOf, type ImageBatch, imageAt, MAX_IMAGE_PIXELS } from './batch.js';
import { type DecodeOptions, decodeImage, encodeGrid, loadSharp } from './codec.js';

export type AnimationFormat = 'gif' | 'webp';

/** Delays are whole ticks, in milliseconds. Players stretch one of 10 ms or less to 100. */
const TIMING = {
  gif: { name: 'A GIF', tick: 10, mostFps: 50 },
  webp: { name: 'An animated WebP', tick: 1, mostFps: 90 },
};
const STRETCHED = { upTo: 10, to: 100 };
/** In hex: an empty block, the trailer, and any padding. */
const GIF_END = /003b(00|0a|0d)*$/;
/** The longest delay that sharp takes is 65.5 s. */
const LEAST_FPS = 0.02;

export function checkAnimation(
  format: AnimationFormat,
  { frames = 1, fps, height, width }: Pick<ImageBatch, 'frames' | 'fps' | 'height' | 'width'>,
): void {
  const { name, mostFps } = TIMING[format];
  if (fps !== undefined && !(fps >= LEAST_FPS && fps <= mostFps)) {
    throw new UserError(`${name} plays ${LEAST_FPS} to ${mostFps} frames a second, not ${fps}; write an .mp4`);
  }
  if (frames * height * width > MAX_IMAGE_PIXELS) {
    throw new UserError(`${name} cannot hold ${frames} frames of ${width}×${height}; write a folder or an .npz`);
  }
}

/** Each frame starts on the tick nearest its time, so that rounding does not add up over the clip. */
function delaysOf(frames: number, fps: number, tick: number): number[] {
  const start = (frame: number): number => tick * Math.round((1000 * frame) / (fps * tick));
  return Array.from({ length: frames }, (_, frame) => start(frame + 1) - start(frame));
}

async function encodeGif({ count, height, width, channels, pixels }: ImageBatch, delay: number[]): Promise<Buffer> {
  const sharp = await loadSharp();
  const raw = { width, height: count * height, channels: channels as 1 | 3, pageHeight: height };
  // Grey fits the palette, so dithering would only add flicker.
  return sharp(pixels, { raw, limitInputPixels: MAX_IMAGE_PIXELS })
    .gif({ delay, loop: 0, keepDuplicateFrames: true, dither: channels === 1 ? 0 : 1, interPaletteMaxError: 0 })
    .toBuffer();
}

function riffChunk(type: string, ...parts: Uint8Array[]): Buffer {
  const chunk = Buffer.concat([Buffer.from(`${type}\0\0\0\0`), ...parts]);
  chunk.writeUInt32LE(chunk.length - 8, 4);
  return chunk;
}

function uint24s(...values: number[]): Uint8Array {
  return Uint8Array.from(values.flatMap((value) => [value, value >> 8, value >> 16]));
}

/** libwebp's animation encoder merges equal frames, and makes a still of a clip at rest. So stills are joined here. */
async function encodeWebp(frames: ImageBatch, delays: number[]): Promise<Buffer> {
  const [fileHeaderBytes, isAnimated, doNotBlend] = [12, 2, 2];
  const size = uint24s(frames.width - 1, frames.height - 1);
  // The zeros of ANIM are the background's colour, and a loop without end.
  const chunks = [riffChunk('VP8X', Uint8Array.of(isAnimated, 0, 0, 0), size), riffChunk('ANIM', new Uint8Array(6))];
  for (const [frame, delay] of delays.entries()) {
    const still = (await encodeGrid(imageAt(frames, frame), { format: 'webp' })).subarray(fileHeaderBytes);
    chunks.push(riffChunk('ANMF', uint24s(0, 0), size, uint24s(delay), Uint8Array.of(doNotBlend), still));
  }
  return riffChunk('RIFF', Buffer.from('WEBP'), ...chunks);
}

/** One clip, looping, with every frame kept. */
export function encodeAnimation(clip: ImageBatch & { fps: number }, format: AnimationFormat): Promise<Buffer> {
  checkAnimation(format, clip);
  const frames = framesOf(clip);
  const delays = delaysOf(frames.count, clip.fps, TIMING[format].tick);
  return format === 'gif' ? encodeGif(frames, delays) : encodeWebp(frames, delays);
}

/** How many frames each page stands for. Most encoders merge equal frames into one page with their delays summed. */
function repeatsOf(delays: readonly number[], tick: number): number[] {
  const shortest = delays.reduce((least, delay) => Math.min(least, delay));
  const single = delays.filter((delay) => delay <= shortest + tick);
  const period = single.reduce((sum, delay) => sum + delay) / single.length;
  return delays.map((delay) => (delay <= shortest + tick ? 1 : Math.round(delay / period)));
}

async function decodePages(bytes: Buffer): Promise<ImageBatch | undefined> {
  if (!/^(GIF8|RIFF)/.test(bytes.toString('latin1', 0, 4))) return undefined;
  const sharp = await loadSharp();
  const image = sharp(bytes, { animated: true, failOn: 'error', ignoreIcc: true, limitInputPixels: MAX_IMAGE_PIXELS });
  const { format, pages = 1, pageHeight: height, width, delay = [] } = await image.metadata();
  if (pages === 1 || height === undefined) return undefined;
  // libvips takes the frames that a cut file still has for the whole of it.
  if (format === 'gif' && !GIF_END.test(bytes.subarray(-1024).toString('hex'))) throw new Error('it is cut short');
  const played = Array.from({ length: pages }, (_, at) => (delay[at] > STRETCHED.upTo ? delay[at] : STRETCHED.to));
  const repeats = repeatsOf(played, TIMING[format as AnimationFormat].tick);
  const frames = repeats.reduce((sum, times) => sum + times);
  if (frames * height * width > MAX_IMAGE_PIXELS) throw new Error(`it plays over ${MAX_IMAGE_PIXELS} pixels`);
  const pixels = await image.removeAlpha().toColourspace('srgb').raw().toBuffer();
  const stored = { count: pages, height, width, channels: 3, pixels };
  const shown = repeats.flatMap((times, page) => Array<ImageBatch>(times).fill(imageAt(stored, page)));
  return { ...concatBatches(shown), count: 1, frames };
}

/** An animated GIF or WebP as one RGB clip. Any other file is one image. */
export async function decodeAnimation(origin: string, read: () => Buffer, options: DecodeOptions): Promise<ImageBatch> {
  try {
    const bytes = read();
    return (await decodePages(bytes)) ?? (await decodeImage(origin, () => bytes, options));
  } catch (error) {
    throw explainParseError(origin, 'GIF or WebP animation', error);
  }
}
