// The single-stream transformer of Z-Image (Z-Image Team, 2025), as diffusers' ZImageTransformer2DModel.
import { z } from 'zod';
import { configName } from '../../formats/weights/source.js';
import { binary } from '../../tensor/elementwise.js';
import { type Sinusoids, sinusoids } from '../../tensor/embedding.js';
import { concat, reshape, toArray } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { roundUp } from '../../tensor/prologue.js';
import { rmsNorm } from '../../tensor/rms-norm.js';
import type { Shape, Tensor } from '../../tensor/tensor.js';
import { gridPlaces, Rotary, type RotaryAxes } from '../blocks/rotary.js';
import type { SkippableModule } from '../blocks/skippable.js';
import { timeWaves } from '../blocks/time-embedding.js';
import { onceForBatch } from '../call.js';
import { type ConditioningInputs, textInputs } from '../conditioning.js';
import { blockCount, flag, only, parseConfig, rotaryWidths, width } from '../config.js';
import type { Layer } from '../layer.js';
import type { DenoiserInput, ImageShape, Network } from '../network.js';
import type { Checkpoint } from '../parameters.js';
import { throughBlocks } from '../step-reuse.js';
import { Block, filledTo, type Sequence } from './block.js';

export const PATCH = 2;
/** The pipeline's 1024 pixels, in latents. */
const USUAL_SIDE = 128;
/** A learned token fills the image's tokens, and the prompt's, up to a multiple of this. */
const TOKEN_MULTIPLE = 32;
const TIME = { features: 256, hidden: 1024, widest: 256, pureNoise: 1000 };
/** The names of the first and last layers hold a patch's side and its frames. */
const PATCH_KEY = `${PATCH}-1`;

const configSchema = z
  .object({
    all_patch_size: z.tuple([z.literal(PATCH)]).optional(),
    all_f_patch_size: z.tuple([z.literal(1)]).optional(),
    in_channels: width.default(16),
    dim: width.default(3840),
    n_layers: blockCount.default(30),
    n_refiner_layers: blockCount.default(2),
    n_heads: width.default(30),
    norm_eps: z.number().positive().default(1e-5),
    qk_norm: flag(true),
    cap_feat_dim: width.default(2560),
    siglip_feat_dim: only(null),
    rope_theta: z.number().positive().default(256),
    t_scale: z.number().default(1000),
    axes_dims: rotaryWidths([32, 48, 48]),
  })
  .refine(
    (config) => config.axes_dims.reduce((a, b) => a + b) * config.n_heads === config.dim,
    'axes_dims must add up to dim / n_heads',
  );

function withFiller(tokens: Tensor, filler: Tensor): Tensor {
  const [batch, count, width] = tokens.shape;
  const missing = roundUp(count, TOKEN_MULTIPLE) - count;
  return missing === 0 ? tokens : concat([tokens, filler.expand([batch, missing, width])], 1);
}

/** The image's tokens, then the prompt's. Along the first axis the prompt counts from 1, and the image comes after it. */
function placesOf(words: number, rows: number, columns: number): Shape[] {
  const image = gridPlaces([rows, columns]).map((place) => [words + 1, ...place]);
  const filler = Array<Shape>(roundUp(image.length, TOKEN_MULTIPLE) - image.length).fill([]);
  return [...image, ...filler, ...Array.from({ length: words }, (_, index) => [index + 1])];
}

export class ZImageTransformer implements Network {
  readonly className = 'ZImageTransformer2DModel';
  readonly layers: readonly Layer[];
  readonly branches: readonly SkippableModule[];
  readonly input: ImageShape;
  readonly classes = 0;
  readonly conditioning: ConditioningInputs;
  private readonly config: z.output<typeof configSchema>;
  private readonly axes: RotaryAxes;
  private readonly waves: Sinusoids;
  private readonly timeIn: Layer;
  private readonly timeOut: Layer;
  private readonly textGain: Tensor;
  private readonly textIn: Layer;
  private readonly textFiller: Tensor;
  private readonly textBlocks: Block[];
  private readonly imageIn: Layer;
  private readonly imageFiller: Tensor;
  private readonly imageBlocks: Block[];
  private readonly blocks: Block[];
  private readonly finalModulation: Layer;
  private readonly finalProjection: Layer;
  private positions?: { readonly sizes: string; readonly rotaries: readonly Rotary[] };

  constructor(json: object, checkpoint: Checkpoint) {
    const config = parseConfig(configSchema, json, configName(checkpoint));
    const [{ root }, { dim: width, in_channels: channels, cap_feat_dim: textWidth }] = [checkpoint, config];
    const [timeWidth, patchWidth] = [Math.min(width, TIME.widest), channels * PATCH ** 2];
    this.config = config;
    this.axes = { pairs: config.axes_dims.map((share) => share / 2), base: config.rope_theta };
    this.layers = checkpoint.layers;
    this.input = { channels, height: USUAL_SIDE, width: USUAL_SIDE };
    this.conditioning = { ...textInputs(textWidth), lengths: { argument: 'lengths', axes: [], isInteger: true } };

    const style = { width, heads: config.n_heads, epsilon: config.norm_eps, normsHeads: config.qk_norm };
    const stack = (name: string, length: number, conditionWidth?: number): Block[] =>
      Array.from({ length }, (_, index) => new Block(root.at(name, index), style, conditionWidth));
    this.waves = timeWaves({ features: TIME.features, cosineFirst: true, frequencyShift: 0 });
    this.timeIn = root.linear('t_embedder.mlp.0', TIME.features, TIME.hidden, { role: 'time-embedding' });
    this.timeOut = root.linear('t_embedder.mlp.2', TIME.hidden, timeWidth, { role: 'time-embedding' });
    this.textGain = root.tensor('cap_embedder.0.weight', [textWidth]);
    this.textIn = root.linear('cap_embedder.1', textWidth, width, { role: 'first' });
    this.textFiller = root.tensor('cap_pad_token', [1, width]);
    this.textBlocks = stack('context_refiner', config.n_refiner_layers);
    this.imageIn = root.linear(`all_x_embedder.${PATCH_KEY}`, patchWidth, width, { role: 'first' });
    this.imageFiller = root.tensor('x_pad_token', [1, width]);
    this.imageBlocks = stack('noise_refiner', config.n_refiner_layers, timeWidth);
    this.blocks = stack('layers', config.n_layers, timeWidth);
    this.branches = [...this.imageBlocks, ...this.blocks].map(({ feedForward }) => feedForward);
    const final = root.at('all_final_layer', PATCH_KEY);
    this.finalModulation = final.linear('adaLN_modulation.1', timeWidth, width, { role: 'modulation' });
    this.finalProjection = final.linear('linear', width, patchWidth, { role: 'last' });
  }

  forward({ sample, timesteps, reuse, conditioning: { context, lengths } = {} }: DenoiserInput): Tensor {
    if (!context || !lengths) throw new RangeError('this transformer needs a text context and its lengths');
    const [batch, channels, height, width] = sample.shape;
    const [rows, columns] = [height / PATCH, width / PATCH];
    const imageTokens = roundUp(rows * columns, TOKEN_MULTIPLE);
    const counts = Array.from(toArray(lengths), (count) => Math.max(count, 1));
    const words = counts.map((count) => roundUp(count, TOKEN_MULTIPLE));
    const rotaries = this.rotariesFor(words, rows, columns);
    const sequences = (first: number, count: (own: number) => number): Sequence[] =>
      words.map((own, at) => ({ tokens: count(own), rotary: rotaries[at].narrow(first, count(own)) }));
    const run = (x: Tensor, blocks: readonly Block[], own: readonly Sequence[], condition?: Tensor): Tensor =>
      throughBlocks(reuse, x, blocks, (tokens, block) => block.forward(tokens, own, condition));

    const condition = this.embedTime(timesteps);
    const both = scope(() => {
      const ofText = sequences(imageTokens, (own) => own);
      const text = onceForBatch(this.textIn, () => run(this.embedText(context, counts), this.textBlocks, ofText));
      const patches = reshape(sample, [batch, channels, rows, PATCH, columns, PATCH]).permute([0, 2, 4, 3, 5, 1]);
      const image = withFiller(this.imageIn.forward(reshape(patches, [batch, rows * columns, -1])), this.imageFiller);
      const ofImage = sequences(0, () => imageTokens);
      return concat([run(image, this.imageBlocks, ofImage, condition), text], 1);
    });
    const ofBoth = sequences(0, (own) => imageTokens + own);
    const x = run(both, this.blocks, ofBoth, condition).narrow(1, 0, rows * columns);
    const scale = this.finalModulation.forward(condition, { before: { activation: 'silu' } });
    const out = this.finalProjection.forward(x, { before: { norm: { epsilon: 1e-6 }, scale } });
    const pixels = reshape(out, [batch, rows, columns, PATCH, PATCH, channels]).permute([0, 5, 1, 3, 2, 4]);
    // Its time runs from the noise to the image, so its velocity is the opposite of the sampler's.
    return binary('mul', reshape(pixels, sample.shape), -1);
  }

  private embedTime(timesteps: Tensor): Tensor {
    const elapsed = binary('div', binary('sub', timesteps, TIME.pureNoise), -TIME.pureNoise);
    const waves = sinusoids(binary('mul', elapsed, this.config.t_scale), this.waves);
    return this.timeOut.forward(this.timeIn.forward(waves, { after: { activation: 'silu' } }));
  }

  private embedText(context: Tensor, counts: readonly number[]): Tensor {
    const longest = Math.max(...counts);
    const words = this.textIn.forward(rmsNorm(context.narrow(1, 0, longest), this.textGain, this.config.norm_eps));
    const texts = counts.map((count, at) => withFiller(words.narrow(0, at, 1).narrow(1, 0, count), this.textFiller));
    return filledTo(texts, roundUp(longest, TOKEN_MULTIPLE));
  }

  /** One for each sample, since an image's place depends on the length of its prompt. */
  private rotariesFor(words: readonly number[], rows: number, columns: number): readonly Rotary[] {
    const sizes = String([rows, columns, ...words]);
    if (this.positions?.sizes !== sizes) {
      const made = new Map([...new Set(words)].map((own) => [own, Rotary.at(placesOf(own, rows, columns), this.axes)]));
      this.positions = { sizes, rotaries: words.map((own) => made.get(own) as Rotary) };
    }
    return this.positions.rotaries;
  }
}
