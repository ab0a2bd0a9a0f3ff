// AnimateDiff (Guo et al., 2024), as diffusers' UNetMotionModel: Stable Diffusion's UNet on each frame, with a motion
// module after each of its residual blocks and their attention.
import { z } from 'zod';
import { fileError } from '../../formats/file-errors.js';
import { parseWith } from '../../formats/files.js';
import { configName, type WeightSource } from '../../formats/weights/source.js';
import { reshape } from '../../tensor/layout.js';
import type { Tensor } from '../../tensor/tensor.js';
import type { ConditioningInputs } from '../conditioning.js';
import { atLevel, blockCount, flag, oneEntryPerLevel, only, parseConfig, perLevel, width } from '../config.js';
import type { Companion } from '../family.js';
import type { Layer } from '../layer.js';
import type { DenoiserInput, ImageShape, Network, VideoTraits } from '../network.js';
import type { Checkpoint } from '../parameters.js';
import type { AttentionAt } from './body.js';
import { ConditionalUNet } from './conditional.js';
import { depthAt, levelWidths } from './config.js';
import { MotionModule } from './motion-module.js';

// The clips that the published adapters were trained on.
const USUAL_FRAMES = 16;

/** What the class adds to the config of a UNet2DConditionModel. */
const motionOptions = {
  motion_num_attention_heads: perLevel(width).default(8),
  motion_max_seq_length: width.default(32),
  use_motion_mid_block: flag(true),
  temporal_transformer_layers_per_block: perLevel(blockCount).default(1),
  temporal_transformer_layers_per_mid_block: z
    .union([blockCount, z.tuple([blockCount]).transform(([depth]) => depth)])
    .default(1),
  num_attention_heads: perLevel(width).nullish(),
  mid_block_layers: only(1),
  transformer_layers_per_mid_block: blockCount.nullish(),
  reverse_temporal_transformer_layers_per_block: perLevel(blockCount).nullish(),
};

/** Options that a UNet2DConditionModel is refused for, and that this class does not read. */
const UNREAD_OPTIONS = [
  'attention_type',
  'class_embed_type',
  'encoder_hid_dim',
  'encoder_hid_dim_type',
  'num_class_embeds',
  'time_embedding_act_fn',
  'timestep_post_act',
];

const blockTypes = z.array(z.string().transform((type) => type.replace(/Motion$/, '2D'))).optional();

const configSchema = z
  .looseObject({
    ...motionOptions,
    block_out_channels: levelWidths.default([320, 640, 1280, 1280]),
    norm_num_groups: width.default(32),
    transformer_layers_per_block: perLevel(blockCount).default(1),
    down_block_types: blockTypes,
    up_block_types: blockTypes,
  })
  .superRefine(
    oneEntryPerLevel(
      'motion_num_attention_heads',
      'temporal_transformer_layers_per_block',
      'reverse_temporal_transformer_layers_per_block',
    ),
  )
  .refine(
    ({ transformer_layers_per_mid_block: depth, transformer_layers_per_block: depths }) =>
      !depth || depth === [depths].flat().at(-1),
    { path: ['transformer_layers_per_mid_block'], message: 'it must be that of the deepest level' },
  );

const adapterClass = z.looseObject({ _class_name: z.literal('MotionAdapter') });

// As in diffusers, the UNet's own widths, layers and norm groups count. Weights that do not fit them are refused.
const adapterSchema = z.object({
  motion_num_attention_heads: motionOptions.motion_num_attention_heads,
  motion_max_seq_length: motionOptions.motion_max_seq_length,
  use_motion_mid_block: motionOptions.use_motion_mid_block,
  motion_transformer_layers_per_block: motionOptions.temporal_transformer_layers_per_block,
  motion_transformer_layers_per_mid_block: motionOptions.temporal_transformer_layers_per_mid_block,
  conv_in_channels: width.nullish(),
});

function motionConfig(unet: WeightSource, source: WeightSource): object {
  const path = configName(source);
  const adapter = parseConfig(adapterSchema, parseWith(adapterClass, source.config(), path), path);
  if (adapter.conv_in_channels)
    throw fileError(source.origin, 'image-to-video (PIA) is not supported; use a plain adapter');
  return {
    ...(unet.config() as object),
    _class_name: 'UNetMotionModel',
    motion_num_attention_heads: adapter.motion_num_attention_heads,
    motion_max_seq_length: adapter.motion_max_seq_length,
    use_motion_mid_block: adapter.use_motion_mid_block,
    temporal_transformer_layers_per_block: adapter.motion_transformer_layers_per_block,
    temporal_transformer_layers_per_mid_block: adapter.motion_transformer_layers_per_mid_block,
  };
}

/** Turns a UNet2DConditionModel and a MotionAdapter into a UNetMotionModel. */
export const withMotionAdapter: Companion['merge'] = (unet, adapter) => ({
  config: () => motionConfig(unet, adapter),
  tensors: () => new Map([...unet.tensors(), ...adapter.tensors()]),
});

export class MotionUNet implements Network {
  readonly className = 'UNetMotionModel';
  readonly layers: readonly Layer[];
  readonly input: ImageShape;
  readonly video: VideoTraits;
  readonly classes = 0;
  readonly conditioning: ConditioningInputs;
  private readonly unet: ConditionalUNet;

  constructor(json: object, checkpoint: Checkpoint) {
    const config = parseConfig(configSchema, json, `${checkpoint.origin}/config.json`);
    const { motion_max_seq_length: longest, temporal_transformer_layers_per_mid_block: midDepth } = config;
    const motionAt: AttentionAt = (parameters, path, level) => {
      if (path === 'mid' && !config.use_motion_mid_block) return undefined;
      return new MotionModule(parameters, {
        width: config.block_out_channels[level],
        heads: atLevel(config.motion_num_attention_heads, level),
        groups: config.norm_num_groups,
        depth:
          path === 'mid'
            ? midDepth
            : depthAt(
                config.temporal_transformer_layers_per_block,
                config.reverse_temporal_transformer_layers_per_block,
                path,
                level,
              ),
        longest,
      });
    };
    const isSpatial = (key: string): boolean => !Object.hasOwn(motionOptions, key) && !UNREAD_OPTIONS.includes(key);
    const spatial = Object.fromEntries(Object.entries(config).filter(([key]) => isSpatial(key)));
    const heads = config.num_attention_heads ?? config.attention_head_dim;
    this.unet = new ConditionalUNet({ ...spatial, attention_head_dim: heads }, checkpoint, motionAt);
    if (Object.keys(this.unet.conditioning).length > 1) {
      throw fileError(
        checkpoint.origin,
        'motion modules are not supported with addition_embed_type or time_cond_proj_dim',
      );
    }
    this.layers = checkpoint.layers;
    this.input = { ...this.unet.input, frames: Math.min(USUAL_FRAMES, longest) };
    this.conditioning = this.unet.conditioning;
    this.video = {
      multiple: { frames: 1, height: 1, width: 1 },
      largest: { frames: longest, height: Infinity, width: Infinity },
    };
  }

  forward({ sample, ...conditions }: DenoiserInput): Tensor {
    const [clips, channels, frames, height, width] = sample.shape;
    const images = reshape(sample.permute([0, 2, 1, 3, 4]), [-1, channels, height, width]);
    const output = this.unet.forward({ ...conditions, sample: images }, frames);
    return reshape(output, [clips, frames, -1, height, width]).permute([0, 2, 1, 3, 4]);
  }
}
