// Between the pixels and frames that people ask for and the latents that a denoiser takes.
import { UserError } from '../../errors.js';
import type { ImageShape } from '../../models/network.js';
import { checkWhole } from '../job.js';
import type { Model } from './model.js';

const LARGEST_SIDE = 8192;
const MOST_FRAMES = 4096;

export interface PixelSize {
  /** Absent for images. */
  readonly frames?: number;
  readonly height: number;
  readonly width: number;
}

type Parts = Pick<Model, 'files' | 'denoiser' | 'vae'>;

/** A video autoencoder gives the first frame a latent of its own. */
function framesOf({ vae }: Pick<Model, 'vae'>, latents: number): number {
  return 1 + (latents - 1) * (vae?.frameScale ?? 1);
}

export function pixelSize(model: Pick<Model, 'vae'>, { frames, height, width }: ImageShape): PixelSize {
  const scale = model.vae?.scale ?? 1;
  return { width: width * scale, height: height * scale, ...(frames && { frames: framesOf(model, frames) }) };
}

function latentSide({ files, denoiser, vae }: Parts, name: 'width' | 'height', usual: number, asked?: number): number {
  const [scale, { contextWidth, video }] = [vae?.scale ?? 1, denoiser.network];
  const largest = Math.min(LARGEST_SIDE, scale * (video?.largest[name] ?? Infinity));
  const pixels = checkWhole(`The ${name}`, asked ?? usual * scale, 1, largest);
  if (pixels !== usual * scale && !contextWidth) {
    throw new UserError(`${files.name} draws only at a ${name} of ${usual * scale}, not ${pixels}`);
  }
  const multiple = scale * (video?.multiple[name] ?? 1);
  if (pixels % multiple !== 0) throw new UserError(`The ${name} must be a multiple of ${multiple}, not ${pixels}`);
  return pixels / scale;
}

function latentFrames(model: Parts, usual: number | undefined, asked: number | undefined): number | undefined {
  const { video } = model.denoiser.network;
  if (!video || !usual) {
    if (asked !== undefined) throw new UserError(`${model.files.name} draws still images; leave out --frames`);
    return undefined;
  }
  const most = Math.min(MOST_FRAMES, framesOf(model, video.largest.frames));
  const frames = checkWhole('The number of frames', asked ?? framesOf(model, usual), 1, most);
  const latents = 1 + (frames - 1) / (model.vae?.frameScale ?? 1);
  if (latents % video.multiple.frames === 0) return latents;
  const first = [1, 2, 3].map((count) => framesOf(model, count * video.multiple.frames));
  throw new UserError(`${model.files.name} draws clips of ${first.join(', ')}… frames, not ${frames}`);
}

/** The denoiser's input for the size that is asked for, with `usual` where nothing is. */
export function latentShape(model: Parts, usual: ImageShape, asked: Partial<PixelSize>): ImageShape {
  const frames = latentFrames(model, usual.frames, asked.frames);
  return {
    channels: usual.channels,
    ...(frames && { frames }),
    height: latentSide(model, 'height', usual.height, asked.height),
    width: latentSide(model, 'width', usual.width, asked.width),
  };
}
