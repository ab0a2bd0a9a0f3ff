// The tiny autoencoder TAESD (Boer Bohan, 2023), as diffusers' AutoencoderTiny, with the `pool` branch of its later models.

import { z } from 'zod';
import { configName } from '../../formats/weights/source.js';
import { type Activation, activate, binary, unary } from '../../tensor/elementwise.js';
import { chain } from '../../tensor/memory.js';
import { squareWindow } from '../../tensor/spatial/window.js';
import type { Tensor } from '../../tensor/tensor.js';
import { activationOption, blockCount, only, parseConfig, width } from '../config.js';
import type { Fusion, Layer } from '../layer.js';
import type { Checkpoint, Parameters } from '../parameters.js';
import { type ImageBlock, runBlocks, SAME_3X3 } from '../unet/blocks.js';
import { mapInBands } from './bands.js';
import { checkEncodable, holdsEncoder, refuseEncoding, runEach, type Vae, type VaeOptions } from './vae.js';

/** The decoder squashes latents softly into this distance from zero. */
const LATENT_REACH = 3;
const CONVOLUTIONS_IN_BLOCK = 3;
const POOL = { widening: 4, groups: 4, epsilon: 1e-5 };
/** A band holds as many pixels as a square of this side. */
const BAND_SIDE = 512;
const MOST_LEVELS = 8;

const byLevel = (value: z.ZodType<number>, fallback: number[]): z.ZodType<number[]> =>
  z.array(value).min(1).max(MOST_LEVELS).default(fallback);

// `latent_magnitude` and `latent_shift` only serve to store latents as pictures.
const configSchema = z
  .object({
    in_channels: width.default(3),
    out_channels: width.default(3),
    encoder_block_out_channels: byLevel(width, [64, 64, 64, 64]),
    decoder_block_out_channels: byLevel(width, [64, 64, 64, 64]),
    num_encoder_blocks: byLevel(blockCount, [1, 3, 3, 3]),
    num_decoder_blocks: byLevel(blockCount, [3, 3, 3, 1]),
    act_fn: activationOption(['relu', 'silu', 'swish', 'gelu'], 'relu'),
    upsample_fn: only('nearest', 'nearest-exact'),
    upsampling_scaling_factor: only(2),
    latent_channels: width.default(4),
    scaling_factor: z.number().positive().default(1),
    shift_factor: z.number().nullish(),
  })
  .superRefine((config, context) => {
    for (const half of ['encoder', 'decoder'] as const) {
      const levels = config[`${half}_block_out_channels`].length;
      if (config[`num_${half}_blocks`].length === levels) continue;
      const message = `it needs ${levels} entries, as ${half}_block_out_channels has`;
      context.addIssue({ code: 'custom', path: [`num_${half}_blocks`], message });
    }
  });

type Config = z.output<typeof configSchema>;

function convolution(layer: Layer, fusion?: Fusion): ImageBlock {
  return { forward: (x) => layer.forward(x, fusion) };
}

/** No config mentions this branch, so a block has it if the weights do. */
function hasPool({ checkpoint, prefix }: Parameters): boolean {
  return checkpoint.stored.has(`${prefix}pool.1.weight`);
}

function poolBranch(own: Parameters, channels: number): ImageBlock {
  const wide = POOL.widening * channels;
  const expand = own.linear('0', channels, wide, { bias: false });
  const norm = own.norm('1', wide, POOL.epsilon, POOL.groups);
  const contract = own.linear('3', wide, channels, { bias: false });
  return {
    forward: (x) =>
      contract.forward(expand.forward(x), { before: { norm, activation: 'relu' }, after: { residual: x } }),
  };
}

/** Without its closing ReLU, which follows the residual and so cannot be part of an epilogue. */
function residualBlock(own: Parameters, channels: number, activation: Activation): ImageBlock {
  const layers = [0, 2, 4].map((index) => own.conv(`conv.${index}`, channels, channels, SAME_3X3));
  return {
    forward: (x) =>
      chain(x, layers, (y, layer) =>
        layer.forward(y, { after: layer === layers.at(-1) ? { residual: x } : { activation } }),
      ),
  };
}

/** The blocks at one resolution. The last one's ReLU is left to the prologue of the convolution that follows. */
function level(places: readonly Parameters[], channels: number, activation: Activation): ImageBlock[] {
  return places.flatMap((place, index) => [
    ...(index > 0 ? [{ forward: (x: Tensor) => activate('relu', x) }] : []),
    ...(hasPool(place) ? [poolBranch(place.at('pool'), channels)] : []),
    residualBlock(place, channels, activation),
  ]);
}

function placesFrom(own: Parameters, first: number, count: number): Parameters[] {
  return Array.from({ length: count }, (_, index) => own.at(first + index));
}

function buildEncoder(own: Parameters, config: Config): ImageBlock[] {
  const { encoder_block_out_channels: widths, num_encoder_blocks: counts } = config;
  const before = { activation: 'relu' } as const;
  const blocks = [convolution(own.conv('0', config.in_channels, widths[0], SAME_3X3, { role: 'first' }))];
  let at = 1;
  for (const [depth, channels] of widths.entries()) {
    blocks.push(...level(placesFrom(own, at, counts[depth]), channels, config.act_fn));
    at += counts[depth];
    const exit =
      depth < widths.length - 1
        ? own.conv(`${at++}`, channels, widths[depth + 1], squareWindow(3, 2, 1), { bias: false })
        : own.conv(`${at}`, channels, config.latent_channels, SAME_3X3, { role: 'last' });
    blocks.push(convolution(exit, { before }));
  }
  return blocks;
}

/** One block for each resolution. Activations and upsamplers have no weights, but take a number in the names. */
function buildDecoder(own: Parameters, config: Config, bandPixels: number): ImageBlock[] {
  const { decoder_block_out_channels: widths, num_decoder_blocks: counts, act_fn: activation } = config;
  let at = 0;
  return widths.map((channels, depth) => {
    const entry =
      depth === 0
        ? convolution(own.conv('0', config.latent_channels, channels, SAME_3X3, { role: 'first' }), {
            after: { activation },
          })
        : convolution(own.conv(`${at + 1}`, widths[depth - 1], channels, SAME_3X3, { bias: false, upsamples: true }), {
            before: { activation: 'relu', upsample: 2 },
          });
    const places = placesFrom(own, at + 2, counts[depth]);
    at += 2 + places.length;
    const blocks = [entry, ...level(places, channels, activation)];
    if (depth === widths.length - 1) {
      const exit = own.conv(`${at}`, channels, config.out_channels, SAME_3X3, { role: 'last' });
      blocks.push(convolution(exit, { before: { activation: 'relu' } }));
    }
    const run = (x: Tensor): Tensor => runBlocks(x, blocks);
    // A group norm sees the whole picture.
    if (places.some(hasPool)) return { forward: run };
    const bands = { pixels: bandPixels, scale: depth === 0 ? 1 : 2, reach: 2 + CONVOLUTIONS_IN_BLOCK * places.length };
    return { forward: (x) => mapInBands(x, bands, run) };
  });
}

/** The encoder's weights may be absent, since the authors publish the two halves apart. */
export function buildTinyVae(json: object, checkpoint: Checkpoint, { tileAbove = BAND_SIDE }: VaeOptions): Vae {
  const config = parseConfig(configSchema, json, configName(checkpoint));
  const encoder = holdsEncoder(checkpoint) ? buildEncoder(checkpoint.root.at('encoder.layers'), config) : undefined;
  const decoder = buildDecoder(checkpoint.root.at('decoder.layers'), config, tileAbove ** 2);
  checkpoint.finish();

  const [factor, shift] = [config.scaling_factor, config.shift_factor ?? 0];
  return {
    scale: 2 ** (decoder.length - 1),
    latentChannels: config.latent_channels,
    layers: checkpoint.layers,
    decode(latents) {
      const own = binary('add', binary('div', latents, factor), shift);
      const squashed = binary('mul', unary('tanh', binary('div', own, LATENT_REACH)), LATENT_REACH);
      return binary('sub', binary('mul', runEach(squashed, decoder), 2), 1);
    },
    encode(images) {
      if (!encoder) return refuseEncoding(checkpoint);
      checkEncodable(images.shape.slice(2), 2 ** (config.num_encoder_blocks.length - 1));
      const latents = runEach(binary('div', binary('add', images, 1), 2), encoder);
      return binary('mul', binary('sub', latents, shift), factor);
    },
  };
}
