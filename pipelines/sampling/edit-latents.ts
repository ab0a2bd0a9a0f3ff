// Turns an edit's pictures into what a batch starts from, drawing from each image's generator in diffusers' order.
import type { ImageBatch } from '../../formats/images/batch.js';
import { resizeLanczos } from '../../formats/images/lanczos.js';
import { type Conditioning, takesMask } from '../../models/conditioning.js';
import { evaluateIn } from '../../models/evaluate.js';
import type { ImageShape } from '../../models/network.js';
import { ENCODER_PARTS, type Vae } from '../../models/vae/vae.js';
import type { Origin } from '../../samplers/origin.js';
import { channelsFirst, toArray } from '../../tensor/layout.js';
import { Generator } from '../../tensor/random.js';
import { sizeOf, Tensor } from '../../tensor/tensor.js';
import { concatenated, meanOf } from '../../tensor/values.js';
import { type PixelSize, pixelSize } from '../loading/latent-shape.js';
import type { Model } from '../loading/model.js';
import { type Edit, greyAt, HALF_WHITE, sizeWithin } from './edit.js';

interface Posterior {
  /** [1, channels, height, width] */
  readonly mean: Tensor;
  /** Absent where the encoder gives one answer. */
  readonly deviation?: Float32Array;
}

/** What all the images of a run share. */
interface Encoded {
  readonly whole?: Posterior;
  /** For a network that is told the mask: of the picture with grey where that is white. */
  readonly masked?: Posterior;
  /** For a network that sees the picture. */
  readonly reference?: Tensor;
  /** At the size of the latents. */
  readonly mask: Float32Array;
}

const encodings = new WeakMap<object, { readonly key: string; readonly encoded: Encoded }>();

/** Channels first, from −1 to 1. */
function tensorOf({ height, width, pixels }: ImageBatch): Tensor {
  const values = Float32Array.from(pixels, (value) => value / 127.5 - 1);
  return channelsFirst(Tensor.of(values, [1, height, width, 3]));
}

function encode(vae: Vae, picture: Tensor): Posterior {
  const shape = [1, vae.latentChannels, ...picture.shape.slice(2).map((side) => side / vae.scale)];
  const [both, size] = [evaluateIn('The VAE', vae.layers, () => (vae.posterior ?? vae.encode)(picture)), sizeOf(shape)];
  return { mean: Tensor.of(both.slice(0, size), shape), deviation: both.length > size ? both.slice(size) : undefined };
}

/** A reference keeps its own size, whatever the run's, and loses the border that whole latents do not cover. */
function croppedReference(model: Model, { image }: Edit): Tensor {
  const [{ height, width }, { scale }] = [sizeWithin(model, image), model.vae as Vae];
  const whole = tensorOf(resizeLanczos(image, Math.max(scale, height), Math.max(scale, width)));
  const centre = (x: Tensor, axis: number): Tensor => {
    const spare = x.length(axis) % scale;
    return x.narrow(axis, Math.floor(spare / 2), x.length(axis) - spare);
  };
  return centre(centre(whole, 2), 3);
}

/** 1 for each pixel that is drawn anew. */
function marksOf(mask: ImageBatch | undefined, { height, width }: PixelSize): Uint8Array {
  const pixels = mask && resizeLanczos(mask, height, width).pixels;
  return new Uint8Array(height * width).map((_, at) => Number(!pixels || greyAt(pixels, at) >= HALF_WHITE));
}

/** As PyTorch resizes: each latent takes its first pixel, or bilinearly the mean of its middle four. */
function latentMask(
  marks: Uint8Array,
  { height, width }: ImageShape,
  scale: number,
  isBilinear: boolean,
): Float32Array {
  const offsets = isBilinear ? [Math.floor((scale - 1) / 2), Math.floor(scale / 2)] : [0];
  return Float32Array.from({ length: height * width }, (_, at) => {
    const [top, left] = [Math.floor(at / width) * scale, (at % width) * scale];
    return meanOf(offsets.flatMap((y) => offsets.map((x) => marks[(top + y) * width * scale + left + x])));
  });
}

function encodeEdit(model: Model, shape: ImageShape, edit: Edit | undefined): Encoded {
  const [vae, size] = [model.vae as Vae, pixelSize(model, shape)];
  const [isTold, sees] = [takesMask(model.denoiser.network), model.family.editing?.referenceArea !== undefined];
  const marks = marksOf(edit?.mask, size);
  const mask = latentMask(marks, shape, vae.scale, sees);
  if (edit && sees && !edit.mask && edit.strength === 1)
    return { mask, reference: encode(vae, croppedReference(model, edit)).mean };
  const axes = [1, 3, size.height, size.width];
  const values = edit
    ? toArray(tensorOf(resizeLanczos(edit.image, size.height, size.width)))
    : new Float32Array(sizeOf(axes));
  const whole = edit && !(isTold && edit.strength === 1) ? encode(vae, Tensor.of(values, axes)) : undefined;
  if (!isTold) return { whole, mask, reference: sees ? whole?.mean : undefined };
  const greyed = values.map((value, at) => (marks[at % marks.length] ? 0 : value));
  return { whole, mask, masked: encode(vae, Tensor.of(greyed, axes)) };
}

function encodedOnce(model: Model, shape: ImageShape, edit: Edit | undefined): Encoded {
  const [owner, key] = [edit ?? (model.vae as Vae), JSON.stringify(shape)];
  const known = encodings.get(owner);
  if (known?.key === key) return known.encoded;
  const encoded = encodeEdit(model, shape, edit);
  for (const { name, kernel } of model.vae?.layers ?? []) if (ENCODER_PARTS.test(name)) kernel.release?.();
  encodings.set(owner, { key, encoded });
  return encoded;
}

function drawFrom({ mean, deviation }: Posterior, generator: Generator): Float32Array {
  return deviation ? generator.normal(mean.size).map((z, at) => mean.data[at] + deviation[at] * z) : mean.data;
}

/**
 * A batch's start, and each of its images' own conditioning. A network that is told a mask draws from noise as other
 * tools have it do: with all of the picture masked.
 */
export function beginEdit(
  model: Model,
  { shape, edit }: { readonly shape: ImageShape; readonly edit?: Edit },
  seeds: readonly number[],
): { origin?: Origin; conditioning: Conditioning[] } {
  const isTold = takesMask(model.denoiser.network);
  if (!edit && !isTold) return { conditioning: [] };
  const { whole, masked, reference, mask } = encodedOnce(model, shape, edit);
  const told = (latents: Float32Array): Conditioning => ({
    inpainting: Tensor.of(concatenated([mask, latents]), [1, shape.channels + 1, shape.height, shape.width]),
  });
  if (!edit) return { conditioning: seeds.map(() => told((masked as Posterior).mean.data)) };
  const generators = seeds.map((seed) => new Generator(seed));
  const clean = whole && concatenated(generators.map((generator) => drawFrom(whole, generator)));
  const noise = concatenated(generators.map((generator) => generator.normal(shape.channels * mask.length)));
  const conditioning = generators.map((generator) => ({
    ...(masked && told(drawFrom(masked, generator))),
    ...(reference && { reference }),
  }));
  const keeps = edit.mask && !isTold;
  // diffusers draws from the masked picture even where nothing reads it, which moves a sampler's later noise.
  if (keeps && whole) for (const generator of generators) drawFrom(whole, generator);
  const isPureNoise = edit.strength === 1 && (!clean || edit.mask !== undefined);
  const origin = { skipped: edit.skipped, generators, noise, clean, isPureNoise, mask: keeps ? mask : undefined };
  return { origin, conditioning };
}
