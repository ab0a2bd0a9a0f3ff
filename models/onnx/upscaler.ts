// An ONNX graph from one picture to a larger one. Its scale, the sizes it takes and its range are found by trying it.

import { z } from 'zod';
import { UserError } from '../../errors.js';
import { parseWith } from '../../formats/files.js';
import { binary } from '../../tensor/elementwise.js';
import { channelsFirst, channelsLast, concat, toArray } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { mirroredTo, resizeBicubic } from '../../tensor/spatial/image-resize.js';
import { type Shape, Tensor } from '../../tensor/tensor.js';
import { rootMeanSquare } from '../../tensor/values.js';
import { duringCall } from '../call.js';
import { CROP_SIDE, type SuperResolutionNetwork } from '../upscalers/super-resolution.js';
import { describeInput, type Graph } from './graph.js';
import { isInteger } from './node.js';

const TILE_SIDE = 256;
/** How far a side may be padded to reach one that the graph takes, such as a multiple of its window. */
const MOST_PADDING = 64;
/** A network that is off by less than this on a smooth picture is being fed in its own range. */
const FAITHFUL_ERROR = 0.02;

const configSchema = z.looseObject({
  /** The value of white. */
  rgb_range: z.number().positive().optional(),
  /** For a network that sharpens a picture which is already enlarged, as SRCNN and VDSR do. */
  scale: z.int().min(1).max(16).optional(),
});

type Sides = readonly [height: number, width: number];

export function takesOnePicture({ inputs }: Graph): boolean {
  return inputs.length === 1 && inputs[0].dims?.length === 4;
}

/** The graph as a function of one channels-last picture of any size. */
class PictureGraph {
  readonly channels: number;
  readonly fixed: readonly (number | undefined)[];
  readonly ratio: number;
  private readonly batch: number;
  private readonly isPlanar: boolean;
  private readonly usual: Sides;
  private readonly fitted = new Map<string, Sides>();

  constructor(
    private readonly graph: Graph,
    private readonly file: string,
  ) {
    const [{ dims = [], dtype }] = graph.inputs;
    const [batch, ...lengths] = dims.map((dim) => (typeof dim === 'number' && dim > 0 ? dim : undefined));
    const isColour = (length?: number): boolean => length === 1 || length === 3;
    this.batch = batch ?? 1;
    this.isPlanar = isColour(lengths[0]) || !isColour(lengths[2]);
    this.channels = lengths[this.isPlanar ? 0 : 2] ?? 3;
    this.fixed = this.isPlanar ? lengths.slice(1) : lengths.slice(0, 2);
    if (!isColour(this.channels) || isInteger(dtype)) this.refuse('its input is not a grey or RGB picture in floats');
    const found = this.search([CROP_SIDE, CROP_SIDE], (sides) => Number.isInteger(this.ratioAt(sides)));
    // Tracing it once more lets the graph say what is wrong with it.
    if (!found) graph.outputShapes([this.shapeOf(this.grown([CROP_SIDE, CROP_SIDE], 0, 0))]);
    this.usual = found ?? this.refuse('its output is not its picture enlarged by a whole factor');
    this.ratio = this.ratioAt(this.usual);
  }

  refuse(problem: string): never {
    const input = describeInput(this.graph.inputs[0]);
    throw new UserError(
      `${this.file} is not a denoiser: it has no timestep input. It takes ${input}, and is no upscaler either: ${problem}`,
    );
  }

  private shapeOf([height, width]: Sides): Shape {
    return this.isPlanar ? [this.batch, this.channels, height, width] : [this.batch, height, width, this.channels];
  }

  /** NaN where the graph does not take these sides, or gives no picture of their proportions. */
  private ratioAt(sides: Sides): number {
    try {
      const [shape] = this.graph.outputShapes([this.shapeOf(sides)]);
      const ratio = shape[this.isPlanar ? 2 : 1] / sides[0];
      return `${shape}` === `${this.shapeOf([ratio * sides[0], ratio * sides[1]])}` ? ratio : NaN;
    } catch (error) {
      if (error instanceof UserError) return NaN;
      throw error;
    }
  }

  private grown([height, width]: Sides, down: number, across: number): Sides {
    return [this.fixed[0] ?? height + down, this.fixed[1] ?? width + across];
  }

  private search(from: Sides, fits: (sides: Sides) => boolean, [down, across] = [1, 1]): Sides | undefined {
    for (let padding = 0; padding <= MOST_PADDING; padding++) {
      const sides = this.grown(from, down * padding, across * padding);
      if (fits(sides)) return sides;
    }
    return undefined;
  }

  /** The smallest sides, from these on, that the graph takes. */
  private fit(wanted: Sides): Sides {
    const fits = (sides: Sides): boolean => this.ratioAt(sides) === this.ratio;
    const height = this.search([wanted[0], this.usual[1]], fits, [1, 0])?.[0];
    const sides = height && this.search([height, wanted[1]], fits, [0, 1]);
    if (sides && sides[0] >= wanted[0] && sides[1] >= wanted[1]) return sides;
    throw new UserError(`${this.file} cannot take a picture of ${wanted[1]}×${wanted[0]} pixels`);
  }

  run(picture: Tensor): Tensor {
    const [, height, width] = picture.shape;
    const sides = this.fitted.get(`${height}x${width}`) ?? this.fit([height, width]);
    this.fitted.set(`${height}x${width}`, sides);
    const padded = mirroredTo(picture, ...sides).expand([this.batch, ...sides, this.channels]);
    const [[input], [output]] = [this.graph.inputs, this.graph.outputs];
    const result = this.graph.run({ [input.name]: this.isPlanar ? channelsFirst(padded) : padded })[output.name];
    return (this.isPlanar ? channelsLast(result) : result)
      .narrow(0, 0, 1)
      .narrow(1, 0, this.ratio * height)
      .narrow(2, 0, this.ratio * width);
  }
}

/** A file does not say whether white is 1 or 255, but only in its own range does a network keep a smooth picture. */
function findWhite(graph: PictureGraph): number {
  const [height, width] = graph.fixed.map((side) => Math.min(32, side ?? 32));
  const { channels, ratio } = graph;
  const waves = Float32Array.from({ length: height * width * channels }, (_, at) => {
    const pixel = Math.floor(at / channels);
    return 0.5 + 0.3 * Math.sin((pixel % width) / 4 + (at % channels)) * Math.cos(Math.floor(pixel / width) / 5);
  });
  const picture = Tensor.of(waves, [1, height, width, channels]);
  const errorAt = (white: number): number =>
    scope(() => {
      const large = binary('div', graph.run(binary('mul', picture, white)), white);
      const misses = toArray(binary('sub', large, resizeBicubic(picture, ratio * height, ratio * width)));
      return rootMeanSquare(misses);
    });
  const error = errorAt(1);
  return error > FAITHFUL_ERROR && errorAt(255) < error / 2 ? 255 : 1;
}

/** `stated` is the config.json beside the file. The network's `settings` hold all that was found out. */
export function onnxUpscaler(compiled: Graph, file: string, stated: unknown): SuperResolutionNetwork {
  const config = parseWith(configSchema, stated ?? {}, `the config.json beside ${file}`);
  const graph = new PictureGraph(compiled, file);
  if (graph.ratio === 1 && !config.scale) {
    graph.refuse('it keeps the size; if it sharpens an enlarged picture, put "scale" in a config.json beside it');
  }
  const ahead = graph.ratio === 1 ? (config.scale ?? 1) : 1;
  const [scale, white] = [graph.ratio * ahead, config.rgb_range ?? findWhite(graph)];
  const sidesOr = (side: number): Sides => {
    const [height, width] = graph.fixed.map((fixed) => (fixed ? Math.floor(fixed / ahead) : side));
    return [height, width];
  };
  const enlarge = (picture: Tensor): Tensor => {
    const [, height, width] = picture.shape;
    const x = ahead === 1 ? picture : resizeBicubic(picture, ahead * height, ahead * width);
    return white === 1 ? graph.run(x) : binary('div', graph.run(binary('mul', x, white)), white);
  };
  const [height, width] = sidesOr(CROP_SIDE);
  return {
    settings: { scale, rgb_range: white },
    className: 'onnx',
    conditioning: {},
    layers: compiled.layers,
    input: { channels: graph.channels, height, width },
    classes: 0,
    scale,
    tile: sidesOr(TILE_SIDE),
    hasFixedSize: graph.fixed.some(Boolean),
    forward({ sample }) {
      const pictures = Array.from({ length: sample.length(0) }, (_, index) =>
        duringCall({ timesteps: Tensor.of([0]) }, () => enlarge(channelsLast(sample.narrow(0, index, 1)))),
      );
      return channelsFirst(pictures.length === 1 ? pictures[0] : concat(pictures, 0));
    },
  };
}
