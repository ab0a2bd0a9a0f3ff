// The text-conditioned UNet of Stable Diffusion 1, 2, XL and their distilled forms, as diffusers' UNet2DConditionModel.

import { z } from 'zod';
import { concat } from '../../tensor/layout.js';
import type { Tensor } from '../../tensor/tensor.js';
import { TimeEmbedding } from '../blocks/time-embedding.js';
import { type Conditioning, type ConditioningInputs, inpaintingInputs, textInputs } from '../conditioning.js';
import {
  activationOption,
  atLevel,
  blockCount,
  oneEntryPerLevel,
  only,
  parseConfig,
  perLevel,
  sampleSize,
  switchedOff,
  width,
} from '../config.js';
import type { Layer } from '../layer.js';
import type { DenoiserInput, ImageShape, Network } from '../network.js';
import type { Checkpoint } from '../parameters.js';
import { guidanceInputs, pooledAndSizeEmbedding, pooledAndSizeInputs, SIZE_VALUES } from './added-embeddings.js';
import { type AttentionAt, UNetBody } from './body.js';
import { blockTypes, bodyShapeOf, depthAt, hasAttention, levelWidths, sharedOptions, timeShapeOf } from './config.js';
import { SpatialTransformer } from './spatial-transformer.js';

/** Stable Diffusion's latents, for a config that gives no size. */
const USUAL_SIDE = 64;

// The class's other keys act only on blocks or embeddings that are refused here.
const configSchema = sharedOptions
  .extend({
    sample_size: sampleSize.nullish().transform((size): [number, number] => size ?? [USUAL_SIDE, USUAL_SIDE]),
    in_channels: width.default(4),
    out_channels: width.default(4),
    down_block_types: blockTypes('DownBlock2D', 'CrossAttnDownBlock2D').default([
      'CrossAttnDownBlock2D',
      'CrossAttnDownBlock2D',
      'CrossAttnDownBlock2D',
      'DownBlock2D',
    ]),
    mid_block_type: only('UNetMidBlock2DCrossAttn', null),
    up_block_types: blockTypes('UpBlock2D', 'CrossAttnUpBlock2D').default([
      'UpBlock2D',
      'CrossAttnUpBlock2D',
      'CrossAttnUpBlock2D',
      'CrossAttnUpBlock2D',
    ]),
    block_out_channels: levelWidths.default([320, 640, 1280, 1280]),
    layers_per_block: perLevel(blockCount).default(2),
    transformer_layers_per_block: perLevel(blockCount).default(1),
    // For the expanding path, deepest level first.
    reverse_transformer_layers_per_block: perLevel(blockCount).nullish(),
    // Despite its name, the number of heads.
    attention_head_dim: perLevel(width).default(8),
    cross_attention_dim: perLevel(width)
      .refine((widths) => new Set([widths].flat()).size === 1, 'every level must take the same width of text')
      .transform((widths) => atLevel(widths, 0))
      .default(1280),
    only_cross_attention: z.union([z.boolean(), z.array(z.boolean())]).nullish(),
    downsample_padding: z.literal(1).default(1),
    act_fn: activationOption(['silu', 'swish'], 'silu'),
    addition_embed_type: only(null, 'text_time'),
    addition_time_embed_dim: width.nullish(),
    projection_class_embeddings_input_dim: width.nullish(),
    time_cond_proj_dim: width.min(4).nullish(),

    attention_type: only('default', null),
    class_embeddings_concat: switchedOff,
    conv_in_kernel: only(3),
    conv_out_kernel: only(3),
    dual_cross_attention: switchedOff,
    encoder_hid_dim: only(null),
    encoder_hid_dim_type: only(null),
    num_attention_heads: only(null),
    num_class_embeds: only(null),
    time_embedding_act_fn: only(null),
    timestep_post_act: only(null),
  })
  .superRefine(
    oneEntryPerLevel(
      'down_block_types',
      'up_block_types',
      'layers_per_block',
      'transformer_layers_per_block',
      'reverse_transformer_layers_per_block',
      'attention_head_dim',
    ),
  )
  .superRefine(({ only_cross_attention: option, down_block_types: down, up_block_types: up }, context) => {
    const isOn = (level: number): boolean => Boolean(Array.isArray(option) ? option[level] : option);
    if ([down, up.toReversed()].some((types) => types.some((type, level) => type.includes('Attn') && isOn(level)))) {
      context.addIssue({
        code: 'custom',
        path: ['only_cross_attention'],
        message: 'blocks without self-attention are not supported',
      });
    }
  })
  .superRefine((config, context) => {
    if (!config.addition_embed_type) return;
    const [features, inputs] = [config.addition_time_embed_dim, config.projection_class_embeddings_input_dim];
    if (!features || features % 2 !== 0) {
      context.addIssue({ code: 'custom', path: ['addition_time_embed_dim'], message: 'text_time needs an even one' });
    } else if (!inputs || inputs <= SIZE_VALUES * features) {
      const message = `it must hold the pooled text and ${SIZE_VALUES} sizes of width ${features}`;
      context.addIssue({ code: 'custom', path: ['projection_class_embeddings_input_dim'], message });
    }
  });

/** Stable Diffusion 1 configs from before diffusers 0.9 understate `sample_size`, and diffusers' pipeline corrects it. */
function smallestDefaultSide(json: object): number {
  const { _diffusers_version: version, sample_size: size } = json as Record<string, unknown>;
  return typeof size === 'number' && /^0\.[0-8]\./.test(String(version)) ? USUAL_SIDE : 1;
}

export class ConditionalUNet implements Network {
  readonly className = 'UNet2DConditionModel';
  readonly layers: readonly Layer[];
  /** The default size. Any other height and width work too. */
  readonly input: ImageShape;
  readonly classes = 0;
  readonly conditioning: ConditioningInputs;
  private readonly time: TimeEmbedding;
  private readonly embedAdded?: (conditioning: Conditioning) => Tensor;
  private readonly body: UNetBody;

  constructor(json: object, checkpoint: Checkpoint, motionAt?: AttentionAt) {
    const config = parseConfig(configSchema, json, `${checkpoint.origin}/config.json`);
    const [height, width] = config.sample_size.map((side) => Math.max(side, smallestDefaultSide(json)));
    this.layers = checkpoint.layers;
    const inpaints = config.in_channels === 2 * config.out_channels + 1 && !motionAt;
    this.input = { channels: inpaints ? config.out_channels : config.in_channels, height, width };
    const [time, addedWidth] = [timeShapeOf(config), config.time_cond_proj_dim ?? undefined];
    this.conditioning = { ...textInputs(config.cross_attention_dim), ...(addedWidth && guidanceInputs(addedWidth)) };
    if (inpaints) this.conditioning = { ...this.conditioning, ...inpaintingInputs(config.out_channels) };
    if (config.addition_embed_type) {
      const features = config.addition_time_embed_dim as number;
      const inputs = config.projection_class_embeddings_input_dim as number;
      this.embedAdded = pooledAndSizeEmbedding(checkpoint.root.at('add_embedding'), inputs, { ...time, features });
      this.conditioning = { ...this.conditioning, ...pooledAndSizeInputs(inputs - SIZE_VALUES * features) };
    }
    this.time = new TimeEmbedding(checkpoint.root.at('time_embedding'), { ...time, addedWidth });
    const attentionAt: AttentionAt = (parameters, path, level) => {
      if (path !== 'mid' && !hasAttention(config, path, level)) return undefined;
      return new SpatialTransformer(parameters, {
        width: config.block_out_channels[level],
        heads: atLevel(config.attention_head_dim, level),
        contextWidth: config.cross_attention_dim,
        groups: config.norm_num_groups,
        depth: depthAt(config.transformer_layers_per_block, config.reverse_transformer_layers_per_block, path, level),
      });
    };
    this.body = new UNetBody(checkpoint.root, { ...bodyShapeOf(config), attentionAt, motionAt });
  }

  /** With `frames`, the sample has that many images for each timestep and context. */
  forward({ sample, timesteps, reuse, conditioning = {} }: DenoiserInput, frames?: number): Tensor {
    const time = this.time.forward(timesteps, this.embedAdded?.(conditioning), conditioning.guidance);
    const joined = conditioning.inpainting ? concat([sample, conditioning.inpainting], 1) : sample;
    return this.body.forward(joined, { time, context: conditioning.context, frames }, reuse);
  }
}
