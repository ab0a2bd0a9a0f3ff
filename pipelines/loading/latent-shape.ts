// Between the pixels and frames that people ask for and the latents that a denoiser takes.
import { UserError } from '../../errors.js';
import type { LatentLayout } from '../../models/family.js';
import type { ImageShape } from '../../models/network.js';
import type { Vae } from '../../models/vae/vae.js';
import { checkWhole } from '../job.js';

const LARGEST_SIDE = 8192;
const MOST_FRAMES = 4096;

export interface PixelSize {
  /** Absent for images. */
  readonly frames?: number;
  readonly height: number;
  readonly width: number;
}

export interface LatentSpace {
  readonly files: { readonly name: string };
  readonly layout: LatentLayout;
  readonly vae?: Pick<Vae, 'scale' | 'frameScale'>;
}

/** A video autoencoder gives the first frame a latent of its own. */
function framesOf({ vae }: Pick<LatentSpace, 'vae'>, latents: number): number {
  return 1 + (latents - 1) * (vae?.frameScale ?? 1);
}

export function pixelSize(model: Pick<LatentSpace, 'vae'>, { frames, height, width }: ImageShape): PixelSize {
  const scale = model.vae?.scale ?? 1;
  return { width: width * scale, height: height * scale, ...(frames && { frames: framesOf(model, frames) }) };
}

function latentSide(
  { files, layout, vae }: LatentSpace,
  name: 'width' | 'height',
  usual: number,
  asked?: number,
): number {
  const scale = vae?.scale ?? 1;
  const largest = Math.min(LARGEST_SIDE, scale * layout.largest[name]);
  const pixels = checkWhole(`The ${name}`, asked ?? usual * scale, 1, largest);
  if (pixels !== usual * scale && !layout.isResizable) {
    throw new UserError(`${files.name} draws only at a ${name} of ${usual * scale}, not ${pixels}`);
  }
  const multiple = scale * layout.multiple[name];
  if (pixels % multiple !== 0) throw new UserError(`The ${name} must be a multiple of ${multiple}, not ${pixels}`);
  return pixels / scale;
}

function latentFrames(model: LatentSpace, usual: number | undefined, asked: number | undefined): number | undefined {
  const { layout } = model;
  if (!usual) {
    if (asked !== undefined) throw new UserError(`${model.files.name} draws still images; leave out --frames`);
    return undefined;
  }
  const most = Math.min(MOST_FRAMES, framesOf(model, layout.largest.frames));
  const frames = checkWhole('The number of frames', asked ?? framesOf(model, usual), 1, most);
  const latents = 1 + (frames - 1) / (model.vae?.frameScale ?? 1);
  if (latents % layout.multiple.frames === 0) return latents;
  const first = [1, 2, 3].map((count) => framesOf(model, count * layout.multiple.frames));
  throw new UserError(`${model.files.name} draws clips of ${first.join(', ')}… frames, not ${frames}`);
}

/** The size that is asked for, if the model draws at another and its pictures are then fitted to this. */
export function fittedSize(model: LatentSpace, usual: ImageShape, asked: Partial<PixelSize>): PixelSize | undefined {
  if (!model.layout.nearestTrained) return undefined;
  const own = pixelSize(model, usual);
  const side = (name: 'height' | 'width'): number =>
    checkWhole(`The ${name}`, asked[name] ?? own[name], 1, LARGEST_SIDE);
  return { width: side('width'), height: side('height') };
}

/** The denoiser's input for the size that is asked for, with `usual` where nothing is. */
export function latentShape(model: LatentSpace, usual: ImageShape, asked: Partial<PixelSize>): ImageShape {
  const frames = latentFrames(model, usual.frames, asked.frames);
  const fitted = fittedSize(model, usual, asked);
  const trained = fitted && model.layout.nearestTrained?.(fitted.height / fitted.width);
  if (trained) return { channels: usual.channels, ...trained };
  return {
    channels: usual.channels,
    ...(frames && { frames }),
    height: latentSide(model, 'height', usual.height, asked.height),
    width: latentSide(model, 'width', usual.width, asked.width),
  };
}
