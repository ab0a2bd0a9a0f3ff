// What every autoencoder offers, and the parts that those for still images share.

import { UserError } from '../../errors.js';
import { channelsFirst, channelsLast, concat } from '../../tensor/layout.js';
import { chain, growing, releaseFromAnyScope, scope } from '../../tensor/memory.js';
import type { Tensor } from '../../tensor/tensor.js';
import { listener } from '../../tensor/trace.js';
import { foldPatches, unfoldPatches } from '../blocks/patches.js';
import type { Layer } from '../layer.js';
import type { Checkpoint } from '../parameters.js';
import { mapTiled, type Tiling } from '../tiling.js';
import { type ImageBlock, runBlocks } from '../unet/blocks.js';

export const LARGEST_UNTILED_SIDE = 1024;
/** The names of the encoder's layers and tensors. */
export const ENCODER_PARTS = /^(encoder|quant_conv)\b/;

export interface Vae {
  /** Pixels to a latent, along each side. */
  readonly scale: number;
  /** Frames to a latent after the first, for an autoencoder that compresses time. */
  readonly frameScale?: number;
  readonly latentChannels: number;
  /** The encoder's, then the decoder's. */
  readonly layers: readonly Layer[];
  /** The denoiser's latents to images in about [-1, 1]. Channels first; call it in a scope. */
  decode(latents: Tensor): Tensor;
  /** Where frames depend on earlier ones: gives a `decode` for one clip's latents in turn, each to its frames. */
  beginClip?(): (latent: Tensor) => Tensor;
  /** Images in [-1, 1] to the mean of their latents, scaled for the denoiser. Channels first; call it in a scope. */
  encode(images: Tensor): Tensor;
  /** Present if pipelines draw from the latents' distribution: the channels of `encode`, then their deviations. */
  posterior?(images: Tensor): Tensor;
}

export interface VaeOptions {
  /** Images with a longer side than this, in pixels, go through in parts. */
  readonly tileAbove?: number;
}

/** One image at a time, so that memory does not grow with the batch. Channels first, in and out. */
export function runEach(images: Tensor, blocks: readonly ImageBlock[], tiling?: Tiling): Tensor {
  const run = (x: Tensor): Tensor => (listener ? runBlocks(x, blocks) : runSparingly(x, blocks));
  const results = Array.from({ length: images.length(0) }, (_, index) => {
    const image = channelsLast(images.narrow(0, index, 1));
    return scope(() => (tiling ? mapTiled(image, tiling, run) : run(image)));
  });
  return channelsFirst(results.length === 1 ? results[0] : concat(results, 0));
}

/** The same autoencoder, for latents whose patches of `side` are folded into their channels. */
export function withFoldedLatents<Own extends Vae>(vae: Own, side = 1): Own {
  if (side === 1) return vae;
  const { posterior } = vae;
  return {
    ...vae,
    scale: vae.scale * side,
    latentChannels: vae.latentChannels * side ** 2,
    decode: (latents) => vae.decode(unfoldPatches(latents, side)),
    encode: (images) => foldPatches(vae.encode(images), side),
    posterior: posterior && ((images) => foldPatches(posterior(images), side)),
  };
}

export function decoderLayers({ layers }: Pick<Vae, 'layers'>): Layer[] {
  return layers.filter(({ name }) => !ENCODER_PARTS.test(name));
}

export function holdsEncoder({ stored }: Checkpoint): boolean {
  return [...stored.keys()].some((key) => ENCODER_PARTS.test(key));
}

export function refuseEncoding({ origin }: Checkpoint): never {
  throw new UserError(`${origin}: it holds only a decoder, and this needs its encoder too`);
}

export function checkEncodable([height, width]: readonly number[], scale: number): void {
  if (height % scale !== 0 || width % scale !== 0) {
    throw new UserError(`cannot encode a ${width}x${height} image: both sides must be multiples of ${scale}`);
  }
}

/** The widest tensor of all goes back to the pool as soon as its block has read it. */
function runSparingly(first: Tensor, blocks: readonly ImageBlock[]): Tensor {
  return growing(() => chain(first, blocks, (x, block) => block.forward(x, { onSpent: releaseFromAnyScope })));
}
