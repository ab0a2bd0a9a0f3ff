/** Images of one size. */
export interface ImageBatch {
  count: number;
  height: number;
  width: number;
  /** 1 for grey, 3 for RGB. */
  channels: number;
  /** NHWC. */
  pixels: Uint8Array;
  /** For images read from files, their paths inside the folder. A folder sink names its files after them. */
  names?: string[];
}

export interface ImageSource {
  count: number;
  /** Starts from the first image at each call. A batch ends early where the size or the channel count changes. */
  batches(size: number): AsyncIterable<ImageBatch>;
}

export const MAX_IMAGE_PIXELS = 2 ** 28;

/** How many images are decoded or encoded at once: the size of Node's thread pool. */
export const CODEC_CONCURRENCY = 4;

export function sameSize(a: ImageBatch, b: ImageBatch): boolean {
  return a.height === b.height && a.width === b.width && a.channels === b.channels;
}

/** A view, not a copy. */
export function imageAt({ height, width, channels, pixels }: ImageBatch, index: number): ImageBatch {
  const length = height * width * channels;
  return { count: 1, height, width, channels, pixels: pixels.subarray(index * length, (index + 1) * length) };
}

export function concatBatches(batches: readonly ImageBatch[]): ImageBatch {
  const [first] = batches;
  if (!batches.every((batch) => sameSize(batch, first))) throw new RangeError('Only images of one size make a batch');
  const { height, width, channels } = first;
  const count = batches.reduce((sum, batch) => sum + batch.count, 0);
  const pixels = new Uint8Array(count * height * width * channels);
  let offset = 0;
  for (const batch of batches) {
    pixels.set(batch.pixels, offset);
    offset += batch.pixels.length;
  }
  const names = batches.flatMap((batch) => batch.names ?? []);
  return { count, height, width, channels, pixels, ...(names.length === count && { names }) };
}
