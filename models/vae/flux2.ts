// FLUX.2's autoencoder, as diffusers' AutoencoderKLFlux2: an AutoencoderKL whose latents are normalized patch by patch.
import { z } from 'zod';
import { configName } from '../../formats/weights/source.js';
import { binary } from '../../tensor/elementwise.js';
import { Tensor } from '../../tensor/tensor.js';
import { foldPatches, unfoldPatches } from '../blocks/patches.js';
import { parseConfig, width } from '../config.js';
import type { Checkpoint } from '../parameters.js';
import { buildAutoencoderKl } from './autoencoder-kl.js';
import type { Vae, VaeOptions } from './vae.js';

const PATCH = 2;

const configSchema = z.looseObject({
  down_block_types: z.unknown().default(Array(4).fill('DownEncoderBlock2D')),
  up_block_types: z.unknown().default(Array(4).fill('UpDecoderBlock2D')),
  block_out_channels: z.unknown().default([128, 256, 512, 512]),
  decoder_block_out_channels: z.array(width).nullish(),
  layers_per_block: z.unknown().default(2),
  latent_channels: width.default(32),
  sample_size: z.unknown().default(1024),
  batch_norm_eps: z.number().min(0).default(1e-4),
  patch_size: z.tuple([z.literal(PATCH), z.literal(PATCH)]).optional(),
});

/** Its latents are the normalized ones, which FLUX.2's tiny autoencoder takes too. */
export function buildFlux2Vae(json: object, checkpoint: Checkpoint, options: VaeOptions): Vae {
  const config = parseConfig(configSchema, json, configName(checkpoint));
  const shape = [PATCH ** 2 * config.latent_channels, 1, 1];
  const [mean, variance] = ['mean', 'var'].map((name) => checkpoint.root.tensor(`bn.running_${name}`, shape));
  checkpoint.ignore('bn.num_batches_tracked');
  const unscaled = { ...config, scaling_factor: 1, shift_factor: 0 };
  const plain = buildAutoencoderKl(unscaled, checkpoint, options, config.decoder_block_out_channels);
  const deviation = Tensor.of(
    variance.data.map((value) => Math.sqrt(value + config.batch_norm_eps)),
    shape,
  );
  const byPatch = (latents: Tensor, map: (patches: Tensor) => Tensor): Tensor =>
    unfoldPatches(map(foldPatches(latents, PATCH)), PATCH);
  return {
    ...plain,
    // Its pipelines take the mean.
    posterior: undefined,
    decode: (latents) => plain.decode(byPatch(latents, (x) => binary('add', binary('mul', x, deviation), mean))),
    encode: (images) => byPatch(plain.encode(images), (x) => binary('div', binary('sub', x, mean), deviation)),
  };
}
