// The video transformer of Wan 2.1 (Wan Team, 2025), as diffusers' WanTransformer3DModel.
import { z } from 'zod';
import { UserError } from '../../errors.js';
import { binary } from '../../tensor/elementwise.js';
import { reshape } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import type { Norm } from '../../tensor/prologue.js';
import { rmsNorm } from '../../tensor/rms-norm.js';
import { type Shape, sameShape, sizeOf, type Tensor } from '../../tensor/tensor.js';
import { gridPlaces, Rotary, splitPairs } from '../blocks/rotary.js';
import { TimeEmbedding } from '../blocks/time-embedding.js';
import { CLASS_INPUTS, type ConditioningInputs, textInputs } from '../conditioning.js';
import { blockCount, flag, parseConfig, width } from '../config.js';
import type { Fusion, Layer } from '../layer.js';
import type { DenoiserInput, ImageShape, Network, VideoTraits } from '../network.js';
import type { Checkpoint, Parameters } from '../parameters.js';
import { throughBlocks } from '../step-reuse.js';
import { LearnedConditioning } from './learned-conditioning.js';

// The defaults of diffusers' WanPipeline, whose 81 frames of 832x480 pixels are given here in latents.
const USUAL_CLIP = { frames: 21, height: 60, width: 104 };

const even = width.multipleOf(2);

const configSchema = z.object({
  patch_size: z.tuple([width, width, width]).default([1, 2, 2]),
  num_attention_heads: width.default(40),
  attention_head_dim: even.default(128),
  in_channels: width.default(16),
  out_channels: width.nullable().default(16),
  text_dim: width.default(4096),
  freq_dim: even.default(256),
  ffn_dim: width.default(13824),
  num_layers: blockCount.default(40),
  cross_attn_norm: flag(true),
  eps: z.number().positive().default(1e-6),
  rope_max_seq_len: width.default(1024),
  image_dim: width.nullish(),
  added_kv_proj_dim: width.nullish(),
});

type Config = z.output<typeof configSchema>;

/** What every block of one call is given. */
interface Conditions {
  /** [batch, 6 * width] */
  readonly modulation: Tensor;
  /** [batch, tokens, width] */
  readonly text: Tensor;
  readonly rotary: Rotary;
}

type Attend = (x: Tensor, fusion: Fusion, conditions: Conditions) => Tensor;

function widthOf(config: Config): number {
  return config.num_attention_heads * config.attention_head_dim;
}

/** `grid` counts the tokens along time, height and width. */
function clipRotary(grid: Shape, headSize: number): Rotary {
  const spatial = Math.floor(headSize / 6);
  return Rotary.at(gridPlaces(grid), { pairs: [headSize / 2 - 2 * spatial, spatial, spatial], base: 10000 });
}

function selfAttention(parameters: Parameters, config: Config): Attend {
  const [width, { num_attention_heads: heads, attention_head_dim: headSize, eps }] = [widthOf(config), config];
  const joins = ['to_q', 'to_k', 'to_v'];
  const toQkv = parameters.linear('to_qkv', width, 3 * width, { role: 'attention-input', joins });
  const gains = ['norm_q', 'norm_k'].map((name) => parameters.tensor(`${name}.weight`, [width]));
  const toOut = parameters.linear('to_out.0', width, width, { role: 'attention-output' });
  return (x, { before, after }, { rotary }) => {
    const parts = toQkv.forward(x, { before }).chunk(3);
    const [q, k] = gains.map((gain, index) =>
      scope(() => rotary.turn(rmsNorm(splitPairs(parts[index], headSize), splitPairs(gain, headSize), eps))),
    );
    return toOut.forward(parameters.attend(q, k, parts[2], { heads }), { after });
  };
}

function crossAttention(parameters: Parameters, config: Config): Attend {
  const [width, { num_attention_heads: heads, eps }] = [widthOf(config), config];
  const toQ = parameters.linear('to_q', width, width, { role: 'attention-input' });
  const toKv = parameters.linear('to_kv', width, 2 * width, { role: 'attention-input', joins: ['to_k', 'to_v'] });
  const [queryGain, keyGain] = ['norm_q', 'norm_k'].map((name) => parameters.tensor(`${name}.weight`, [width]));
  const toOut = parameters.linear('to_out.0', width, width, { role: 'attention-output' });
  return (x, { before, after }, { text }) => {
    const q = scope(() => rmsNorm(toQ.forward(x, { before }), queryGain, eps));
    const [k, v] = toKv.forward(text).chunk(2);
    return toOut.forward(parameters.attend(q, rmsNorm(k, keyGain, eps), v, { heads }), { after });
  };
}

class Block {
  private readonly table: Tensor;
  private readonly norm: Norm;
  private readonly attendToClip: Attend;
  private readonly textNorm?: Norm;
  private readonly attendToText: Attend;
  private readonly expand: Layer;
  private readonly contract: Layer;

  constructor(parameters: Parameters, config: Config) {
    const width = widthOf(config);
    this.table = parameters.tensor('scale_shift_table', [1, 6, width]);
    this.norm = { epsilon: config.eps };
    this.attendToClip = selfAttention(parameters.at('attn1'), config);
    if (config.cross_attn_norm) this.textNorm = parameters.norm('norm2', width, config.eps);
    this.attendToText = crossAttention(parameters.at('attn2'), config);
    this.expand = parameters.linear('ffn.net.0.proj', width, config.ffn_dim, { role: 'feed-forward' });
    this.contract = parameters.linear('ffn.net.2', config.ffn_dim, width, { role: 'feed-forward' });
  }

  forward(x: Tensor, conditions: Conditions): Tensor {
    const { norm } = this;
    const modulation = binary('add', conditions.modulation, reshape(this.table, [-1]));
    const [shift1, scale1, gate1, shift2, scale2, gate2] = modulation.chunk(6);
    const first = { before: { norm, scale: scale1, shift: shift1 }, after: { gate: gate1, residual: x } };
    const attended = scope(() => this.attendToClip(x, first, conditions));
    const prompted = scope(() =>
      this.attendToText(attended, { before: { norm: this.textNorm }, after: { residual: attended } }, conditions),
    );
    const hidden = this.expand.forward(prompted, { before: { norm, scale: scale2, shift: shift2 } });
    return this.contract.forward(hidden, {
      before: { activation: 'geluTanh' },
      after: { gate: gate2, residual: prompted },
    });
  }
}

// Both go in two moves, since a copy takes at most six axes.

/** [batch, channels, frames, height, width] to [batch, tokens, channels * patch]. */
function toPatches(clip: Tensor, [frames, rows, columns]: Shape, patch: Shape): Tensor {
  const [batch, channels] = clip.shape;
  const byTime = reshape(clip, [batch, channels, frames, -1]).permute([0, 2, 1, 3]);
  const cut = reshape(byTime, [batch * frames, -1, rows, patch[1], columns, patch[2]]);
  return reshape(cut.permute([0, 2, 4, 1, 3, 5]), [batch, frames * rows * columns, -1]);
}

/** [batch, tokens, patch * channels] to [batch, channels, frames, height, width]. */
function fromPatches(tokens: Tensor, grid: Shape, patch: Shape): Tensor {
  const batch = tokens.length(0);
  const cut = reshape(tokens, [batch * grid[0], grid[1], grid[2], patch[0], patch[1], -1]);
  const sides = grid.map((count, axis) => count * patch[axis]);
  return reshape(cut.permute([0, 3, 1, 4, 2, 5]), [batch, ...sides, -1]).permute([0, 4, 1, 2, 3]);
}

export class WanTransformer implements Network {
  readonly className = 'WanTransformer3DModel';
  readonly layers: readonly Layer[];
  readonly input: ImageShape;
  readonly video: VideoTraits;
  readonly classes: number = 0;
  readonly nullClass?: number;
  readonly conditioning: ConditioningInputs;
  private readonly config: Config;
  private readonly learned?: LearnedConditioning;
  private readonly time: TimeEmbedding;
  private readonly modulation: Layer;
  private readonly textIn: Layer;
  private readonly textOut: Layer;
  private readonly patchify: Layer;
  private positions?: { readonly grid: Shape; readonly rotary: Rotary };
  private readonly blocks: Block[];
  private readonly finalTable: Tensor;
  private readonly finalProjection: Layer;

  constructor(json: object, checkpoint: Checkpoint) {
    const config = parseConfig(configSchema, json, `${checkpoint.origin}/config.json`);
    const { root } = checkpoint;
    const [width, { patch_size: patch, in_channels: inputs, text_dim: textWidth }] = [widthOf(config), config];
    const channels = config.out_channels ?? inputs;
    this.config = config;
    this.layers = checkpoint.layers;
    this.learned = LearnedConditioning.find(checkpoint, { textWidth, channels: inputs - channels, patch });
    if (config.image_dim || config.added_kv_proj_dim || (inputs !== channels && !this.learned)) {
      throw new UserError(`${checkpoint.origin}: image-to-video is not supported; use a text-to-video (T2V) model`);
    }
    if (this.learned) [this.classes, this.nullClass] = [this.learned.classes, this.learned.classes];
    this.conditioning = this.learned ? CLASS_INPUTS : textInputs(textWidth);
    this.input = { channels, ...(this.learned?.size ?? USUAL_CLIP) };
    const clipOf = ([frames, height, width]: Shape): VideoTraits['multiple'] => ({ frames, height, width });
    const largest = clipOf(patch.map((side) => side * config.rope_max_seq_len));
    this.video = { multiple: clipOf(patch), largest };

    const embedder = root.at('condition_embedder');
    const waves = { features: config.freq_dim, width, cosineFirst: true, frequencyShift: 0 };
    this.time = new TimeEmbedding(embedder.at('time_embedder'), waves);
    this.modulation = embedder.linear('time_proj', width, 6 * width, { role: 'modulation' });
    this.textIn = embedder.linear('text_embedder.linear_1', textWidth, width);
    this.textOut = embedder.linear('text_embedder.linear_2', width, width);
    const flattens = [inputs, ...patch];
    this.patchify = root.linear('patch_embedding', sizeOf(flattens), width, { role: 'first', flattens });
    this.blocks = Array.from({ length: config.num_layers }, (_, index) => new Block(root.at('blocks', index), config));
    this.finalTable = root.tensor('scale_shift_table', [1, 2, width]);
    this.finalProjection = root.linear('proj_out', width, channels * sizeOf(patch), { role: 'last' });
  }

  forward({ sample, timesteps, reuse, conditioning: { labels, context } = {} }: DenoiserInput): Tensor {
    const { patch_size: patch, attention_head_dim: headSize, eps: epsilon } = this.config;
    const words = this.learned ? labels && this.learned.contextOf(labels) : context;
    if (!words) throw new RangeError(`this transformer needs ${this.learned ? 'class labels' : 'a text context'}`);
    const grid = patch.map((side, axis) => sample.length(axis + 2) / side);
    if (!this.positions || !sameShape(this.positions.grid, grid))
      this.positions = { grid, rotary: clipRotary(grid, headSize) };

    const time = this.time.forward(timesteps); // [batch, width]
    const conditions = {
      modulation: this.modulation.forward(time, { before: { activation: 'silu' } }),
      text: scope(() => this.textOut.forward(this.textIn.forward(words), { before: { activation: 'geluTanh' } })),
      rotary: this.positions.rotary,
    };
    const patches = scope(() =>
      this.patchify.forward(toPatches(this.learned?.onCanvas(sample) ?? sample, grid, patch)),
    );
    const x = throughBlocks(reuse, patches, this.blocks, (tokens, block) => block.forward(tokens, conditions));
    const both = binary('add', reshape(time, [time.length(0), 1, -1]), this.finalTable);
    const [shift, scale] = reshape(both, [time.length(0), -1]).chunk(2);
    return fromPatches(this.finalProjection.forward(x, { before: { norm: { epsilon }, scale, shift } }), grid, patch);
  }
}
