// EDSR (Lim, Son, Kim, Nah and Lee, 2017), under the parameter names of the authors' PyTorch checkpoints.
import { z } from 'zod';
import { fileError } from '../../formats/file-errors.js';
import { parseWith } from '../../formats/files.js';
import { type StoredTensor, toFloat32 } from '../../formats/weights/stored-tensor.js';
import { binary } from '../../tensor/elementwise.js';
import { channelsFirst, channelsLast, dense } from '../../tensor/layout.js';
import { chain } from '../../tensor/memory.js';
import { convolve } from '../../tensor/spatial/convolve.js';
import { POINTWISE, squareWindow } from '../../tensor/spatial/window.js';
import { Tensor } from '../../tensor/tensor.js';
import type { Layer, LayerRole } from '../layer.js';
import type { DenoiserInput, ImageShape } from '../network.js';
import type { Checkpoint } from '../parameters.js';
import { CROP_SIDE, pixelShuffle, type SuperResolutionNetwork, type Survey, tileSide } from './super-resolution.js';

const COLOURS = 3;
const HEAD = 'head.0.weight';
/** A checkpoint does not record its residual scale. The authors use 0.1 from this width on, and 1 below it. */
const DAMPED_FEATURES = 256;

const configSchema = z.looseObject({
  n_resblocks: z.int().min(1).max(1024),
  n_feats: z.int().min(1).max(4096),
  scale: z.literal([2, 3, 4, 8]),
  res_scale: z.number(),
  rgb_range: z.number().positive(),
});

type MeanShift = (x: Tensor) => Tensor;

export class Edsr implements SuperResolutionNetwork {
  readonly className = 'EDSR';
  readonly classes = 0;
  readonly conditioning = {};
  readonly hasFixedSize = false;
  readonly input: ImageShape = { channels: COLOURS, height: CROP_SIDE, width: CROP_SIDE };
  readonly layers: readonly Layer[];
  readonly scale: number;
  readonly settings: object;
  readonly tile: readonly [number, number];
  private readonly white: number;
  private readonly residualScale?: Tensor;
  private readonly subtractMean: MeanShift;
  private readonly head: Layer;
  private readonly blocks: readonly Layer[][];
  private readonly bodyEnd: Layer;
  private readonly upsamplers: readonly { layer: Layer; factor: number }[];
  private readonly tail: Layer;
  private readonly addMean: MeanShift;

  constructor(json: object, checkpoint: Checkpoint) {
    const config = parseWith(configSchema, json, `the EDSR settings of ${checkpoint.origin}`);
    const [{ n_feats: width, n_resblocks: depth, scale }, { root }] = [config, checkpoint];
    const conv = (name: string, inputs: number, outputs: number, role?: LayerRole): Layer =>
      root.conv(name, inputs, outputs, squareWindow(3, 1, 1), { role });
    // Not layers: rounding them would only lose the picture's own bits.
    const meanShift = (name: string): MeanShift => {
      const [weight, bias] = [
        root.tensor(`${name}.weight`, [COLOURS, COLOURS]),
        root.tensor(`${name}.bias`, [COLOURS]),
      ];
      return (x) => convolve(x, weight, POINTWISE, { bias });
    };
    this.subtractMean = meanShift('sub_mean');
    this.head = conv('head.0', COLOURS, width, 'first');
    this.blocks = Array.from({ length: depth }, (_, block) =>
      [0, 2].map((index) => conv(`body.${block}.body.${index}`, width, width)),
    );
    this.bodyEnd = conv(`body.${depth}`, width, width);
    const factors: number[] = scale === 3 ? [3] : Array(Math.log2(scale)).fill(2);
    this.upsamplers = factors.map((factor, index) => ({
      layer: conv(`tail.0.${2 * index}`, width, width * factor ** 2, 'last'),
      factor,
    }));
    this.tail = conv('tail.1', width, COLOURS, 'last');
    this.addMean = meanShift('add_mean');

    const side = tileSide(width, scale);
    this.layers = checkpoint.layers;
    this.scale = scale;
    this.settings = config;
    this.tile = [side, side];
    this.white = config.rgb_range;
    if (config.res_scale !== 1) this.residualScale = Tensor.of(new Float32Array(width).fill(config.res_scale));
  }

  forward({ sample }: DenoiserInput): Tensor {
    const shallow = this.head.forward(this.subtractMean(binary('mul', dense(channelsLast(sample)), this.white)));
    const deep = chain(shallow, this.blocks, (x, [first, second]) =>
      second.forward(first.forward(x, { after: { activation: 'relu' } }), {
        after: { gate: this.residualScale, residual: x },
      }),
    );
    const features = this.bodyEnd.forward(deep, { after: { residual: shallow } });
    const large = chain(features, this.upsamplers, (x, { layer, factor }) => pixelShuffle(layer.forward(x), factor));
    return channelsFirst(binary('div', this.addMean(this.tail.forward(large)), this.white));
  }
}

/** The config that a bare checkpoint implies, and its tensors without a wrapper's prefix such as `module.`. */
export function surveyEdsr(path: string, tensors: ReadonlyMap<string, StoredTensor>): Survey {
  const prefix = [...tensors.keys()].find((key) => key.endsWith(HEAD))?.slice(0, -HEAD.length) ?? '';
  const own = [...tensors].filter(([key]) => key.startsWith(prefix));
  const stored = new Map(own.map(([key, tensor]) => [key.slice(prefix.length), tensor]));
  const [head, mean] = [stored.get(HEAD), stored.get('sub_mean.bias')];
  if (!head || !mean) {
    throw fileError(
      path,
      'its tensors are not those of Stable Diffusion, SDXL or FLUX, nor of a Real-ESRGAN or EDSR checkpoint; ' +
        'give a folder in the diffusers layout, or export its network to ONNX',
    );
  }
  const matching = (pattern: RegExp): StoredTensor[] =>
    [...stored].filter(([key]) => pattern.test(key)).map(([, tensor]) => tensor);
  const [width] = head.shape;
  const config = {
    _class_name: 'EDSR',
    n_resblocks: matching(/^body\.\d+\.body\.0\.weight$/).length,
    n_feats: width,
    scale: matching(/^tail\.0\.\d+\.weight$/).reduce((scale, { shape }) => scale * Math.sqrt(shape[0] / width), 1),
    res_scale: width >= DAMPED_FEATURES ? 0.1 : 1,
    // The mean colour is stored in the units of the pictures.
    rgb_range: toFloat32(mean).some((value) => Math.abs(value) > 1) ? 255 : 1,
  };
  return { config, stored };
}
