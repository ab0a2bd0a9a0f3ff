// Pictures with all that a file holds: alpha, 16 bits and the colour profile. Scoring needs less, and has `ImageBatch`.

import { statSync } from 'node:fs';
import { basename, join } from 'node:path';
import { deflateSync } from 'node:zlib';
import { explainParseError, fileError } from './file-errors.js';
import { type ImageBatch, MAX_IMAGE_PIXELS } from './image-batch.js';
import { loadSharp } from './image-codec.js';
import { isImageName, listImages } from './image-files.js';
import { openImages } from './image-source.js';
import { InputFile } from './input-file.js';
import { withPngChunk } from './png-chunks.js';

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

export interface PictureSource {
  /** Paths inside the folder, or numbers for the images of an array. */
  readonly names: readonly string[];
  read(index: number): Promise<Picture>;
}

export function whiteOf({ samples }: Picture): number {
  return 2 ** (8 * samples.BYTES_PER_ELEMENT) - 1;
}

export function coloursOf(channels: number): number {
  return channels < 3 ? 1 : 3;
}

function spaceOf(isGrey: boolean, isDeep: boolean): string {
  return isGrey ? (isDeep ? 'grey16' : 'b-w') : isDeep ? 'rgb16' : 'srgb';
}

/** Upright. Grey and RGB samples stay as they are, beside their profile; CMYK and Lab become sRGB. */
export async function decodePicture(path: string): Promise<Picture> {
  const sharp = await loadSharp();
  try {
    const file = new InputFile(path);
    const [bytes, limits] = [file.read(0, file.size), { failOn: 'error', limitInputPixels: MAX_IMAGE_PIXELS } as const];
    const { space, depth, icc, hasAlpha } = await sharp(bytes, limits).metadata();
    const isGrey = ['b-w', 'grey16'].includes(space);
    const isKept = isGrey || ['srgb', 'rgb16'].includes(space);
    const isDeep = isKept && depth === 'ushort';
    // Raw output in a grey space would drop the alpha, so grey is read as three equal colours.
    const { data, info } = await sharp(bytes, { ...limits, ignoreIcc: isKept })
      .rotate()
      .toColourspace(spaceOf(false, isDeep))
      .raw({ depth: isDeep ? 'ushort' : 'uchar' })
      .toBuffer({ resolveWithObject: true });
    const { buffer } = new Uint8Array(data);
    const all = isDeep ? new Uint16Array(buffer) : new Uint8Array(buffer);
    const samples = isGrey ? all.filter((_, at) => at % info.channels >= 2) : all;
    const channels = (isGrey ? 1 : 3) + Number(hasAlpha);
    return { height: info.height, width: info.width, channels, samples, profile: isKept ? icc : undefined };
  } catch (error) {
    throw explainParseError(path, 'PNG, JPEG, WebP, TIFF, GIF or AVIF image', error);
  }
}

export async function encodePng({ height, width, channels, samples, profile }: Picture): Promise<Buffer> {
  const sharp = await loadSharp();
  const raw = { width, height, channels: channels as 1 | 2 | 3 | 4 };
  const png = await sharp(samples, { raw, limitInputPixels: false })
    .toColourspace(spaceOf(channels < 3, samples instanceof Uint16Array))
    .png({ adaptiveFiltering: true })
    .toBuffer();
  // sharp would convert the samples to a profile that it attaches.
  if (!profile) return png;
  return withPngChunk(png, Buffer.concat([Buffer.from('iCCPicc\0\0', 'latin1'), deflateSync(profile)]));
}

/** Opens what `openImages` opens. An array is streamed, so reading it in order is the fastest. */
export async function openPictures(path: string): Promise<PictureSource> {
  const { count, holdsClips, batches } = await openImages(path);
  if (holdsClips) throw fileError(path, 'it holds clips, not pictures; give their frames as [N,H,W,C], or as a folder');
  if (statSync(path).isDirectory()) {
    const names = listImages(path);
    return { names, read: (index) => decodePicture(join(path, names[index])) };
  }
  if (isImageName(path)) return { names: [basename(path)], read: () => decodePicture(path) };
  let [stream, position] = [batches(1)[Symbol.asyncIterator](), -1];
  let current: ImageBatch;
  return {
    names: Array.from({ length: count }, (_, index) => String(index).padStart(String(count - 1).length, '0')),
    async read(index) {
      if (index < position) {
        await stream.return?.();
        [stream, position] = [batches(1)[Symbol.asyncIterator](), -1];
      }
      for (; position < index; position++) current = (await stream.next()).value;
      return { height: current.height, width: current.width, channels: current.channels, samples: current.pixels };
    },
  };
}
