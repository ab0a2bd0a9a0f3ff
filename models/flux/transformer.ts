// The transformer of FLUX.1 (Black Forest Labs, 2024), as diffusers' FluxTransformer2DModel.
import { z } from 'zod';
import { UserError } from '../../errors.js';
import { configName } from '../../formats/weights/source.js';
import { binary } from '../../tensor/elementwise.js';
import { channelsLast, concat } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import type { Tensor } from '../../tensor/tensor.js';
import { geluFeedForward } from '../blocks/feed-forward.js';
import {
  AFTER_SILU,
  DoubleStreamBlock,
  JointSequence,
  type JointStyle,
  jointHead,
  modulated,
  singleStreamAttention,
} from '../blocks/joint.js';
import { foldPatches, unfoldPatches } from '../blocks/patches.js';
import { SkippableModule } from '../blocks/skippable.js';
import { TimeEmbedding } from '../blocks/time-embedding.js';
import { onceForBatch } from '../call.js';
import { type ConditioningInputs, textInputs } from '../conditioning.js';
import { blockCount, flag, only, parseConfig, rotaryWidths, width } from '../config.js';
import type { Layer } from '../layer.js';
import type { DenoiserInput, ImageShape, Network } from '../network.js';
import type { Checkpoint, Parameters } from '../parameters.js';
import { throughBlocks } from '../step-reuse.js';

/** The pipeline folds latents into patches of this side. */
export const PATCH = 2;
/** The pipeline's 1024 pixels, in latents. */
const USUAL_SIDE = 128;
const WIDENING = 4;
/** Brings a guidance scale to the range of the timesteps. */
const GUIDANCE_FACTOR = 1000;

const configSchema = z
  .object({
    patch_size: only(1),
    in_channels: width.multipleOf(PATCH ** 2).default(64),
    out_channels: width.nullish(),
    num_layers: blockCount.default(19),
    num_single_layers: blockCount.default(38),
    attention_head_dim: width.default(128),
    num_attention_heads: width.default(24),
    joint_attention_dim: width.default(4096),
    pooled_projection_dim: width.default(768),
    guidance_embeds: flag(false),
    axes_dims_rope: rotaryWidths([16, 56, 56]),
  })
  .refine(
    (config) => config.axes_dims_rope.reduce((a, b) => a + b) === config.attention_head_dim,
    'axes_dims_rope must add up to attention_head_dim',
  );

interface Block {
  readonly branches: readonly SkippableModule[];
  forward(x: Tensor, condition: Tensor): Tensor;
}

function doubleStreamBlock(parameters: Parameters, style: JointStyle): Block {
  const { width } = style;
  const modulations = ['norm1_context', 'norm1'].map((name) =>
    parameters.linear(`${name}.linear`, width, 6 * width, { role: 'modulation' }),
  );
  const block = new DoubleStreamBlock(parameters, style, (own) => geluFeedForward(own, width, 'geluTanh'));
  return {
    branches: block.branches,
    forward: (x, condition) =>
      block.forward(
        x,
        modulations.map((layer) => layer.forward(condition, AFTER_SILU)),
      ),
  };
}

/** Attention and a feed-forward module side by side, with one layer out of both. */
function singleStreamBlock(parameters: Parameters, style: JointStyle): Block {
  const [own, { width }] = [parameters.at('attn'), style];
  const modulation = parameters.linear('norm.linear', width, 3 * width, { role: 'modulation' });
  const toQkv = own.linear('to_qkv', width, 3 * width, { role: 'attention-input', joins: ['to_q', 'to_k', 'to_v'] });
  const attend = singleStreamAttention(own, style);
  const expand = parameters.linear('proj_mlp', width, WIDENING * width, { role: 'feed-forward' });
  const contract = parameters.linear('proj_out', (1 + WIDENING) * width, width, { role: 'attention-output' });
  const module = new SkippableModule(`${parameters.prefix}attn`, width, (x, { before, after }) => {
    const both = scope(() => {
      const mixed = scope(() => attend(toQkv.forward(x, { before })));
      return concat([mixed, expand.forward(x, { before, after: { activation: 'geluTanh' } })], -1);
    });
    return contract.forward(both, { after });
  });
  return {
    branches: [module],
    forward: (x, condition) => module.forward(x, modulated(x, modulation.forward(condition, AFTER_SILU), style)),
  };
}

export class FluxTransformer implements Network {
  readonly className = 'FluxTransformer2DModel';
  readonly layers: readonly Layer[];
  readonly branches: readonly SkippableModule[];
  readonly input: ImageShape;
  readonly classes = 0;
  readonly conditioning: ConditioningInputs;
  private readonly sequence: JointSequence;
  private readonly pooledIn: Layer;
  private readonly pooledOut: Layer;
  private readonly guidance?: TimeEmbedding;
  private readonly time: TimeEmbedding;
  private readonly textIn: Layer;
  private readonly imageIn: Layer;
  private readonly blocks: Block[];
  private readonly head: (x: Tensor, condition: Tensor) => Tensor;

  constructor(json: object, checkpoint: Checkpoint) {
    const config = parseConfig(configSchema, json, configName(checkpoint));
    const { in_channels: inputs, num_attention_heads: heads, pooled_projection_dim: pooledWidth } = config;
    if ((config.out_channels ?? inputs) !== inputs) {
      throw new UserError(
        `${checkpoint.origin}: it takes a picture beside the noise, as FLUX.1 Fill, Canny and Depth do; only text-to-image is supported`,
      );
    }
    const [{ root }, width] = [checkpoint, heads * config.attention_head_dim];
    this.sequence = new JointSequence(
      { pairs: config.axes_dims_rope.map((share) => share / 2), base: 10000 },
      () => [],
    );
    const style = { width, heads, bias: true, norm: { epsilon: 1e-6 }, sequence: this.sequence };
    this.layers = checkpoint.layers;
    this.input = { channels: inputs / PATCH ** 2, height: USUAL_SIDE, width: USUAL_SIDE };
    this.conditioning = {
      ...textInputs(config.joint_attention_dim),
      pooled: { argument: 'pooled_projections', axes: [pooledWidth] },
      ...(config.guidance_embeds && { guidance: { argument: 'guidance', axes: [] } }),
    };

    const [embedder, waves] = [
      root.at('time_text_embed'),
      { features: 256, width, cosineFirst: true, frequencyShift: 0 },
    ];
    this.pooledIn = embedder.linear('text_embedder.linear_1', pooledWidth, width, { role: 'time-embedding' });
    this.pooledOut = embedder.linear('text_embedder.linear_2', width, width, { role: 'time-embedding' });
    if (config.guidance_embeds) this.guidance = new TimeEmbedding(embedder.at('guidance_embedder'), waves);
    this.time = new TimeEmbedding(embedder.at('timestep_embedder'), waves);
    this.textIn = root.linear('context_embedder', config.joint_attention_dim, width, { role: 'first' });
    this.imageIn = root.linear('x_embedder', inputs, width, { role: 'first' });
    const stack = (name: string, length: number, build: typeof doubleStreamBlock): Block[] =>
      Array.from({ length }, (_, index) => build(root.at(name, index), style));
    this.blocks = [
      ...stack('transformer_blocks', config.num_layers, doubleStreamBlock),
      ...stack('single_transformer_blocks', config.num_single_layers, singleStreamBlock),
    ];
    this.branches = this.blocks.flatMap(({ branches }) => branches);
    this.head = jointHead(root, inputs, style);
  }

  forward({ sample, timesteps, reuse, conditioning: { context, pooled, guidance } = {} }: DenoiserInput): Tensor {
    if (!context || !pooled) throw new RangeError('this transformer needs a text context and its pooled vector');
    if (this.guidance && !guidance) throw new RangeError('this transformer needs a guidance scale');
    const settled = onceForBatch(this.pooledOut, () => {
      const summary = this.pooledOut.forward(this.pooledIn.forward(pooled, { after: { activation: 'silu' } }));
      return this.guidance?.forward(binary('mul', guidance, GUIDANCE_FACTOR), summary) ?? summary;
    });
    const condition = this.time.forward(timesteps, settled);
    const tokens = scope(() => {
      const text = onceForBatch(this.textIn, () => this.textIn.forward(context));
      return this.sequence.join(text, this.imageIn.forward(channelsLast(foldPatches(sample, PATCH))));
    });
    const x = throughBlocks(reuse, tokens, this.blocks, (earlier, block) => block.forward(earlier, condition));
    return unfoldPatches(this.head(x, condition), PATCH);
  }
}
