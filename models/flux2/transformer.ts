// The transformer of FLUX.2 (Black Forest Labs, 2025), as diffusers' Flux2Transformer2DModel.
import { z } from 'zod';
import { configName } from '../../formats/weights/source.js';
import { channelsLast } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import type { Tensor } from '../../tensor/tensor.js';
import { besideSwiglu, swigluFeedForward } from '../blocks/feed-forward.js';
import {
  AFTER_SILU,
  DoubleStreamBlock,
  JointSequence,
  type JointStyle,
  jointHead,
  modulated,
  singleStreamAttention,
} from '../blocks/joint.js';
import { type BranchForward, SkippableModule } from '../blocks/skippable.js';
import { TimeEmbedding } from '../blocks/time-embedding.js';
import { onceForBatch } from '../call.js';
import { type ConditioningInputs, textInputs } from '../conditioning.js';
import { blockCount, flag, only, parseConfig, rotaryWidths, width } from '../config.js';
import type { Layer } from '../layer.js';
import type { DenoiserInput, ImageShape, Network } from '../network.js';
import type { Checkpoint, Parameters } from '../parameters.js';
import { throughBlocks } from '../step-reuse.js';

/** The pipeline's 1024 pixels, in latents that are folded two by two. */
const USUAL_SIDE = 64;

const configSchema = z
  .object({
    patch_size: only(1),
    in_channels: width.default(128),
    out_channels: width.nullish(),
    num_layers: blockCount.default(8),
    num_single_layers: blockCount.default(48),
    attention_head_dim: width.default(128),
    num_attention_heads: width.default(48),
    joint_attention_dim: width.default(15360),
    timestep_guidance_channels: width.multipleOf(2).default(256),
    mlp_ratio: z.number().positive().max(64).default(3),
    axes_dims_rope: rotaryWidths([32, 32, 32, 32]),
    rope_theta: z.number().positive().default(2000),
    eps: z.number().positive().default(1e-6),
    guidance_embeds: flag(true),
  })
  .refine((config) => (config.out_channels ?? config.in_channels) === config.in_channels, {
    path: ['out_channels'],
    message: 'it must equal in_channels',
  })
  .refine(
    (config) => config.axes_dims_rope.reduce((a, b) => a + b) === config.attention_head_dim,
    'axes_dims_rope must add up to attention_head_dim',
  );

function feedForward(parameters: Parameters, width: number, hidden: number): BranchForward {
  const options = { role: 'feed-forward', bias: false } as const;
  return swigluFeedForward(
    parameters.linear('linear_in', width, 2 * hidden, options),
    parameters.linear('linear_out', hidden, width, options),
  );
}

/** Attention and a feed-forward module side by side, with one layer into both and one out of both. */
function singleStreamBlock(parameters: Parameters, style: JointStyle, hidden: number): SkippableModule {
  const [own, { width }] = [parameters.at('attn'), style];
  const expand = own.linear('to_qkv_mlp_proj', width, 3 * width + 2 * hidden, { role: 'attention-input', bias: false });
  const attend = singleStreamAttention(own, style);
  const contract = own.linear('to_out', width + hidden, width, { role: 'attention-output', bias: false });
  return new SkippableModule(`${parameters.prefix}attn`, width, (x, { before, after }) => {
    const both = scope(() => {
      const wide = expand.forward(x, { before });
      return besideSwiglu(attend(wide.narrow(-1, 0, 3 * width)), wide.narrow(-1, 3 * width, 2 * hidden));
    });
    return contract.forward(both, { after });
  });
}

export class Flux2Transformer implements Network {
  readonly className = 'Flux2Transformer2DModel';
  readonly layers: readonly Layer[];
  readonly branches: readonly SkippableModule[];
  readonly input: ImageShape;
  readonly classes = 0;
  readonly conditioning: ConditioningInputs;
  private readonly style: JointStyle;
  private readonly time: TimeEmbedding;
  /** Every block shares them: the prompt's, the image's, and that of the single stream. */
  private readonly modulations: Layer[];
  private readonly textIn: Layer;
  private readonly imageIn: Layer;
  private readonly doubleBlocks: DoubleStreamBlock[];
  private readonly singleBlocks: SkippableModule[];
  private readonly head: (x: Tensor, condition: Tensor) => Tensor;

  constructor(json: object, checkpoint: Checkpoint) {
    const config = parseConfig(configSchema, json, configName(checkpoint));
    const [{ root }, { in_channels: channels, num_attention_heads: heads }] = [checkpoint, config];
    const width = heads * config.attention_head_dim;
    const hidden = Math.floor(width * config.mlp_ratio);
    const axes = { pairs: config.axes_dims_rope.map((share) => share / 2), base: config.rope_theta };
    const sequence = new JointSequence(axes, (index) => [0, 0, 0, index]);
    const style = { width, heads, bias: false, norm: { epsilon: config.eps }, sequence };
    this.style = style;
    this.layers = checkpoint.layers;
    this.input = { channels, height: USUAL_SIDE, width: USUAL_SIDE };
    this.conditioning = textInputs(config.joint_attention_dim);

    const waves = { features: config.timestep_guidance_channels, cosineFirst: true, frequencyShift: 0 };
    this.time = new TimeEmbedding(root.at('time_guidance_embed.timestep_embedder'), { ...waves, width, bias: false });
    // klein's pipeline never feeds a guidance embedding.
    for (const layer of config.guidance_embeds ? [1, 2] : [])
      checkpoint.ignore(`time_guidance_embed.guidance_embedder.linear_${layer}.weight`);
    const modulation = (name: string, modules: number): Layer =>
      root.linear(`${name}.linear`, width, 3 * modules * width, { role: 'modulation', bias: false });
    this.modulations = [
      modulation('double_stream_modulation_txt', 2),
      modulation('double_stream_modulation_img', 2),
      modulation('single_stream_modulation', 1),
    ];
    this.textIn = root.linear('context_embedder', config.joint_attention_dim, width, { role: 'first', bias: false });
    this.imageIn = root.linear('x_embedder', channels, width, { role: 'first', bias: false });
    this.doubleBlocks = Array.from(
      { length: config.num_layers },
      (_, at) =>
        new DoubleStreamBlock(root.at('transformer_blocks', at), style, (own) => feedForward(own, width, hidden)),
    );
    this.singleBlocks = Array.from({ length: config.num_single_layers }, (_, at) =>
      singleStreamBlock(root.at('single_transformer_blocks', at), style, hidden),
    );
    this.branches = [...this.doubleBlocks.flatMap(({ branches }) => branches), ...this.singleBlocks];
    this.head = jointHead(root, channels, style);
  }

  forward({ sample, timesteps, reuse, conditioning: { context, reference } = {} }: DenoiserInput): Tensor {
    if (!context) throw new RangeError('this transformer needs a text context');
    const { style } = this;
    const condition = this.time.forward(timesteps);
    const [ofText, ofImage, ofBoth] = this.modulations.map((layer) => layer.forward(condition, AFTER_SILU));
    const apart = scope(() => {
      const text = onceForBatch(this.textIn, () => this.textIn.forward(context));
      const embed = (latents: Tensor): Tensor => this.imageIn.forward(channelsLast(latents));
      const tokens = scope(() => style.sequence.join(text, embed(sample), reference && embed(reference)));
      return throughBlocks(reuse, tokens, this.doubleBlocks, (x, block) => block.forward(x, [ofText, ofImage]));
    });
    const together = throughBlocks(reuse, apart, this.singleBlocks, (x, block) =>
      block.forward(x, modulated(x, ofBoth, style)),
    );
    return this.head(together, condition);
  }
}
