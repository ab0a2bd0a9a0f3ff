// The part of the config that diffusers' two UNets read alike.
import { z } from 'zod';
import type { Activation } from '../../tensor/elementwise.js';
import type { TimeEmbeddingShape } from '../blocks/time-embedding.js';
import { atLevel, flag, only, type PerLevel, sampleSize, width } from '../config.js';
import type { BlockStyle } from './blocks.js';
import type { UNetPath, UNetShape } from './body.js';

export const sharedOptions = z.object({
  sample_size: sampleSize,
  center_input_sample: flag(false),
  time_embedding_type: only('positional'),
  time_embedding_dim: width.nullish(),
  freq_shift: z.number().default(0),
  flip_sin_to_cos: flag(true),
  mid_block_scale_factor: z.number().positive().default(1),
  norm_num_groups: width.default(32),
  norm_eps: z.number().positive().default(1e-5),
  resnet_time_scale_shift: z.enum(['default', 'scale_shift']).default('default'),
  class_embed_type: only(null),
});

export const levelWidths = z
  .array(width)
  .min(1)
  .refine(([first]) => first % 2 === 0, 'the first must be even, to hold a sine and a cosine per frequency');

/** The earliest configs put `UNetRes` before each name. */
export function blockTypes<const Name extends string>(...names: Name[]): z.ZodType<Name[]> {
  return z.array(
    z.preprocess((name) => (typeof name === 'string' ? name.replace(/^UNetRes/, '') : name), z.enum(names)),
  );
}

interface UNetConfig extends z.output<typeof sharedOptions> {
  readonly in_channels: number;
  readonly out_channels: number;
  readonly block_out_channels: readonly number[];
  readonly down_block_types: readonly string[];
  readonly mid_block_type?: unknown;
  readonly up_block_types: readonly string[];
  readonly layers_per_block: PerLevel;
  readonly downsample_padding: number;
  readonly act_fn: Activation;
}

/** Whether the block types give that level attention. The middle block has its own options. */
export function hasAttention(config: UNetConfig, path: Exclude<UNetPath, 'mid'>, level: number): boolean {
  const types = path === 'down' ? config.down_block_types : config.up_block_types.toReversed();
  return types[level].includes('Attn');
}

/** How many transformer blocks a place has. The expanding path may have its own list, which starts at the deepest level. */
export function depthAt(
  depths: PerLevel,
  expanding: PerLevel | null | undefined,
  path: UNetPath,
  level: number,
): number {
  if (path !== 'up' || !expanding) return atLevel(depths, level);
  return typeof expanding === 'number' ? expanding : expanding[expanding.length - 1 - level];
}

export function timeShapeOf(config: UNetConfig): TimeEmbeddingShape {
  const [features] = config.block_out_channels;
  const width = config.time_embedding_dim ?? 4 * features;
  return { features, width, cosineFirst: config.flip_sin_to_cos, frequencyShift: config.freq_shift };
}

export function bodyShapeOf(config: UNetConfig): Omit<UNetShape, 'attentionAt'> {
  const style: BlockStyle = {
    groups: config.norm_num_groups,
    epsilon: config.norm_eps,
    activation: config.act_fn,
    timeWidth: timeShapeOf(config).width,
    scaleShift: config.resnet_time_scale_shift === 'scale_shift',
  };
  return {
    inputs: config.in_channels,
    outputs: config.out_channels,
    widths: config.block_out_channels,
    layersPerBlock: config.layers_per_block,
    centerInput: config.center_input_sample,
    downsamplePadding: config.downsample_padding,
    style,
    midStyle: config.mid_block_type === null ? undefined : { ...style, outputScale: config.mid_block_scale_factor },
  };
}
