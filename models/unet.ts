// The UNet of Ho, Jain and Abbeel (2020), as diffusers' UNet2DModel.
import { z } from 'zod';
import { binary } from '../tensor/elementwise.js';
import { lookup } from '../tensor/embedding.js';
import type { Tensor } from '../tensor/tensor.js';
import { activationOption, blockCount, ignored, only, parseConfig, sampleSize, width } from './config.js';
import type { Layer } from './layer.js';
import type { DenoiserInput, ImageShape, Network } from './network.js';
import type { Checkpoint } from './parameters.js';
import { TimeEmbedding } from './time-embedding.js';
import { AttentionBlock, type BlockStyle } from './unet-blocks.js';
import { type AttentionAt, UNetBody } from './unet-body.js';

const configSchema = z
  .strictObject({
    sample_size: sampleSize,
    in_channels: width.default(3),
    out_channels: width.default(3),
    center_input_sample: z.boolean().default(false),
    time_embedding_type: only('positional'),
    time_embedding_dim: width.nullish(),
    freq_shift: z.number().default(0),
    flip_sin_to_cos: z.boolean().default(true),
    down_block_types: z
      .array(z.enum(['DownBlock2D', 'AttnDownBlock2D']))
      .default(['DownBlock2D', 'AttnDownBlock2D', 'AttnDownBlock2D', 'AttnDownBlock2D']),
    mid_block_type: only('UNetMidBlock2D', null),
    up_block_types: z
      .array(z.enum(['UpBlock2D', 'AttnUpBlock2D']))
      .default(['AttnUpBlock2D', 'AttnUpBlock2D', 'AttnUpBlock2D', 'UpBlock2D']),
    block_out_channels: z.array(width).min(1).default([224, 448, 672, 896]),
    layers_per_block: blockCount.default(2),
    mid_block_scale_factor: z.number().positive().default(1),
    downsample_padding: z.literal([0, 1]).default(1),
    downsample_type: only('conv'),
    upsample_type: only('conv'),
    act_fn: activationOption(['silu', 'swish', 'gelu', 'relu'], 'silu'),
    attention_head_dim: width.nullable().default(8),
    norm_num_groups: width.default(32),
    attn_norm_num_groups: width.nullish(),
    norm_eps: z.number().positive().default(1e-5),
    resnet_time_scale_shift: z.enum(['default', 'scale_shift']).default('default'),
    add_attention: z.boolean().default(true),
    class_embed_type: only(null),
    num_class_embeds: width.nullish(),
    dropout: ignored,
    num_train_timesteps: ignored,
  })
  .refine(
    ({ down_block_types: down, up_block_types: up, block_out_channels: widths }) =>
      down.length === widths.length && up.length === widths.length,
    'down_block_types, up_block_types and block_out_channels must be equally long',
  )
  .refine(
    (config) => config.sample_size.every((side) => side % 2 ** (config.block_out_channels.length - 1) === 0),
    'sample_size must halve evenly at every level',
  );

export class UNet implements Network {
  readonly family = 'UNet2DModel';
  readonly layers: readonly Layer[];
  readonly input: ImageShape;
  readonly classes: number;
  private readonly centerInput: boolean;
  private readonly time: TimeEmbedding;
  private readonly classTable?: Tensor;
  private readonly body: UNetBody;

  constructor(json: object, checkpoint: Checkpoint) {
    const config = parseConfig(configSchema, json, `${checkpoint.origin}/config.json`);
    const { root } = checkpoint;
    const widths = config.block_out_channels;
    const timeWidth = config.time_embedding_dim ?? 4 * widths[0];
    this.layers = checkpoint.layers;
    this.input = { channels: config.in_channels, height: config.sample_size[0], width: config.sample_size[1] };
    this.classes = config.num_class_embeds ?? 0;
    this.centerInput = config.center_input_sample;
    this.time = new TimeEmbedding(root.at('time_embedding'), {
      features: widths[0],
      width: timeWidth,
      cosineFirst: config.flip_sin_to_cos,
      frequencyShift: config.freq_shift,
    });
    if (this.classes) this.classTable = root.tensor('class_embedding.weight', [this.classes, timeWidth]);

    const scaleShift = config.resnet_time_scale_shift === 'scale_shift';
    const groups = config.norm_num_groups;
    const style: BlockStyle = { groups, epsilon: config.norm_eps, activation: config.act_fn, timeWidth, scaleShift };
    const midStyle = { ...style, outputScale: config.mid_block_scale_factor };
    const attentionAt: AttentionAt = (parameters, path, level) => {
      const heads = config.attention_head_dim ? Math.floor(widths[level] / config.attention_head_dim) : 1;
      if (path === 'mid') {
        const attentionStyle = { ...midStyle, groups: config.attn_norm_num_groups ?? (scaleShift ? 0 : groups) };
        return config.add_attention ? new AttentionBlock(parameters, widths[level], heads, attentionStyle) : undefined;
      }
      const type = path === 'down' ? config.down_block_types[level] : config.up_block_types[widths.length - 1 - level];
      return type.startsWith('Attn') ? new AttentionBlock(parameters, widths[level], heads, style) : undefined;
    };
    this.body = new UNetBody(root, {
      inputs: config.in_channels,
      outputs: config.out_channels,
      widths,
      layersPerBlock: config.layers_per_block,
      downsamplePadding: config.downsample_padding,
      style,
      midStyle: config.mid_block_type === null ? undefined : midStyle,
      attentionAt,
    });
  }

  forward({ sample, timesteps, labels }: DenoiserInput): Tensor {
    if (this.classTable && !labels) throw new RangeError('this UNet needs class labels');
    const time = this.time.forward(timesteps, this.classTable && labels && lookup(this.classTable, labels));
    return this.body.forward(this.centerInput ? binary('sub', binary('mul', sample, 2), 1) : sample, { time });
  }
}
