// Pictures that a program holds in memory, read as a folder of them would be.
import { isArrayBuffer, isUint8Array } from 'node:util/types';
import { UserError } from '../../errors.js';
import { fileError } from '../file-errors.js';
import { decodeAnimation } from './animation.js';
import { bytesEach, type ImageBatch, type ImageSource, imageAt, MAX_IMAGE_PIXELS } from './batch.js';
import { decodeImage } from './codec.js';
import { decodingSource, type ReadOptions } from './files.js';

/** The bytes of a picture's file, or the `images` that `generate` gives. */
type HeldImages = Uint8Array | ArrayBuffer | ImageBatch;

export type MemoryImages = HeldImages | readonly HeldImages[];

/** A path, or pictures in memory: the bytes of a picture's file, `generate`'s `images`, or a list of those. */
export type ImageInput = string | MemoryImages;

/** One encoded file, or one image or clip. `origin` is what messages call it. */
export type HeldImage = { readonly origin: string } & ({ readonly bytes: Buffer } | { readonly image: ImageBatch });

/** What messages call an input: its path, or the option that it was given as. */
export function inputName(input: ImageInput, option: string): string {
  return typeof input === 'string' ? input : `\`${option}\``;
}

function checkBatch(batch: ImageBatch, origin: string): void {
  if (!isUint8Array(batch?.pixels)) {
    throw new UserError(
      `${origin} must be a path, the bytes of a picture, generate's images, or a list of bytes or images`,
    );
  }
  const { count, frames = 1, height, width, channels, pixels } = batch;
  const isSized = [count, frames, height, width].every((length) => Number.isInteger(length) && length > 0);
  if (!isSized || ![1, 3].includes(channels) || frames * height * width > MAX_IMAGE_PIXELS) {
    throw new UserError(`${origin} needs a count, height and width that are whole and above 0, and 1 or 3 channels`);
  }
  if (pixels.length !== count * bytesEach(batch)) {
    throw new UserError(
      `${origin} has ${pixels.length} bytes of pixels, and its size needs ${count * bytesEach(batch)}`,
    );
  }
}

function unpack(held: HeldImages, origin: string): HeldImage[] {
  if (isArrayBuffer(held)) return [{ origin, bytes: Buffer.from(held) }];
  if (isUint8Array(held)) return [{ origin, bytes: Buffer.from(held.buffer, held.byteOffset, held.byteLength) }];
  checkBatch(held, origin);
  return Array.from({ length: held.count }, (_, index) => ({ origin, image: imageAt(held, index) }));
}

/** Views, not copies. */
export function heldImages(input: MemoryImages, name: string): HeldImage[] {
  if (!Array.isArray(input)) return unpack(input as HeldImages, name);
  if (input.length === 0) throw new UserError(`${name} is an empty list; give some pictures`);
  return input.flatMap((held, index) => unpack(held, `${name}[${index}]`));
}

export function memorySource(held: readonly HeldImage[], options: ReadOptions): ImageSource {
  const decoder = options.animations || options.clips ? decodeAnimation : decodeImage;
  const decode = async (each: HeldImage): Promise<ImageBatch> => {
    const image = 'image' in each ? each.image : await decoder(each.origin, () => each.bytes, options);
    if (options.clips && image.frames === undefined) throw fileError(each.origin, 'it holds still images, not clips');
    return image;
  };
  const holdsClips = held.every((each) => ('image' in each ? each.image.frames !== undefined : options.clips));
  return { ...decodingSource(held, decode, options), holdsClips };
}
