import { existsSync, statSync } from 'node:fs';
import { mkdir, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { PassThrough } from 'node:stream';
import pLimit from 'p-limit';
import {
  checkOutputFile,
  checkOutputFolder,
  type StagedOutput,
  stageFolder,
  writeFileAtomic,
} from '../atomic-write.js';
import { explainSystemError, fileError } from '../file-errors.js';
import { writeNpz } from '../npz.js';
import { type AnimationFormat, checkAnimation, encodeAnimation } from './animation.js';
import {
  bytesEach,
  CODEC_CONCURRENCY,
  concatBatches,
  framesOf,
  type ImageBatch,
  imageAt,
  sameSize,
  USUAL_FPS,
} from './batch.js';
import { encodeGrid, type ImageFormat, planGrid, tile } from './codec.js';
import { checkFfmpeg, writeMp4 } from './mp4.js';
import { withPngSettings } from './png-settings.js';

type Size = Pick<ImageBatch, 'height' | 'width' | 'fps'>;

/** Nothing appears under the output's name until `finish`. Await each call before the next. */
export interface ImageSink {
  /** Fails now if images of this size, or clips at this rate, will not fit. */
  checkSize?(size: Size): void;
  /** A PNG records its image's settings; a grid records `{ images: [...] }`. */
  write(batch: ImageBatch, settingsPerImage?: readonly object[]): Promise<void>;
  finish(): Promise<void>;
  /** Removes what was written. Safe at any time, and does nothing after `finish`. */
  abort(): Promise<void>;
}

export interface ImageSinkOptions {
  /** How many images or clips will be written. */
  count: number;
  /** The frames in each clip, if clips will be written. */
  frames?: number;
  /** For a grid; near square by default. */
  columns?: number;
}

const PICTURE_FORMATS: Record<string, ImageFormat> = {
  '.png': 'png',
  '.jpg': 'jpeg',
  '.jpeg': 'jpeg',
  '.webp': 'webp',
};

const MOVIE_FORMATS: Record<string, AnimationFormat | 'mp4'> = { '.gif': 'gif', '.webp': 'webp', '.mp4': 'mp4' };

/** Holds everything in memory, for a file that is encoded in one go. */
function gatheringSink(
  out: string,
  checkSize: (size: Size) => void,
  save: (all: ImageBatch, settings: readonly object[]) => Promise<void>,
): ImageSink {
  checkOutputFile(out);
  const batches: ImageBatch[] = [];
  const settings: object[] = [];
  return {
    checkSize,
    async write(batch, settingsPerImage = []) {
      checkSize(batch);
      batches.push({ ...batch, pixels: new Uint8Array(batch.pixels) });
      for (const entry of settingsPerImage) settings.push(entry);
    },
    finish: () => save(concatBatches(batches), settings),
    async abort() {
      batches.length = 0;
    },
  };
}

function pictureSink(out: string, format: ImageFormat, { count, frames, columns }: ImageSinkOptions): ImageSink {
  const layout = { columns: frames ?? columns, format };
  return gatheringSink(
    out,
    (size) => void planGrid({ ...size, count: count * (frames ?? 1) }, layout),
    async (all, settings) => {
      const picture = await encodeGrid(all, layout);
      const record = count === 1 ? settings[0] : { images: settings };
      writeFileAtomic(out, format === 'png' && settings.length > 0 ? withPngSettings(picture, record) : picture);
    },
  );
}

function movieSink(out: string, format: AnimationFormat | 'mp4', options: ImageSinkOptions): ImageSink {
  const { count, frames, columns } = options;
  if (format === 'mp4') checkFfmpeg(out);
  return gatheringSink(
    out,
    (size) => {
      const grid = planGrid({ ...size, count }, { columns, format });
      if (format !== 'mp4') checkAnimation(format, { ...grid, frames, fps: size.fps });
    },
    async (all) => {
      const clip = { ...tile(all, { columns, format }), fps: all.fps ?? USUAL_FPS };
      if (format === 'mp4') await writeMp4(out, clip);
      else writeFileAtomic(out, await encodeAnimation(clip, format));
    },
  );
}

function npzSink(out: string, count: number): ImageSink {
  checkOutputFile(out);
  const chunks = new PassThrough();
  let written: Promise<void> | undefined;
  return {
    async write({ frames, height, width, channels, pixels }) {
      if (!written) {
        const shape = [count, ...(frames === undefined ? [] : [frames]), height, width, channels];
        written = writeNpz(out, new Map([['arr_0', { dtype: 'U8', shape, chunks }]]));
        // Destroying the stream wakes a write that waits for room. The failure is thrown from there, or by finish.
        written.catch(() => chunks.destroy());
      }
      await new Promise((resolve) => {
        const done = (): void => {
          chunks.off('close', done);
          resolve(undefined);
        };
        chunks.once('close', done).write(new Uint8Array(pixels), done);
      });
      if (chunks.destroyed) await written;
    },
    async finish() {
      chunks.end();
      await written;
    },
    async abort() {
      chunks.destroy();
      await written?.catch(() => {});
    },
  };
}

/** Padded so that names sort as numbers do. */
function numbered(index: number, count: number): string {
  return String(index).padStart(Math.max(6, String(count - 1).length), '0');
}

/** A PNG for each image or frame. Of several clips, each gets a folder. */
function folderSink(out: string, { count, frames }: ImageSinkOptions): ImageSink {
  checkOutputFolder(out);
  const limit = pLimit(CODEC_CONCURRENCY);

  let staged: StagedOutput | undefined;
  let next = 0;

  const nextFileName = (): string => {
    const index = next++;
    if (frames === undefined) return `${numbered(index, count)}.png`;
    return join(
      count > 1 ? numbered(Math.floor(index / frames), count) : '',
      `${numbered(index % frames, frames)}.png`,
    );
  };

  const save = async (path: string, image: ImageBatch, settings: object | undefined): Promise<void> => {
    const png = await encodeGrid(image);
    await mkdir(dirname(path), { recursive: true });
    await writeFile(path, settings ? withPngSettings(png, settings) : png);
  };

  return {
    async write(batch, settingsPerImage = []) {
      staged ??= stageFolder(out);
      const { tempPath } = staged;
      const images = framesOf(batch);
      const paths = Array.from({ length: images.count }, () => join(tempPath, nextFileName()));
      // No write may still be running when a failure leads to the clean-up.
      const results = await Promise.allSettled(
        paths.map((path, i) => limit(save, path, imageAt(images, i), settingsPerImage[Math.floor(i / (frames ?? 1))])),
      );
      const failure = results.find((result) => result.status === 'rejected');
      if (failure) throw explainSystemError(out, 'write', failure.reason);
    },
    finish: async () => staged?.commit(),
    abort: async () => staged?.discard(),
  };
}

/** Holds the caller to the promised count, and cleans up after any failure. */
function guarded(out: string, sink: ImageSink, { count, frames }: ImageSinkOptions, oneSize: boolean): ImageSink {
  let first: ImageBatch | undefined;
  let written = 0;
  let closed = false;
  const abort = async (): Promise<void> => {
    closed = true;
    await sink.abort();
  };
  const attempt = async (step: () => Promise<void>): Promise<void> => {
    if (closed) throw new Error(`The output ${out} is already closed`);
    try {
      await step();
    } catch (error) {
      await abort();
      throw error;
    }
  };
  return {
    checkSize: sink.checkSize,
    write: (batch, settingsPerImage) =>
      attempt(async () => {
        if (batch.pixels.length !== batch.count * bytesEach(batch)) {
          throw new RangeError(`${batch.pixels.length} bytes do not match the batch's sizes`);
        }
        if (batch.frames !== frames) throw new RangeError(`Expected ${frames ?? 'no'} frames, got ${batch.frames}`);
        first ??= batch;
        if (oneSize && !sameSize(first, batch))
          throw fileError(out, 'the images differ in size; write a folder instead');
        written += batch.count;
        if (written > count) throw new RangeError(`Expected ${count} images, got ${written}`);
        await sink.write(batch, settingsPerImage);
      }),
    finish: () =>
      attempt(async () => {
        if (written !== count) throw new RangeError(`Expected ${count} images, got ${written}`);
        await sink.finish();
        closed = true;
      }),
    abort,
  };
}

/** Chooses by the ending of `out`, and refuses at once an output that could not be written. */
export function openImageSink(out: string, options: ImageSinkOptions): ImageSink {
  const { count, frames } = options;
  if (!Number.isSafeInteger(count) || count < 1) throw new RangeError(`An output cannot hold ${count} images`);
  // The ".5" of "cfg-1.5" is no ending, and neither is anything before a closing slash.
  const ending = /[^\\/](\.[a-z][a-z\d]*)$/i.exec(out)?.[1].toLowerCase();
  if (ending === '.npz') return guarded(out, npzSink(out, count), options, true);
  if (ending && ending in MOVIE_FORMATS && frames !== undefined)
    return guarded(out, movieSink(out, MOVIE_FORMATS[ending], options), options, true);
  if (ending && ending in PICTURE_FORMATS)
    return guarded(out, pictureSink(out, PICTURE_FORMATS[ending], options), options, true);
  if (ending && !(existsSync(out) && statSync(out).isDirectory())) {
    const cause = ending in MOVIE_FORMATS ? `the ending "${ending}" is for video models` : `unknown ending "${ending}"`;
    const endings = frames === undefined ? '.png, .jpg, .webp or .npz' : '.gif, .webp, .mp4, .png, .jpg or .npz';
    throw fileError(out, `${cause}; use ${endings}, or end a folder's name with "/"`);
  }
  return guarded(out, folderSink(out, options), options, false);
}
