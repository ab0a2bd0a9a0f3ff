// The transformer of PixArt-α (Chen et al., 2023) and PixArt-Σ (2024), as diffusers' PixArtTransformer2DModel: a DiT whose
// blocks share one modulation, and attend to text.
import { z } from 'zod';
import { configName } from '../../formats/weights/source.js';
import { binary } from '../../tensor/elementwise.js';
import { channelsLast, concat, reshape, toArray } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import type { Norm } from '../../tensor/prologue.js';
import { squareWindow } from '../../tensor/spatial/window.js';
import type { Tensor } from '../../tensor/tensor.js';
import { geluFeedForward } from '../blocks/feed-forward.js';
import { PatchPositions, unpatchify } from '../blocks/patches.js';
import { SelfAttention } from '../blocks/self-attention.js';
import { SkippableModule } from '../blocks/skippable.js';
import { TimeEmbedding } from '../blocks/time-embedding.js';
import { onceForBatch } from '../call.js';
import { type Conditioning, type ConditioningInputs, textInputs } from '../conditioning.js';
import { activationOption, blockCount, flag, only, parseConfig, width } from '../config.js';
import type { Layer } from '../layer.js';
import type { DenoiserInput, ImageShape, Network } from '../network.js';
import type { Checkpoint, Parameters } from '../parameters.js';
import { throughBlocks } from '../step-reuse.js';

const WAVES = { features: 256, cosineFirst: true, frequencyShift: 0 };
const FINAL_NORM: Norm = { epsilon: 1e-6 };
/** The side at which α is told the picture's size, and the one at which positions are whole numbers. */
const [SIZED_SIDE, PLAIN_SIDE] = [128, 64];

const SIZE_INPUTS: ConditioningInputs = {
  resolution: { argument: 'resolution', axes: [2] },
  aspect: { argument: 'aspect_ratio', axes: [1] },
};

const configSchema = z
  .object({
    num_attention_heads: width.default(16),
    attention_head_dim: width.default(72),
    in_channels: width.default(4),
    out_channels: width.nullable().default(8),
    num_layers: blockCount.default(28),
    cross_attention_dim: width.default(1152),
    caption_channels: width.nullish(),
    attention_bias: flag(true),
    sample_size: width.max(4096).default(128),
    patch_size: width.default(2),
    activation_fn: activationOption(['gelu-approximate', 'gelu'], 'gelu-approximate'),
    norm_type: only('ada_norm_single'),
    norm_elementwise_affine: flag(false),
    norm_eps: z.number().positive().default(1e-6),
    interpolation_scale: z.number().positive().nullish(),
    use_additional_conditions: z.boolean().nullish(),
    attention_type: only('default', null),
  })
  .transform((config) => ({
    ...config,
    width: config.num_attention_heads * config.attention_head_dim,
    isSized: config.use_additional_conditions ?? config.sample_size === SIZED_SIDE,
  }))
  .refine((config) => config.sample_size % config.patch_size === 0, 'patch_size must divide sample_size')
  .refine(
    ({ width, isSized }) => width % (isSized ? 12 : 4) === 0,
    'num_attention_heads times attention_head_dim must be a multiple of 4, and with use_additional_conditions of 12',
  )
  .refine(
    (config) => !config.caption_channels || config.cross_attention_dim === config.width,
    'with caption_channels, cross_attention_dim must be num_attention_heads times attention_head_dim',
  );

type Config = z.output<typeof configSchema>;

interface Conditions {
  /** [batch, 6 * width] */
  readonly modulation: Tensor;
  /** [batch, tokens, width] */
  readonly text: Tensor;
  /** How many of each sample's tokens are its prompt's. */
  readonly lengths: readonly number[];
}

function crossAttention(parameters: Parameters, config: Config): (x: Tensor, conditions: Conditions) => Tensor {
  const { width, num_attention_heads: heads } = config;
  const input = { role: 'attention-input', bias: config.attention_bias } as const;
  const toQ = parameters.linear('to_q', width, width, { ...input, attention: { gives: 'q', heads } });
  const toKv = parameters.linear('to_kv', config.cross_attention_dim, 2 * width, {
    ...input,
    joins: ['to_k', 'to_v'],
    attention: { gives: 'kv', heads },
  });
  const toOut = parameters.linear('to_out.0', width, width, { role: 'attention-output' });
  return (x, { text, lengths }) => {
    const [q, kv] = [toQ.forward(x), onceForBatch(toKv, () => toKv.forward(text))];
    // Leaving the padding out is less work than masking it, and has a gradient.
    const mixed = lengths.map((length, sample) => {
      const [k, v] = kv.narrow(0, sample, 1).narrow(1, 0, length).chunk(2);
      return parameters.attend(q.narrow(0, sample, 1), k, v, { heads });
    });
    return toOut.forward(mixed.length === 1 ? mixed[0] : concat(mixed, 0), { after: { residual: x } });
  };
}

class Block {
  readonly attention: SkippableModule;
  readonly feedForward: SkippableModule;
  private readonly attendToText: ReturnType<typeof crossAttention>;
  private readonly table: Tensor;
  private readonly norms: Norm[];

  constructor(parameters: Parameters, config: Config) {
    const { width, num_attention_heads: heads, norm_eps: epsilon, attention_bias: bias } = config;
    this.table = reshape(parameters.tensor('scale_shift_table', [6, width]), [1, 6 * width]);
    this.norms = ['norm1', 'norm2'].map((name) =>
      config.norm_elementwise_affine ? parameters.norm(name, width, epsilon) : { epsilon },
    );
    const attention = new SelfAttention(parameters.at('attn1'), width, heads, { bias });
    this.attention = new SkippableModule(`${parameters.prefix}attn1`, width, (x, fusion) =>
      attention.forward(x, fusion),
    );
    this.attendToText = crossAttention(parameters.at('attn2'), config);
    this.feedForward = new SkippableModule(
      `${parameters.prefix}ff`,
      width,
      geluFeedForward(parameters.at('ff'), width, config.activation_fn),
    );
  }

  forward(x: Tensor, conditions: Conditions): Tensor {
    const [shift1, scale1, gate1, shift2, scale2, gate2] = binary('add', conditions.modulation, this.table).chunk(6);
    const attended = scope(() => {
      const before = { norm: this.norms[0], scale: scale1, shift: shift1 };
      const own = scope(() => this.attention.forward(x, { before, after: { gate: gate1, residual: x } }));
      return this.attendToText(own, conditions);
    });
    return this.feedForward.forward(attended, {
      before: { norm: this.norms[1], scale: scale2, shift: shift2 },
      after: { gate: gate2, residual: attended },
    });
  }
}

/** The height, the width and their ratio each take a third of the time embedding. */
function sizeEmbedding(parameters: Parameters, width: number): (conditioning: Conditioning) => Tensor {
  const embedders = ['resolution_embedder', 'aspect_ratio_embedder'].map(
    (name) => new TimeEmbedding(parameters.at(name), { ...WAVES, width: width / 3 }),
  );
  return ({ resolution, aspect }) => {
    if (!resolution || !aspect) throw new RangeError("this transformer needs the picture's size");
    const parts = [resolution, aspect].map((values, at) =>
      reshape(embedders[at].forward(reshape(values, [-1])), [values.length(0), -1]),
    );
    return concat(parts, -1);
  };
}

function textProjection(parameters: Parameters, inputs: number, width: number): (context: Tensor) => Tensor {
  // The first release stored the embedding that stood for no caption in training.
  parameters.checkpoint.ignore(`${parameters.prefix}y_embedding`);
  const [first, second] = [parameters.linear('linear_1', inputs, width), parameters.linear('linear_2', width, width)];
  return (context) =>
    onceForBatch(first, () => second.forward(first.forward(context), { before: { activation: 'geluTanh' } }));
}

export class PixArtTransformer implements Network {
  readonly className = 'PixArtTransformer2DModel';
  readonly layers: readonly Layer[];
  readonly branches: readonly SkippableModule[];
  readonly input: ImageShape;
  readonly classes = 0;
  readonly conditioning: ConditioningInputs;
  readonly patch: number;
  private readonly embedSize?: (conditioning: Conditioning) => Tensor;
  private readonly time: TimeEmbedding;
  private readonly modulation: Layer;
  private readonly projectText?: (context: Tensor) => Tensor;
  private readonly patchify: Layer;
  private readonly positions: PatchPositions;
  private readonly blocks: Block[];
  private readonly finalTable: Tensor;
  private readonly finalProjection: Layer;

  constructor(json: object, checkpoint: Checkpoint) {
    const config = parseConfig(configSchema, json, configName(checkpoint));
    const [{ root }, { width, in_channels: channels, sample_size: side, patch_size: patch }] = [checkpoint, config];
    this.layers = checkpoint.layers;
    this.input = { channels, height: side, width: side };
    this.patch = patch;
    this.conditioning = {
      ...textInputs(config.caption_channels ?? config.cross_attention_dim),
      mask: { argument: 'encoder_attention_mask', axes: ['tokens'] },
      ...(config.isSized && SIZE_INPUTS),
    };
    const embedders = root.at('adaln_single.emb');
    if (config.isSized) this.embedSize = sizeEmbedding(embedders, width);
    this.time = new TimeEmbedding(embedders.at('timestep_embedder'), { ...WAVES, width });
    this.modulation = root.linear('adaln_single.linear', width, 6 * width, { role: 'modulation' });
    if (config.caption_channels)
      this.projectText = textProjection(root.at('caption_projection'), config.caption_channels, width);
    this.patchify = root.conv('pos_embed.proj', channels, width, squareWindow(patch, patch), { role: 'first' });
    const stretch = config.interpolation_scale ?? Math.max(Math.floor(side / PLAIN_SIDE), 1);
    this.positions = new PatchPositions(side / patch / stretch);
    this.blocks = Array.from(
      { length: config.num_layers },
      (_, at) => new Block(root.at('transformer_blocks', at), config),
    );
    this.branches = this.blocks.flatMap(({ attention, feedForward }) => [attention, feedForward]);
    this.finalTable = root.tensor('scale_shift_table', [2, width]);
    const patchValues = patch * patch * (config.out_channels ?? channels);
    this.finalProjection = root.linear('proj_out', width, patchValues, { role: 'last' });
  }

  /** The `mask` is 1 for a prompt's tokens, which come first. */
  forward({ sample, timesteps, reuse, conditioning = {} }: DenoiserInput): Tensor {
    const { context, mask } = conditioning;
    if (!context || !mask) throw new RangeError('this transformer needs a text context and its mask');
    const time = this.time.forward(timesteps, this.embedSize?.(conditioning)); // [batch, width]
    const conditions = {
      modulation: this.modulation.forward(time, { before: { activation: 'silu' } }),
      text: this.projectText?.(context) ?? context,
      lengths: Array.from({ length: mask.length(0) }, (_, row) => toArray(mask.narrow(0, row, 1)).lastIndexOf(1) + 1),
    };
    const patches = this.positions.addTo(this.patchify.forward(channelsLast(sample)));
    const x = throughBlocks(reuse, patches, this.blocks, (tokens, block) => block.forward(tokens, conditions));
    const [shift, scale] = [0, 1].map((row) => binary('add', time, this.finalTable.narrow(0, row, 1)));
    return unpatchify(this.finalProjection.forward(x, { before: { norm: FINAL_NORM, scale, shift } }), this.patch);
  }
}
