import type { StoredTensor } from '../../formats/weights/stored-tensor.js';
import { reshape } from '../../tensor/layout.js';
import type { Tensor } from '../../tensor/tensor.js';
import type { Network } from '../network.js';

/** The side of the crops that calibrate a network which takes any size. */
export const CROP_SIDE = 64;
/** The values in a tile's largest feature map. */
const TILE_VALUES = 2 ** 26;

/** The config that a bare checkpoint implies, and its tensors under the names that its network asks for. */
export interface Survey {
  readonly config: { readonly _class_name: string; readonly [key: string]: unknown };
  readonly stored: Map<string, StoredTensor>;
}

/**
 * A network that enlarges a picture in one pass. Its `sample` is a picture of any size in 0..1, and its timesteps are
 * ignored, so the quantizer takes it as it takes a denoiser. Its `input` is the size of a calibration crop.
 */
export interface SuperResolutionNetwork extends Network {
  readonly scale: number;
  /** The largest tile to give it, as height and width: for the sake of memory, or because its size is fixed. */
  readonly tile: readonly [number, number];
  readonly hasFixedSize: boolean;
  /** All that decides its output, besides its weights. */
  readonly settings: object;
}

export function isSuperResolution(network: object): network is SuperResolutionNetwork {
  return 'scale' in network;
}

export function tileSide(features: number, scale: number): number {
  return Math.min(256, Math.max(192, Math.floor(Math.sqrt(TILE_VALUES / features) / scale)));
}

/** [batch, height, width, channels * factor²] to [batch, height * factor, width * factor, channels]. */
export function pixelShuffle(x: Tensor, factor: number): Tensor {
  const [batch, height, width] = x.shape;
  const blocks = reshape(x, [batch * height, width, -1, factor, factor]).permute([0, 3, 1, 4, 2]);
  return reshape(blocks, [batch, height * factor, width * factor, -1]);
}
