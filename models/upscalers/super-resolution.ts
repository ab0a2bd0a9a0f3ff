import type { Network } from '../network.js';

/** The side of the crops that calibrate a network which takes any size. */
export const CROP_SIDE = 64;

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
