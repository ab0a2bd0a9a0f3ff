// The diffusion transformer of Peebles and Xie (2023), as diffusers' DiTTransformer2DModel, once Transformer2DModel.
import { z } from 'zod';
import { parseWith } from '../../formats/files.js';
import { lookup } from '../../tensor/embedding.js';
import { channelsLast } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import type { Norm } from '../../tensor/prologue.js';
import { squareWindow } from '../../tensor/spatial/window.js';
import { sameShape, type Tensor } from '../../tensor/tensor.js';
import { geluFeedForward } from '../blocks/feed-forward.js';
import { PatchPositions, unpatchify } from '../blocks/patches.js';
import { SelfAttention } from '../blocks/self-attention.js';
import { SkippableModule } from '../blocks/skippable.js';
import { TimeEmbedding } from '../blocks/time-embedding.js';
import { CLASS_INPUTS } from '../conditioning.js';
import { activationOption, blockCount, flag, only, parseConfig, width } from '../config.js';
import type { Layer } from '../layer.js';
import type { DenoiserInput, ImageShape, Network } from '../network.js';
import type { Checkpoint, Parameters } from '../parameters.js';
import { throughBlocks } from '../step-reuse.js';

const TIME_FEATURES = 256;
const ADAPTIVE_NORM: Norm = { epsilon: 1e-6 };
const SILU = { before: { activation: 'silu' } } as const;

const configSchema = z
  .object({
    num_attention_heads: width.default(16),
    attention_head_dim: width.default(72),
    in_channels: width.default(4),
    out_channels: width.nullish(),
    num_layers: blockCount.default(28),
    attention_bias: flag(true),
    sample_size: width.max(4096).default(32),
    patch_size: width.default(2),
    activation_fn: activationOption(['gelu-approximate', 'gelu'], 'gelu-approximate'),
    num_embeds_ada_norm: width.default(1000),
    norm_type: only('ada_norm_zero'),
    norm_elementwise_affine: flag(false),
    norm_eps: z.number().positive().default(1e-5),
  })
  .refine((config) => config.sample_size % config.patch_size === 0, 'patch_size must divide sample_size')
  .refine(
    (config) => (config.num_attention_heads * config.attention_head_dim) % 4 === 0,
    'num_attention_heads times attention_head_dim must be a multiple of 4',
  );

type Config = z.output<typeof configSchema>;

/** What diffusers has no key for. It skips keys that start with an underscore. */
const conventionSchema = z.object({
  _diffquant: z
    .strictObject({ frequency_shift: z.literal([0, 1]).default(1), guided_channels: width.optional() })
    .prefault({}),
});

/** Where the authors' code, which the published weights were trained and scored with, differs from diffusers'. */
export const ORIGINAL_CONVENTION = { norm_eps: 1e-6, _diffquant: { frequency_shift: 0, guided_channels: 3 } };

class ConditionEmbedding {
  private readonly time: TimeEmbedding;
  private readonly table: Tensor;

  constructor(parameters: Parameters, classes: number, width: number, frequencyShift: number) {
    const shape = { features: TIME_FEATURES, width, cosineFirst: true, frequencyShift };
    this.time = new TimeEmbedding(parameters.at('timestep_embedder'), shape);
    this.table = parameters.tensor('class_embedder.embedding_table.weight', [classes + 1, width]);
  }

  forward(timesteps: Tensor, labels: Tensor): Tensor {
    return this.time.forward(timesteps, lookup(this.table, labels));
  }
}

/**
 * DiT has one embedder, which diffusers stores again in every block. True if this block's is such a copy, or has
 * been left out as one; the condition is then computed once a step.
 */
function dropIfCopy({ checkpoint, prefix }: Parameters, first: Parameters): boolean {
  const keys = [...checkpoint.stored.keys()].filter((key) => key.startsWith(prefix));
  const isCopy = (key: string): boolean => {
    const [own, original] = [
      checkpoint.stored.get(key),
      checkpoint.stored.get(first.prefix + key.slice(prefix.length)),
    ];
    return (
      !!own && !!original && sameShape(own.shape, original.shape) && !Buffer.compare(own.bytes(), original.bytes())
    );
  };
  if ([...checkpoint.replaced].some((name) => name.startsWith(prefix)) || !keys.every(isCopy)) return false;
  for (const key of keys) checkpoint.ignore(key);
  return true;
}

class Block {
  private readonly modulation: Layer;
  readonly attention: SkippableModule;
  private readonly norm3: Norm;
  readonly feedForward: SkippableModule;

  constructor(
    parameters: Parameters,
    config: Config,
    readonly ownEmbedding?: ConditionEmbedding,
  ) {
    const width = config.num_attention_heads * config.attention_head_dim;
    this.modulation = parameters.linear('norm1.linear', width, 6 * width, { role: 'modulation' });
    const attention = new SelfAttention(parameters.at('attn1'), width, config.num_attention_heads, {
      bias: config.attention_bias,
    });
    this.attention = new SkippableModule(`${parameters.prefix}attn1`, width, (x, fusion) =>
      attention.forward(x, fusion),
    );
    this.norm3 = config.norm_elementwise_affine
      ? parameters.norm('norm3', width, config.norm_eps)
      : { epsilon: config.norm_eps };
    this.feedForward = new SkippableModule(
      `${parameters.prefix}ff`,
      width,
      geluFeedForward(parameters.at('ff'), width, config.activation_fn),
    );
  }

  forward(x: Tensor, condition: Tensor): Tensor {
    const [shift1, scale1, gate1, shift2, scale2, gate2] = this.modulation.forward(condition, SILU).chunk(6);
    const attended = scope(() =>
      this.attention.forward(x, {
        before: { norm: ADAPTIVE_NORM, scale: scale1, shift: shift1 },
        after: { gate: gate1, residual: x },
      }),
    );
    return this.feedForward.forward(attended, {
      before: { norm: this.norm3, scale: scale2, shift: shift2 },
      after: { gate: gate2, residual: attended },
    });
  }
}

export class DiT implements Network {
  readonly className = 'DiTTransformer2DModel';
  readonly layers: readonly Layer[];
  readonly branches: readonly SkippableModule[];
  readonly input: ImageShape;
  readonly classes: number;
  readonly nullClass: number;
  readonly conditioning = CLASS_INPUTS;
  readonly guidedChannels?: number;
  private readonly patch: number;
  private readonly embedding: ConditionEmbedding;
  private readonly patchify: Layer;
  private readonly positions: PatchPositions;
  private readonly blocks: Block[];
  private readonly finalModulation: Layer;
  private readonly finalProjection: Layer;

  constructor(json: object, checkpoint: Checkpoint) {
    const config = parseConfig(configSchema, json, `${checkpoint.origin}/config.json`);
    const { root } = checkpoint;
    const { in_channels: channels, sample_size: side, patch_size: patch } = config;
    const width = config.num_attention_heads * config.attention_head_dim;
    this.layers = checkpoint.layers;
    this.input = { channels, height: side, width: side };
    this.classes = config.num_embeds_ada_norm;
    this.nullClass = this.classes;
    this.patch = patch;
    this.positions = new PatchPositions(side / patch);
    const { _diffquant: own } = parseWith(conventionSchema, json, `${checkpoint.origin}/config.json`);
    const frequencyShift = own.frequency_shift;
    this.guidedChannels = own.guided_channels;

    const embedder = (block: number): Parameters => root.at('transformer_blocks', block, 'norm1.emb');
    this.embedding = new ConditionEmbedding(embedder(0), this.classes, width, frequencyShift);
    this.patchify = root.conv('pos_embed.proj', channels, width, squareWindow(patch, patch), { role: 'first' });
    this.blocks = Array.from({ length: config.num_layers }, (_, index) => {
      const shares = index === 0 || dropIfCopy(embedder(index), embedder(0));
      const own = shares ? undefined : new ConditionEmbedding(embedder(index), this.classes, width, frequencyShift);
      return new Block(root.at('transformer_blocks', index), config, own);
    });
    this.branches = this.blocks.flatMap(({ attention, feedForward }) => [attention, feedForward]);
    this.finalModulation = root.linear('proj_out_1', width, 2 * width, { role: 'modulation' });
    const patchValues = patch * patch * (config.out_channels ?? channels);
    this.finalProjection = root.linear('proj_out_2', width, patchValues, { role: 'last' });
  }

  forward({ sample, timesteps, reuse, conditioning: { labels } = {} }: DenoiserInput): Tensor {
    if (!labels) throw new RangeError('a DiT needs class labels');
    const condition = this.embedding.forward(timesteps, labels); // [batch, width]
    const patches = this.patchify.forward(channelsLast(sample)); // [batch, side, side, width]
    const x = throughBlocks(reuse, this.positions.addTo(patches), this.blocks, (tokens, block) =>
      block.forward(tokens, block.ownEmbedding?.forward(timesteps, labels) ?? condition),
    );
    const [shift, scale] = this.finalModulation.forward(condition, SILU).chunk(2);
    const out = this.finalProjection.forward(x, { before: { norm: ADAPTIVE_NORM, scale, shift } });
    return unpatchify(out, this.patch);
  }
}
