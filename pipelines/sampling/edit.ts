// The options of image to image and inpainting: reads their pictures, and checks them against a model.
import { createHash } from 'node:crypto';
import { UserError } from '../../errors.js';
import { fileError } from '../../formats/file-errors.js';
import type { ImageBatch } from '../../formats/images/batch.js';
import { type ImageInput, inputName } from '../../formats/images/in-memory.js';
import { coloursOf, openPictures, whiteOf } from '../../formats/images/picture.js';
import type { Editing } from '../../models/family.js';
import type { Job } from '../job.js';
import { type PixelSize, pixelSize } from '../loading/latent-shape.js';
import type { Model } from '../loading/model.js';

/** A picture of this many times the model's own area is more likely a camera's than what was meant. */
const LARGE_AREA = 4;
export const HALF_WHITE = 128;

export interface EditOptions {
  /** A picture to start from: a path, a file's bytes, or `generate`'s `images` of one. Its size is the default size. */
  readonly image?: ImageInput;
  /** Likewise. Where it is white the image is drawn anew, and where it is black the image is kept. */
  readonly mask?: ImageInput;
  /** The share of the steps that are run, up to 1, which keeps least of the image. The default is diffusers'. */
  readonly strength?: number;
}

/** Each is one RGB image. */
export interface EditRequest {
  readonly image: ImageBatch;
  readonly mask?: ImageBatch;
  readonly strength?: number;
}

export interface Edit extends EditRequest {
  readonly strength: number;
  /** How many steps are left out. */
  readonly skipped: number;
}

/** Alpha and the colour profile are passed over, as diffusers' `load_image` does. */
async function readOne(input: ImageInput, option: 'image' | 'mask', job: Job): Promise<ImageBatch> {
  const [source, name] = [await openPictures(input, option), inputName(input, option)];
  if (source.names.length !== 1)
    throw fileError(name, `it holds ${source.names.length} pictures; give --${option} one`);
  const picture = await source.read(0);
  const [{ height, width, channels, samples }, white] = [picture, whiteOf(picture)];
  const [colours, pixels] = [coloursOf(channels), new Uint8Array(3 * height * width)];
  for (let at = 0; at < pixels.length; at++)
    pixels[at] = Math.round((255 * samples[Math.floor(at / 3) * channels + ((at % 3) % colours)]) / white);
  if (channels > colours && samples.some((value, at) => at % channels === colours && value < white))
    job.warn(`The transparency of ${name} is ignored; only the white of --mask marks what is drawn anew`);
  return { count: 1, height, width, channels: 3, pixels };
}

/** As PIL converts. */
export function greyAt(rgb: Uint8Array, pixel: number): number {
  return (19595 * rgb[3 * pixel] + 38470 * rgb[3 * pixel + 1] + 7471 * rgb[3 * pixel + 2] + 2 ** 15) >> 16;
}

function hasWhite({ pixels }: ImageBatch): boolean {
  for (let pixel = 0; 3 * pixel < pixels.length; pixel++) if (greyAt(pixels, pixel) >= HALF_WHITE) return true;
  return false;
}

/** Undefined for a run that starts from noise. */
export async function readEdit({ image, mask, strength }: EditOptions, job: Job): Promise<EditRequest | undefined> {
  if (image === undefined) {
    if (mask === undefined && strength === undefined) return undefined;
    throw new UserError(`${mask === undefined ? '--strength' : '--mask'} needs --image`);
  }
  if (strength !== undefined && !(strength > 0 && strength <= 1))
    throw new UserError(`The strength must be above 0 and at most 1, not ${strength}`);
  const picture = await readOne(image, 'image', job);
  if (mask === undefined) return { image: picture, strength };
  const marks = await readOne(mask, 'mask', job);
  if (!hasWhite(marks)) throw fileError(inputName(mask, 'mask'), 'it has no white, which marks what is drawn anew');
  if (Math.abs(Math.log((marks.width * picture.height) / (marks.height * picture.width))) > 0.05)
    job.warn(
      `The mask of ${marks.width}×${marks.height} is stretched over the image of ${picture.width}×${picture.height}`,
    );
  return { image: picture, mask: marks, strength };
}

/** What tells one edit from another in a run's identity. */
export function editIdentity({ image, mask, strength }: Edit): object {
  const digestOf = ({ width, pixels }: ImageBatch): string =>
    createHash('sha256').update(`${width}\n`).update(pixels).digest('hex');
  return { image: digestOf(image), ...(mask && { mask: digestOf(mask) }), strength };
}

function editingOf({ family, files }: Model): Editing {
  if (family.editing) return family.editing;
  throw new UserError(`${files.name} draws only from noise; leave out --image`);
}

/** A picture's size, within the area that the model reads. */
export function sizeWithin(model: Model, { width, height }: PixelSize): PixelSize {
  const factor = Math.min(1, Math.sqrt((editingOf(model).referenceArea ?? Infinity) / (width * height)));
  return { width: Math.max(1, Math.floor(width * factor)), height: Math.max(1, Math.floor(height * factor)) };
}

/** A side that is not asked for keeps the picture's proportions, rounded down to what the model takes. */
export function sizeFor(model: Model, request: EditRequest, asked: Partial<PixelSize>): Partial<PixelSize> {
  const image = sizeWithin(model, request.image);
  if (!model.layout.isResizable) return {};
  const step = pixelSize(model, { ...model.layout.multiple, channels: 1 });
  const [wanted, own] = asked.width ? [asked.width, image.width] : [asked.height ?? image.height, image.height];
  const sideOf = (name: 'width' | 'height'): number =>
    asked[name] ?? step[name] * Math.max(1, Math.floor((image[name] * wanted) / own / step[name]));
  return { width: sideOf('width'), height: sideOf('height') };
}

export function sizeWarnings(model: Model, request: EditRequest, asked: Partial<PixelSize>): string[] {
  const image = sizeWithin(model, request.image);
  const { width, height } = pixelSize(model, model.defaults.shape);
  if (asked.width || asked.height || image.width * image.height <= LARGE_AREA * width * height) return [];
  return [
    `The image is ${image.width}×${image.height}, and the model was trained at ${width}×${height}; --width shrinks it`,
  ];
}

export function planEdit(model: Model, request: EditRequest, steps: number): Edit {
  const editing = editingOf(model);
  const { strength = request.mask ? editing.maskedStrength : editing.strength } = request;
  const skipped = editing.roundsUp ? Math.floor(steps - steps * strength) : steps - Math.floor(steps * strength);
  if (skipped < steps) return { ...request, strength, skipped };
  throw new UserError(`A strength of ${strength} leaves none of ${steps} steps to run; raise --strength or --steps`);
}
