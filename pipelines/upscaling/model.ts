import { UserError } from '../../errors.js';
import { evaluateIn } from '../../models/evaluate.js';
import { isSuperResolution, type SuperResolutionNetwork } from '../../models/upscalers/super-resolution.js';
import { type LoadedDenoiser, loadDenoiser } from '../../quant/saved-model.js';
import { binary } from '../../tensor/elementwise.js';
import { channelsFirst, channelsLast } from '../../tensor/layout.js';
import { resizeBicubic } from '../../tensor/spatial/image-resize.js';
import { Tensor } from '../../tensor/tensor.js';
import { checkWhole } from '../job.js';
import type { ModelFiles } from '../loading/model-files.js';
import { lumaOf, type Upscaler } from './picture.js';

export const SMALLEST_TILE = 32;
const LARGEST_TILE = 4096;

export interface SuperResolutionModel {
  readonly files: ModelFiles;
  readonly loaded: LoadedDenoiser;
  readonly network: SuperResolutionNetwork;
}

/** Undefined for a diffusion model. */
export function openSuperResolution(files: ModelFiles): SuperResolutionModel | undefined {
  if (files.scheduler || files.index) return undefined;
  const loaded = loadDenoiser(files.denoiser);
  return isSuperResolution(loaded.network) ? { files, loaded, network: loaded.network } : undefined;
}

/** Runs whichever kernels the network's layers have at the time. */
export function upscalerOf({ files, network }: Omit<SuperResolutionModel, 'loaded'>, tileSide?: number): Upscaler {
  const { scale, layers, input } = network;
  if (tileSide !== undefined) checkWhole('The side of a tile', tileSide, SMALLEST_TILE, LARGEST_TILE);
  if (tileSide !== undefined && network.hasFixedSize) {
    throw new UserError(`${files.name} takes pictures of one size, which is that of its tiles; leave out --tile`);
  }
  const run = (x: Tensor): Tensor =>
    channelsLast(network.forward({ sample: channelsFirst(x), timesteps: Tensor.of([0]) }));
  // A network for grey pictures gets the luma, and the colour differences are enlarged bicubically.
  const runOnLuma = (rgb: Tensor): Tensor => {
    const luma = lumaOf(rgb);
    const large = run(luma);
    return binary('add', resizeBicubic(binary('sub', rgb, luma), large.length(1), large.length(2)), large);
  };
  return {
    scale,
    tile: tileSide === undefined ? network.tile : [tileSide, tileSide],
    enlarge(tile) {
      const values = evaluateIn('Upscaling', layers, () => (input.channels === 1 ? runOnLuma(tile) : run(tile)));
      return Tensor.of(values, [1, scale * tile.length(1), scale * tile.length(2), 3]);
    },
  };
}
