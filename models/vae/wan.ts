// The decoder of Wan 2.1's causal video autoencoder (Wan Team, 2025), as diffusers' AutoencoderKLWan. Frames go through
// one at a time, and each convolution remembers its last two inputs, so memory does not grow with the clip.

import { z } from 'zod';
import { UserError } from '../../errors.js';
import { toFloat32 } from '../../formats/weights/stored-tensor.js';
import { activate, binary, copyInto } from '../../tensor/elementwise.js';
import { channelsFirst, channelsLast, concat, dense, lasting, toArray } from '../../tensor/layout.js';
import { chain, scope } from '../../tensor/memory.js';
import { rmsNorm } from '../../tensor/rms-norm.js';
import { POINTWISE, tapsOf, type Window } from '../../tensor/spatial/window.js';
import { Tensor } from '../../tensor/tensor.js';
import { blockCount, only, parseConfig, switchedOff, width } from '../config.js';
import { Layer, type LayerRole } from '../layer.js';
import type { Checkpoint, Parameters } from '../parameters.js';
import { SAME_3X3 } from '../unet/blocks.js';
import type { Vae } from './vae.js';
import { ENCODER_PARTS } from './vae.js';

const TIME_TAPS = 3;
/** It only keeps a pixel of zeros from becoming NaN. */
const EPSILON = 1e-24;

/** Those of Wan 2.1's latents, by channel. */
const LATENT_MEANS = [
  -0.7571, -0.7089, -0.9113, 0.1075, -0.1745, 0.9653, -0.1517, 1.5508, 0.4134, -0.0715, 0.5517, -0.3632, -0.1922,
  -0.9497, 0.2503, -0.2921,
];
const LATENT_DEVIATIONS = [
  2.8184, 1.4541, 2.3275, 2.6558, 1.2196, 1.7708, 2.6052, 2.0743, 3.2687, 2.1526, 2.8652, 1.5579, 1.6382, 1.1253,
  2.8251, 1.916,
];

function scalesOf(config: { dim_mult: number[]; temperal_downsample: boolean[] }): {
  scale: number;
  frameScale: number;
} {
  return {
    scale: 2 ** (config.dim_mult.length - 1),
    frameScale: 2 ** config.temperal_downsample.filter(Boolean).length,
  };
}

const configSchema = z
  .object({
    base_dim: width.multipleOf(2).default(96),
    decoder_base_dim: width.multipleOf(2).nullish(),
    z_dim: width.default(16),
    dim_mult: z.array(width).min(1).max(8).default([1, 2, 4, 4]),
    num_res_blocks: blockCount.default(2),
    // diffusers' spelling.
    temperal_downsample: z.array(z.boolean()).default([false, true, true]),
    latents_mean: z.array(z.number()).default(LATENT_MEANS),
    latents_std: z.array(z.number().positive()).default(LATENT_DEVIATIONS),
    out_channels: z.literal([3, 1]).default(3),
    is_residual: switchedOff,
    patch_size: only(null),
    scale_factor_temporal: width.nullish(),
    scale_factor_spatial: width.nullish(),
  })
  .refine(
    (config) => config.latents_mean.length === config.z_dim && config.latents_std.length === config.z_dim,
    'latents_mean and latents_std need z_dim entries each',
  )
  .refine(
    (config) => config.temperal_downsample.length === config.dim_mult.length - 1,
    'temperal_downsample needs one entry fewer than dim_mult',
  )
  .superRefine((config, context) => {
    // diffusers' pipeline sizes the latents by these two.
    const { scale, frameScale } = scalesOf(config);
    for (const [key, actual] of [
      ['scale_factor_spatial', scale],
      ['scale_factor_temporal', frameScale],
    ] as const) {
      if ((config[key] ?? actual) !== actual)
        context.addIssue({ code: 'custom', path: [key], message: `the decoder enlarges by ${actual}` });
    }
  });

/** The earlier inputs of each convolution in one clip, newest first. */
type Memory = Map<object, Tensor[]>;

/** Maps [frames, height, width, channels] to the next block's frames. It is given one frame at a time. */
type Block = (x: Tensor, memory: Memory) => Tensor;

/** A 3-D convolution over this frame and the two before it: the sum of a 2-D convolution of each. */
class CausalConvolution {
  /** For the newest frame first. */
  private readonly layers: Layer[];

  constructor(
    parameters: Parameters,
    inputs: number,
    outputs: number,
    window: Window = SAME_3X3,
    role: LayerRole = 'hidden',
  ) {
    const { checkpoint, prefix } = parameters;
    const isReplaced = [...Array(TIME_TAPS).keys()].every((age) => checkpoint.replaced.has(prefix + age));
    const weightKeys = isReplaced ? [] : [`${prefix}weight`];
    checkpoint.ignore(`${prefix}weight`);
    const [stored] = weightKeys.map((key) => checkpoint.take(key, [outputs, inputs, TIME_TAPS, ...window.kernel]));
    const bias = parameters.tensor('bias', [outputs]);
    const readWeight = (age: number): Float32Array => {
      if (!stored) throw new Error(`${prefix}weight is missing`);
      const all = Tensor.of(toFloat32(stored), [outputs, inputs, TIME_TAPS, tapsOf(window)]);
      return toArray(channelsLast(all.narrow(2, TIME_TAPS - 1 - age, 1)));
    };
    const shared = { role, inputs, outputs, window, weightKeys };
    this.layers = Array.from(
      { length: TIME_TAPS },
      (_, age) =>
        new Layer({ ...shared, name: prefix + age, bias: age ? undefined : bias, readWeight: () => readWeight(age) }),
    );
    checkpoint.layers.push(...this.layers);
  }

  /** Frames before the first are zeros, and so add nothing. */
  forward(x: Tensor, memory: Memory, residual?: Tensor): Tensor {
    const earlier = memory.get(this) ?? [];
    const y = chain(this.layers[0].forward(x, { after: { residual } }), earlier.entries(), (sum, [index, frame]) =>
      this.layers[index + 1].forward(frame, { after: { residual: sum } }),
    );
    const oldest = earlier.length === TIME_TAPS - 1 ? earlier.pop() : undefined;
    memory.set(this, [oldest ? copyInto(oldest, x) : lasting(x), ...earlier]);
    return y;
  }
}

function normAndSilu(parameters: Parameters, name: string, channels: number): (x: Tensor) => Tensor {
  const gain = parameters.tensor(`${name}.gamma`, [channels]);
  return (x) => scope(() => activate('silu', rmsNorm(x, gain, EPSILON)));
}

function residualBlock(parameters: Parameters, inputs: number, outputs: number): Block {
  const shortcut =
    inputs === outputs ? undefined : parameters.linear('conv_shortcut', inputs, outputs, { role: 'shortcut' });
  const [norm1, norm2] = [normAndSilu(parameters, 'norm1', inputs), normAndSilu(parameters, 'norm2', outputs)];
  const conv1 = new CausalConvolution(parameters.at('conv1'), inputs, outputs);
  const conv2 = new CausalConvolution(parameters.at('conv2'), outputs, outputs);
  return (x, memory) => {
    const hidden = scope(() => norm2(conv1.forward(norm1(x), memory)));
    return conv2.forward(hidden, memory, shortcut?.forward(x) ?? x);
  };
}

function attentionBlock(parameters: Parameters, channels: number): Block {
  const gain = parameters.tensor('norm.gamma', [channels]);
  const toQkv = parameters.linear('to_qkv', channels, 3 * channels, { role: 'attention-input' });
  const toOut = parameters.linear('proj', channels, channels, { role: 'attention-output' });
  return (x) => {
    const [q, k, v] = toQkv.forward(rmsNorm(x, gain, EPSILON)).chunk(3);
    return toOut.forward(parameters.attend(q, k, v, { heads: 1 }), { after: { residual: x } });
  };
}

/** Makes two frames of each but the first, which its convolution never sees. */
function frameDoubler(parameters: Parameters, channels: number): Block {
  const conv = new CausalConvolution(parameters.at('time_conv'), channels, 2 * channels, POINTWISE);
  return (x, memory) => {
    if (memory.has(conv)) return concat(conv.forward(x, memory).chunk(2), 0);
    memory.set(conv, []);
    return x;
  };
}

function buildDecoder(root: Parameters, config: z.output<typeof configSchema>): Block[] {
  const [own, latent] = [root.at('decoder'), config.z_dim];
  const widths = config.dim_mult.toReversed().map((times) => times * (config.decoder_base_dim ?? config.base_dim));
  const unquantize = root.linear('post_quant_conv', latent, latent, { role: 'first' });
  const convIn = new CausalConvolution(own.at('conv_in'), latent, widths[0], SAME_3X3, 'first');
  let current = widths[0];
  const blocks: Block[] = [
    (x, memory) => convIn.forward(unquantize.forward(x), memory),
    residualBlock(own.at('mid_block.resnets.0'), current, current),
    attentionBlock(own.at('mid_block.attentions.0'), current),
    residualBlock(own.at('mid_block.resnets.1'), current, current),
  ];
  for (const [level, width] of widths.entries()) {
    const block = own.at('up_blocks', level);
    for (let index = 0; index <= config.num_res_blocks; index++) {
      blocks.push(residualBlock(block.at('resnets', index), index ? width : current, width));
    }
    if (level === widths.length - 1) break;
    const upsampler = block.at('upsamplers.0');
    if (config.temperal_downsample.at(-1 - level)) blocks.push(frameDoubler(upsampler, width));
    current = width / 2;
    const conv = upsampler.conv('resample.1', width, current, SAME_3X3);
    blocks.push((x) => conv.forward(x, { before: { upsample: 2 } }));
  }
  const finest = widths[widths.length - 1];
  const norm = normAndSilu(own, 'norm_out', finest);
  const convOut = new CausalConvolution(own.at('conv_out'), finest, config.out_channels, SAME_3X3, 'last');
  return [...blocks, (x, memory) => convOut.forward(norm(x), memory)];
}

function frameByFrame(frames: Tensor, map: (frame: Tensor) => Tensor): Tensor {
  const results = Array.from({ length: frames.length(0) }, (_, at) => scope(() => map(frames.narrow(0, at, 1))));
  return results.length === 1 ? results[0] : concat(results, 0);
}

export function buildWanVae(json: object, checkpoint: Checkpoint): Vae {
  const config = parseConfig(configSchema, json, `${checkpoint.origin}/config.json`);
  const blocks = buildDecoder(checkpoint.root, config);
  for (const key of checkpoint.stored.keys()) if (ENCODER_PARTS.test(key)) checkpoint.ignore(key);
  checkpoint.finish();

  const [mean, deviation] = [config.latents_mean, config.latents_std].map((values) => Tensor.of(values));
  const beginClip = (): ((latent: Tensor) => Tensor) => {
    const memory: Memory = new Map();
    return (latent) => {
      const start = binary('add', binary('mul', dense(channelsLast(latent)), deviation), mean);
      return channelsFirst(chain(start, blocks, (frames, block) => frameByFrame(frames, (x) => block(x, memory))));
    };
  };
  return {
    ...scalesOf(config),
    latentChannels: config.z_dim,
    layers: checkpoint.layers,
    beginClip,
    decode: (latents) => frameByFrame(latents, (latent) => beginClip()(latent)),
    encode() {
      throw new UserError(`${checkpoint.origin}: a video autoencoder only decodes here`);
    },
  };
}
