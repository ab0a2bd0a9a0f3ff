// Pictures with all that a file holds: alpha, 16 bits and the colour profile. Scoring needs less, and has `ImageBatch`.

import { statSync } from 'node:fs';
import { basename, join } from 'node:path';
import { deflateSync } from 'node:zlib';
import { fileError } from '../file-errors.js';
import type { ImageBatch, Picture } from './batch.js';
import { loadSharp, readPicture } from './codec.js';
import { isImageName, listImages, wholeFile, zippedFiles } from './files.js';
import { type HeldImage, heldImages, type ImageInput, inputName } from './in-memory.js';
import { withPngChunk } from './png-chunks.js';
import { openImages } from './source.js';

export type { Picture };

export interface PictureSource {
  /** Paths inside the folder, or numbers for the images of an array, an archive or a list. */
  readonly names: readonly string[];
  /** Pictures in memory have only their order. */
  readonly isUnnamed?: boolean;
  read(index: number): Promise<Picture>;
}

export function whiteOf({ samples }: Picture): number {
  return 2 ** (8 * samples.BYTES_PER_ELEMENT) - 1;
}

export function coloursOf(channels: number): number {
  return channels < 3 ? 1 : 3;
}

export function decodePicture(path: string): Promise<Picture> {
  return readPicture(path, () => wholeFile(path), { keepsAll: true });
}

export async function encodePng({ height, width, channels, samples, profile }: Picture): Promise<Buffer> {
  const sharp = await loadSharp();
  const raw = { width, height, channels: channels as 1 | 2 | 3 | 4 };
  const isDeep = samples instanceof Uint16Array;
  const png = await sharp(samples, { raw, limitInputPixels: false })
    .toColourspace(channels < 3 ? (isDeep ? 'grey16' : 'b-w') : isDeep ? 'rgb16' : 'srgb')
    .png({ adaptiveFiltering: true })
    .toBuffer();
  // sharp would convert the samples to a profile that it attaches.
  if (!profile) return png;
  return withPngChunk(png, Buffer.concat([Buffer.from('iCCPicc\0\0', 'latin1'), deflateSync(profile)]));
}

function numbersFor(count: number): string[] {
  return Array.from({ length: count }, (_, index) => String(index).padStart(String(count - 1).length, '0'));
}

function pictureOf({ height, width, channels, pixels }: ImageBatch): Picture {
  return { height, width, channels, samples: pixels };
}

function heldPictures(held: readonly HeldImage[]): PictureSource {
  const clip = held.find((each) => 'image' in each && each.image.frames !== undefined);
  if (clip) throw fileError(clip.origin, 'it holds clips, not pictures');
  return {
    names: numbersFor(held.length),
    isUnnamed: true,
    async read(index) {
      const each = held[index];
      return 'image' in each ? pictureOf(each.image) : readPicture(each.origin, () => each.bytes, { keepsAll: true });
    },
  };
}

/** Opens what `openImages` opens. An array is streamed, so reading it in order is the fastest. */
export async function openPictures(input: ImageInput, option = 'images'): Promise<PictureSource> {
  return typeof input === 'string' ? storedPictures(input) : heldPictures(heldImages(input, inputName(input, option)));
}

async function storedPictures(path: string): Promise<PictureSource> {
  const { count, holdsClips, batches } = await openImages(path);
  if (holdsClips) throw fileError(path, 'it holds clips, not pictures; give their frames as [N,H,W,C], or as a folder');
  if (statSync(path).isDirectory()) {
    const names = listImages(path);
    return { names, read: (index) => decodePicture(join(path, names[index])) };
  }
  if (isImageName(path)) return { names: [basename(path)], read: () => decodePicture(path) };
  const numbers = numbersFor(count);
  const zipped = zippedFiles(path);
  if (zipped) {
    const { names, read } = zipped;
    return {
      names: numbers,
      read: (at) => readPicture(join(path, names[at]), () => read(names[at]), { keepsAll: true }),
    };
  }
  let [stream, position] = [batches(1)[Symbol.asyncIterator](), -1];
  let current: ImageBatch;
  return {
    names: numbers,
    async read(index) {
      if (index < position) {
        await stream.return?.();
        [stream, position] = [batches(1)[Symbol.asyncIterator](), -1];
      }
      for (; position < index; position++) current = (await stream.next()).value;
      return pictureOf(current);
    },
  };
}
