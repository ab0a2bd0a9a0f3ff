// The UNet of Ho, Jain and Abbeel (2020), as diffusers' UNet2DModel.
import { z } from 'zod';
import { lookup } from '../../tensor/embedding.js';
import type { Tensor } from '../../tensor/tensor.js';
import { TimeEmbedding } from '../blocks/time-embedding.js';
import { CLASS_INPUTS, type ConditioningInputs } from '../conditioning.js';
import { activationOption, blockCount, flag, oneEntryPerLevel, parseConfig, width } from '../config.js';
import type { Layer } from '../layer.js';
import type { DenoiserInput, ImageShape, Network } from '../network.js';
import type { Checkpoint } from '../parameters.js';
import { AttentionBlock } from './blocks.js';
import { type AttentionAt, UNetBody } from './body.js';
import { blockTypes, bodyShapeOf, hasAttention, levelWidths, sharedOptions, timeShapeOf } from './config.js';

const configSchema = sharedOptions
  .extend({
    in_channels: width.default(3),
    out_channels: width.default(3),
    down_block_types: blockTypes('DownBlock2D', 'AttnDownBlock2D').default([
      'DownBlock2D',
      'AttnDownBlock2D',
      'AttnDownBlock2D',
      'AttnDownBlock2D',
    ]),
    // Any name gives the one kind of middle block.
    mid_block_type: z.string().nullish(),
    up_block_types: blockTypes('UpBlock2D', 'AttnUpBlock2D').default([
      'AttnUpBlock2D',
      'AttnUpBlock2D',
      'AttnUpBlock2D',
      'UpBlock2D',
    ]),
    block_out_channels: levelWidths.default([224, 448, 672, 896]),
    layers_per_block: blockCount.default(2),
    downsample_padding: z.literal([0, 1]).default(1),
    downsample_type: z.unknown().default('conv'),
    upsample_type: z.unknown().default('conv'),
    act_fn: activationOption(['silu', 'swish', 'gelu', 'relu'], 'silu'),
    attention_head_dim: width.nullable().default(8),
    attn_norm_num_groups: width.nullish(),
    add_attention: flag(true),
    num_class_embeds: width.nullish(),
  })
  .superRefine(oneEntryPerLevel('down_block_types', 'up_block_types'))
  .superRefine((config, context) => {
    // Only blocks with attention read these two, and the last block of a path does not resample.
    const paths = { downsample_type: config.down_block_types, upsample_type: config.up_block_types };
    for (const key of ['downsample_type', 'upsample_type'] as const) {
      if (config[key] !== 'conv' && paths[key].slice(0, -1).some((type) => type.includes('Attn'))) {
        context.addIssue({ code: 'custom', path: [key], message: 'only "conv" is supported' });
      }
    }
  })
  .refine(
    (config) => config.sample_size.every((side) => side % 2 ** (config.block_out_channels.length - 1) === 0),
    'sample_size must halve evenly at every level',
  );

export class UNet implements Network {
  readonly className = 'UNet2DModel';
  readonly layers: readonly Layer[];
  readonly input: ImageShape;
  readonly classes: number;
  readonly conditioning: ConditioningInputs;
  private readonly time: TimeEmbedding;
  private readonly classTable?: Tensor;
  private readonly body: UNetBody;

  constructor(json: object, checkpoint: Checkpoint) {
    const config = parseConfig(configSchema, json, `${checkpoint.origin}/config.json`);
    const { root } = checkpoint;
    this.layers = checkpoint.layers;
    this.input = { channels: config.in_channels, height: config.sample_size[0], width: config.sample_size[1] };
    this.classes = config.num_class_embeds ?? 0;
    this.conditioning = this.classes ? CLASS_INPUTS : {};
    const timeShape = timeShapeOf(config);
    this.time = new TimeEmbedding(root.at('time_embedding'), timeShape);
    if (this.classes) this.classTable = root.tensor('class_embedding.weight', [this.classes, timeShape.width]);

    const shape = bodyShapeOf(config);
    const { style, widths } = shape;
    // diffusers gives the middle attention no norm of its own accord when time modulates the norms.
    const midGroups = config.attn_norm_num_groups ?? (style.scaleShift ? 0 : style.groups);
    const midStyle = { ...(shape.midStyle ?? style), groups: midGroups };
    const attentionAt: AttentionAt = (parameters, path, level) => {
      if (!(path === 'mid' ? config.add_attention : hasAttention(config, path, level))) return undefined;
      const headSize = config.attention_head_dim ?? widths[level];
      parameters.checkDivides(headSize, 'channels a head (attention_head_dim)', widths[level]);
      return new AttentionBlock(parameters, widths[level], widths[level] / headSize, path === 'mid' ? midStyle : style);
    };
    this.body = new UNetBody(root, { ...shape, attentionAt });
  }

  forward({ sample, timesteps, reuse, conditioning: { labels } = {} }: DenoiserInput): Tensor {
    if (this.classTable && !labels) throw new RangeError('this UNet needs class labels');
    const time = this.time.forward(timesteps, this.classTable && labels && lookup(this.classTable, labels));
    return this.body.forward(sample, { time }, reuse);
  }
}
