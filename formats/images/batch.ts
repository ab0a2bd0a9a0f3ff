/** Images of one size, or with `frames`, clips of one size and length. */
export interface ImageBatch {
  /** How many images, or clips. */
  count: number;
  /** The frames in each clip. Absent for images. */
  frames?: number;
  /** Frames a second, for clips. */
  fps?: number;
  height: number;
  width: number;
  /** 1 for grey, 3 for RGB. */
  channels: number;
  /** [count][height][width][channels], or [count][frames][height][width][channels]. */
  pixels: Uint8Array;
}

/** One picture with all that its file holds. */
export interface Picture {
  readonly height: number;
  readonly width: number;
  /** Grey, grey and alpha, RGB, or RGB and alpha. */
  readonly channels: number;
  /** Channels last, and not premultiplied. */
  readonly samples: Uint8Array | Uint16Array;
  /** The ICC profile that gives the samples their meaning, if it is not plain sRGB. */
  readonly profile?: Uint8Array;
}

export interface ImageSource {
  count: number;
  /** Whether it is known to hold clips, and nothing else. */
  holdsClips?: boolean;
  /**
   * Starts from the first image at each call. A batch ends early where the size or the channel count changes, and
   * where its clips fill `CLIP_BATCH_BYTES`.
   */
  batches(size: number): AsyncIterable<ImageBatch>;
}

export const MAX_IMAGE_PIXELS = 2 ** 28;
const CLIP_BATCH_BYTES = 2 ** 27;

/** For clips that bring no rate. */
export const USUAL_FPS = 8;

/** How many images are decoded or encoded at once: the size of Node's thread pool. */
export const CODEC_CONCURRENCY = 4;

export type ImageSize = Pick<ImageBatch, 'frames' | 'height' | 'width' | 'channels'>;

export function sameSize(a: ImageSize, b: ImageSize): boolean {
  return a.frames === b.frames && a.height === b.height && a.width === b.width && a.channels === b.channels;
}

/** The bytes of one image, or of one clip. */
export function bytesEach({ frames = 1, height, width, channels }: ImageSize): number {
  return frames * height * width * channels;
}

/** How many of the `wanted` images or clips a source puts in one batch. */
export function batchLength(size: ImageSize, wanted: number): number {
  return size.frames === undefined ? wanted : Math.min(wanted, Math.ceil(CLIP_BATCH_BYTES / bytesEach(size)));
}

/** What all of a batch's images or clips have in common. */
export function layoutOf({ frames, fps, height, width, channels }: ImageBatch): ImageSize & Pick<ImageBatch, 'fps'> {
  return { ...(frames !== undefined && { frames }), ...(fps !== undefined && { fps }), height, width, channels };
}

/** One image or clip. A view, not a copy. */
export function imageAt(batch: ImageBatch, index: number): ImageBatch {
  const length = bytesEach(batch);
  return { count: 1, ...layoutOf(batch), pixels: batch.pixels.subarray(index * length, (index + 1) * length) };
}

/** Views of up to `most` images or clips each, in order. */
export function* partsOf(batch: ImageBatch, most: number): Generator<ImageBatch> {
  const length = bytesEach(batch);
  for (let first = 0; first < batch.count; first += most) {
    const count = Math.min(most, batch.count - first);
    yield { ...batch, count, pixels: batch.pixels.subarray(first * length, (first + count) * length) };
  }
}

/** The frames of all the clips as images, in order. A view; images stay as they are. */
export function framesOf(batch: ImageBatch): ImageBatch {
  const { count, frames, height, width, channels, pixels } = batch;
  return frames === undefined ? batch : { count: count * frames, height, width, channels, pixels };
}

export function concatBatches(batches: readonly ImageBatch[]): ImageBatch {
  const [first] = batches;
  if (!batches.every((batch) => sameSize(batch, first))) throw new RangeError('Only images of one size make a batch');
  const count = batches.reduce((sum, batch) => sum + batch.count, 0);
  const pixels = new Uint8Array(count * bytesEach(first));
  let offset = 0;
  for (const batch of batches) {
    pixels.set(batch.pixels, offset);
    offset += batch.pixels.length;
  }
  return { count, ...layoutOf(first), pixels };
}
