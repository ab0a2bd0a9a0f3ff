// The autoencoder of latent diffusion (Rombach et al., 2022), as diffusers' AutoencoderKL.

import { z } from 'zod';
import { fileError } from '../../formats/file-errors.js';
import { configName } from '../../formats/weights/source.js';
import { binary, unary } from '../../tensor/elementwise.js';
import { concat } from '../../tensor/layout.js';
import type { Tensor } from '../../tensor/tensor.js';
import { activationOption, blockCount, flag, oneEntryPerLevel, parseConfig, sampleSize, width } from '../config.js';
import type { Layer } from '../layer.js';
import type { Checkpoint, Parameters } from '../parameters.js';
import { OVERLAP_DIVISOR } from '../tiling.js';
import {
  AttentionBlock,
  type BlockStyle,
  downsampler,
  type ImageBlock,
  middleBlocks,
  ResnetBlock,
  SAME_3X3,
  upsampler,
} from '../unet/blocks.js';
import {
  checkEncodable,
  holdsEncoder,
  LARGEST_UNTILED_SIDE,
  refuseEncoding,
  runEach,
  type Vae,
  type VaeOptions,
} from './vae.js';

const EPSILON = 1e-6;

// Only the pipeline of SDXL reads `latents_mean` and `latents_std`, and its family refuses them.
const configSchema = z
  .object({
    in_channels: width.default(3),
    out_channels: width.default(3),
    down_block_types: z.array(z.literal('DownEncoderBlock2D')).default(['DownEncoderBlock2D']),
    up_block_types: z.array(z.literal('UpDecoderBlock2D')).default(['UpDecoderBlock2D']),
    block_out_channels: z.array(width).min(1).default([64]),
    layers_per_block: blockCount.default(1),
    act_fn: activationOption(['silu', 'swish', 'gelu', 'relu'], 'silu'),
    latent_channels: width.default(4),
    norm_num_groups: width.default(32),
    sample_size: sampleSize.default([32, 32]),
    scaling_factor: z.number().positive().default(0.18215),
    shift_factor: z.number().nullish(),
    use_quant_conv: flag(true),
    use_post_quant_conv: flag(true),
    mid_block_add_attention: flag(true),
  })
  .superRefine(oneEntryPerLevel('down_block_types', 'up_block_types'));

type Config = z.output<typeof configSchema>;

function styleOf(config: Config): BlockStyle {
  return { groups: config.norm_num_groups, epsilon: EPSILON, activation: config.act_fn };
}

function plain(layer: Layer): ImageBlock {
  return { forward: (x) => layer.forward(x) };
}

function middle(parameters: Parameters, channels: number, config: Config): ImageBlock[] {
  const style = styleOf(config);
  return middleBlocks(parameters, channels, style, (place) =>
    config.mid_block_add_attention ? new AttentionBlock(place, channels, 1, style) : undefined,
  );
}

function resnets(block: Parameters, count: number, inputs: number, outputs: number, config: Config): ImageBlock[] {
  return Array.from(
    { length: count },
    (_, index) => new ResnetBlock(block.at('resnets', index), index ? outputs : inputs, outputs, styleOf(config)),
  );
}

function head(parameters: Parameters, inputs: number, outputs: number, config: Config): ImageBlock {
  const norm = parameters.norm('conv_norm_out', inputs, EPSILON, config.norm_num_groups);
  const conv = parameters.conv('conv_out', inputs, outputs, SAME_3X3, { role: 'last' });
  return { forward: (x) => conv.forward(x, { before: { norm, activation: 'silu' } }) };
}

/** Gives the latents' means, then their log variances. */
function buildEncoder(root: Parameters, config: Config): ImageBlock[] {
  const [own, widths, moments] = [root.at('encoder'), config.block_out_channels, 2 * config.latent_channels];
  const deepest = widths.length - 1;
  const blocks = [plain(own.conv('conv_in', config.in_channels, widths[0], SAME_3X3, { role: 'first' }))];
  for (const [level, width] of widths.entries()) {
    const block = own.at('down_blocks', level);
    blocks.push(...resnets(block, config.layers_per_block, widths[level - 1] ?? width, width, config));
    if (level < deepest) blocks.push(downsampler(block, width, 0));
  }
  blocks.push(...middle(own, widths[deepest], config), head(own, widths[deepest], moments, config));
  if (config.use_quant_conv) blocks.push(plain(root.linear('quant_conv', moments, moments, { role: 'last' })));
  return blocks;
}

function buildDecoder(root: Parameters, config: Config): ImageBlock[] {
  const [own, widths, latent] = [root.at('decoder'), config.block_out_channels.toReversed(), config.latent_channels];
  const finest = widths.length - 1;
  const blocks: ImageBlock[] = [];
  if (config.use_post_quant_conv) blocks.push(plain(root.linear('post_quant_conv', latent, latent, { role: 'first' })));
  blocks.push(plain(own.conv('conv_in', latent, widths[0], SAME_3X3, { role: 'first' })));
  blocks.push(...middle(own, widths[0], config));
  for (const [level, width] of widths.entries()) {
    const block = own.at('up_blocks', level);
    blocks.push(...resnets(block, config.layers_per_block + 1, widths[level - 1] ?? width, width, config));
    if (level < finest) blocks.push(upsampler(block, width));
  }
  return [...blocks, head(own, widths[finest], config.out_channels, config)];
}

export function buildAutoencoderKl(
  json: object,
  checkpoint: Checkpoint,
  { tileAbove = LARGEST_UNTILED_SIDE }: VaeOptions,
  decoderWidths?: number[] | null,
): Vae {
  const config = parseConfig(configSchema, json, configName(checkpoint));
  // A quantized copy or an export may be saved without an encoder that its model never runs.
  const encoder = holdsEncoder(checkpoint) ? buildEncoder(checkpoint.root, config) : undefined;
  const widths = decoderWidths ?? config.block_out_channels;
  if (widths.length !== config.block_out_channels.length)
    throw fileError(configName(checkpoint), 'its decoder and its encoder must have as many levels');
  const decoder = buildDecoder(checkpoint.root, { ...config, block_out_channels: widths });
  checkpoint.finish();

  const { latent_channels: latentChannels, scaling_factor: factor } = config;
  const shift = config.shift_factor ?? 0;
  const scale = 2 ** (config.block_out_channels.length - 1);
  const latentSide = OVERLAP_DIVISOR * Math.ceil(config.sample_size[0] / scale / OVERLAP_DIVISOR);
  const pixelSide = latentSide * scale;
  const isLarge = (sides: readonly number[]): boolean => Math.max(...sides) > Math.max(tileAbove, pixelSide);
  const momentsOf = (images: Tensor): Tensor => {
    if (!encoder) return refuseEncoding(checkpoint);
    const sides = images.shape.slice(2);
    checkEncodable(sides, scale);
    const tiling = { inputSide: pixelSide, outputSide: latentSide, outputChannels: 2 * latentChannels };
    return runEach(images, encoder, isLarge(sides) ? tiling : undefined);
  };
  const meanOf = (moments: Tensor): Tensor =>
    binary('mul', binary('sub', moments.narrow(1, 0, latentChannels), shift), factor);
  return {
    scale,
    latentChannels,
    layers: checkpoint.layers,
    decode(latents) {
      const tiling = { inputSide: latentSide, outputSide: pixelSide, outputChannels: config.out_channels };
      const tiled = isLarge(latents.shape.slice(2).map((side) => side * scale));
      return runEach(binary('add', binary('div', latents, factor), shift), decoder, tiled ? tiling : undefined);
    },
    encode: (images) => meanOf(momentsOf(images)),
    posterior(images) {
      const moments = momentsOf(images);
      const logVariance = binary('min', binary('max', moments.narrow(1, latentChannels, latentChannels), -30), 20);
      return concat([meanOf(moments), binary('mul', unary('exp', binary('mul', logVariance, 0.5)), factor)], 1);
    },
  };
}
