import type { Metadata, Sharp } from 'sharp';
import { UserError } from '../../errors.js';
import { explainParseError } from '../file-errors.js';
import { framesOf, type ImageBatch, imageAt, layoutOf, MAX_IMAGE_PIXELS, type Picture } from './batch.js';
import { decodeBitmap } from './bitmaps.js';

export type ImageFormat = 'png' | 'jpeg' | 'webp';

export type GridFormat = ImageFormat | 'gif' | 'mp4';

export const MAX_SIDE: Record<GridFormat, number> = {
  png: MAX_IMAGE_PIXELS,
  jpeg: 65500,
  webp: 16383,
  gif: 65535,
  mp4: 16384,
};
const LOSSY_QUALITY = 95;

/** Loading libvips is slow, and many commands never need it. */
export async function loadSharp(): Promise<typeof import('sharp').default> {
  return (await import('sharp')).default;
}

export interface DecodeOptions {
  /** Whether to follow the EXIF orientation. True by default. */
  readonly upright?: boolean;
  /** Called for an animation, of which only the first frame is decoded. */
  onAnimation?(): void;
}

/** Without a colour profile, as PIL converts. */
function inksToRgb(inks: Uint8Array, channels: number): Uint8Array {
  const rgb = new Uint8Array((inks.length / channels) * 3);
  for (let at = 0, out = 0; at < inks.length; at += channels) {
    for (let ink = 0; ink < 3; ink++) rgb[out++] = Math.round(((255 - inks[at + ink]) * (255 - inks[at + 3])) / 255);
  }
  return rgb;
}

interface PictureOptions extends DecodeOptions {
  /** Whether to keep alpha, 16 bits and the colour profile. */
  readonly keepsAll: boolean;
}

/** Colour profiles are ignored, as PIL and so the FID tools ignore them. */
async function plainSamples(image: Sharp, { channels, space }: Metadata): Promise<Picture> {
  if (space === 'cmyk') image.pipelineColourspace('cmyk').toColourspace('cmyk');
  else image.removeAlpha().toColourspace(channels <= 2 ? 'b-w' : 'srgb');
  const { data, info } = await image.raw().toBuffer({ resolveWithObject: true });
  const size = { height: info.height, width: info.width };
  if (space === 'cmyk') return { ...size, channels: 3, samples: inksToRgb(data, info.channels) };
  return { ...size, channels: info.channels, samples: new Uint8Array(data.buffer, data.byteOffset, data.length) };
}

/** Grey and RGB samples stay as they are, beside their profile; CMYK and Lab become sRGB. */
async function allSamples(
  open: (ignoreIcc: boolean) => Sharp,
  { space, depth, icc, hasAlpha }: Metadata,
): Promise<Picture> {
  const isGrey = ['b-w', 'grey16'].includes(space);
  const isKept = isGrey || ['srgb', 'rgb16'].includes(space);
  const isDeep = isKept && depth === 'ushort';
  // Raw output in a grey space would drop the alpha, so grey is read as three equal colours.
  const { data, info } = await open(isKept)
    .toColourspace(isDeep ? 'rgb16' : 'srgb')
    .raw({ depth: isDeep ? 'ushort' : 'uchar' })
    .toBuffer({ resolveWithObject: true });
  const { buffer } = new Uint8Array(data);
  const all = isDeep ? new Uint16Array(buffer) : new Uint8Array(buffer);
  const samples = isGrey ? all.filter((_, at) => at % info.channels >= 2) : all;
  const channels = (isGrey ? 1 : 3) + Number(hasAlpha);
  return { height: info.height, width: info.width, channels, samples, profile: isKept ? icc : undefined };
}

async function decodeWithSharp(
  bytes: Buffer,
  { upright = true, onAnimation, keepsAll }: PictureOptions,
): Promise<Picture> {
  const sharp = await loadSharp();
  // Given a path, libvips would cache by name and return a replaced file's old pixels.
  const open = (ignoreIcc: boolean): Sharp =>
    sharp(bytes, { failOn: 'error', ignoreIcc, limitInputPixels: MAX_IMAGE_PIXELS, autoOrient: upright });
  const image = open(true);
  const metadata = await image.metadata();
  if ((metadata.delay?.length ?? 0) > 1) onAnimation?.();
  return keepsAll ? allSamples(open, metadata) : plainSamples(image, metadata);
}

/** The one reader of picture files, so that every command takes the same formats. */
export async function readPicture(origin: string, read: () => Buffer, options: PictureOptions): Promise<Picture> {
  try {
    const bytes = read();
    return decodeBitmap(bytes, options.keepsAll) ?? (await decodeWithSharp(bytes, options));
  } catch (error) {
    throw explainParseError(origin, 'PNG, JPEG, WebP, TIFF, GIF, AVIF, BMP or PPM image', error);
  }
}

/** One 8-bit image without alpha. */
export async function decodeImage(origin: string, read: () => Buffer, options: DecodeOptions): Promise<ImageBatch> {
  const { height, width, channels, samples } = await readPicture(origin, read, { ...options, keepsAll: false });
  return { count: 1, height, width, channels, pixels: samples as Uint8Array };
}

/** The grid's size in images and pixels: near square unless `columns` is given. Refuses one too large for `format`. */
export function planGrid(
  { count, height, width }: Pick<ImageBatch, 'count' | 'height' | 'width'>,
  { columns: wanted = Math.ceil(Math.sqrt(count)), format }: { columns?: number; format: GridFormat },
): { columns: number; height: number; width: number } {
  const columns = Math.min(wanted, count);
  if (!Number.isInteger(columns) || columns < 1) throw new RangeError(`A grid cannot have ${columns} columns`);
  const grid = { columns, height: Math.ceil(count / columns) * height, width: columns * width };
  if (Math.max(grid.height, grid.width) > MAX_SIDE[format] || grid.height * grid.width > MAX_IMAGE_PIXELS) {
    throw new UserError(
      `A picture of ${grid.width}×${grid.height} pixels is too large for ${format}; write a folder or an .npz`,
    );
  }
  return grid;
}

/** One image or clip of all those in the batch, edge to edge in reading order, with spare cells black. */
export function tile(batch: ImageBatch, options: { columns?: number; format: GridFormat }): ImageBatch {
  const { columns, height, width } = planGrid(batch, options);
  const { frames = 1, channels } = batch;
  const rowBytes = batch.width * channels;
  const canvas = new Uint8Array(frames * height * width * channels);
  for (let index = 0; index < batch.count; index++) {
    const { pixels } = imageAt(batch, index);
    const top = Math.floor(index / columns) * batch.height;
    for (let row = 0; row < frames * batch.height; row++) {
      const y = Math.floor(row / batch.height) * height + top + (row % batch.height);
      canvas.set(pixels.subarray(row * rowBytes, (row + 1) * rowBytes), (y * columns + (index % columns)) * rowBytes);
    }
  }
  return { ...layoutOf(batch), count: 1, height, width, pixels: canvas };
}

/** A batch of one gives just that image. Clips give a contact sheet, by default with a row for each. */
export async function encodeGrid(
  batch: ImageBatch,
  { columns = batch.frames, format = 'png' }: { columns?: number; format?: ImageFormat } = {},
): Promise<Buffer> {
  const { height, width, pixels } = tile(framesOf(batch), { columns, format });
  const channels = batch.channels as 1 | 3;
  const sharp = await loadSharp();
  return (
    sharp(pixels, { raw: { width, height, channels }, limitInputPixels: MAX_IMAGE_PIXELS })
      .toColourspace(channels === 1 ? 'b-w' : 'srgb')
      // For a PNG, a quality would turn on a lossy palette.
      .toFormat(format, format === 'png' ? {} : { quality: LOSSY_QUALITY })
      .toBuffer()
  );
}
