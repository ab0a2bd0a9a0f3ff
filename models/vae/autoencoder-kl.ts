// The autoencoder of latent diffusion (Rombach et al., 2022), as diffusers' AutoencoderKL.
import { z } from 'zod';
import { UserError } from '../../errors.js';
import { parseWith } from '../../formats/files.js';
import { configName, sourceOf, type WeightSource } from '../../formats/weight-source.js';
import { binary } from '../../tensor/elementwise.js';
import { channelsFirst, channelsLast, concat } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import type { Tensor } from '../../tensor/tensor.js';
import {
  activationOption,
  blockCount,
  flag,
  oneEntryPerLevel,
  only,
  parseConfig,
  sampleSize,
  width,
} from '../config.js';
import { withCurrentKeys } from '../key-renaming.js';
import type { Layer } from '../layer.js';
import { Checkpoint, type Parameters } from '../parameters.js';
import {
  AttentionBlock,
  type BlockStyle,
  downsampler,
  type ImageBlock,
  middleBlocks,
  ResnetBlock,
  runBlocks,
  SAME_3X3,
  upsampler,
} from '../unet/blocks.js';
import { mapTiled, OVERLAP_DIVISOR, type Tiling } from './tiling.js';
import { buildWanVae } from './wan.js';

const EPSILON = 1e-6;
const LARGEST_UNTILED_SIDE = 1024;

const classSchema = z.looseObject({ _class_name: only('AutoencoderKL', 'AutoencoderKLWan') });

// Of diffusers' pipelines for the families here, none reads `latents_mean` or `latents_std`.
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
}

export interface VaeOptions {
  /** Images with a longer side than this, in pixels, go through in tiles of the config's `sample_size`. */
  readonly tileAbove?: number;
}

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

/** One image at a time, so that memory does not grow with the batch. Channels first, in and out. */
function runEach(images: Tensor, blocks: readonly ImageBlock[], tiling?: Tiling): Tensor {
  const run = (x: Tensor): Tensor => runBlocks(x, blocks);
  const results = Array.from({ length: images.length(0) }, (_, index) => {
    const image = channelsLast(images.narrow(0, index, 1));
    return scope(() => (tiling ? mapTiled(image, tiling, run) : run(image)));
  });
  return channelsFirst(results.length === 1 ? results[0] : concat(results, 0));
}

/** Opens a pipeline's `vae` folder. Weights are read when a layer is first used. */
export function loadVae(weights: WeightSource | string, { tileAbove = LARGEST_UNTILED_SIDE }: VaeOptions = {}): Vae {
  const source = sourceOf(weights);
  const [folder, path] = [source.origin, configName(source)];
  const json = parseWith(classSchema, source.config(), path);
  if (json._class_name === 'AutoencoderKLWan') return buildWanVae(json, new Checkpoint(folder, source.tensors()));
  const config = parseConfig(configSchema, json, path);
  const checkpoint = new Checkpoint(folder, withCurrentKeys(source.tensors()));
  const [encoder, decoder] = [buildEncoder(checkpoint.root, config), buildDecoder(checkpoint.root, config)];
  checkpoint.finish();

  const { latent_channels: latentChannels, scaling_factor: factor } = config;
  const shift = config.shift_factor ?? 0;
  const scale = 2 ** (config.block_out_channels.length - 1);
  const latentSide = OVERLAP_DIVISOR * Math.ceil(config.sample_size[0] / scale / OVERLAP_DIVISOR);
  const pixelSide = latentSide * scale;
  const isLarge = (sides: readonly number[]): boolean => Math.max(...sides) > Math.max(tileAbove, pixelSide);
  return {
    scale,
    latentChannels,
    layers: checkpoint.layers,
    decode(latents) {
      const tiling = { inputSide: latentSide, outputSide: pixelSide, outputChannels: config.out_channels };
      const tiled = isLarge(latents.shape.slice(2).map((side) => side * scale));
      return runEach(binary('add', binary('div', latents, factor), shift), decoder, tiled ? tiling : undefined);
    },
    encode(images) {
      const sides = images.shape.slice(2);
      if (sides.some((side) => side % scale !== 0)) {
        throw new UserError(`cannot encode a ${sides[1]}x${sides[0]} image: both sides must be multiples of ${scale}`);
      }
      const tiling = { inputSide: pixelSide, outputSide: latentSide, outputChannels: 2 * latentChannels };
      const mean = runEach(images, encoder, isLarge(sides) ? tiling : undefined).narrow(1, 0, latentChannels);
      return binary('mul', binary('sub', mean, shift), factor);
    },
  };
}
