// The two networks of Real-ESRGAN (Wang, Xie, Dong and Shan, 2021), under the parameter names of the authors' checkpoints.
import { z } from 'zod';
import { parseWith } from '../../formats/files.js';
import type { StoredTensor } from '../../formats/weights/stored-tensor.js';
import { binary } from '../../tensor/elementwise.js';
import { channelsFirst, channelsLast, concat, dense, reshape } from '../../tensor/layout.js';
import { chain, scope } from '../../tensor/memory.js';
import { applyPrologue, roundUp } from '../../tensor/prologue.js';
import { resample } from '../../tensor/spatial/resample.js';
import { squareWindow } from '../../tensor/spatial/window.js';
import { Tensor } from '../../tensor/tensor.js';
import type { Layer } from '../layer.js';
import type { DenoiserInput, ImageShape } from '../network.js';
import type { Checkpoint } from '../parameters.js';
import { CROP_SIDE, pixelShuffle, type SuperResolutionNetwork, type Survey, tileSide } from './super-resolution.js';

const WINDOW = squareWindow(3, 1, 1);
const SLOPE = 0.2;
const RESIDUAL_SCALE = 0.2;
/** What the dense network's two doublings give. It reaches a smaller scale by folding its input first. */
const FULL_SCALE = 4;

const count = z.int().min(1).max(1024);
const shared = { num_in_ch: z.literal([1, 3]), num_feat: count };
const denseSchema = z.looseObject({ ...shared, scale: z.literal([1, 2, 4]), num_block: count, num_grow_ch: count });
const compactSchema = z.looseObject({ ...shared, scale: z.int().min(1).max(8), num_conv: z.int().min(0).max(1024) });

/** What the first ESRGAN releases called the same layers. Most community upscalers still do. */
const OLDER_NAMES: readonly (readonly [RegExp, string])[] = [
  [/^(?:model\.1\.sub|RRDB_trunk)\.(\d+)\.RDB(\d)\.conv(\d)(?:\.0)?\./, 'body.$1.rdb$2.conv$3.'],
  [/^(model\.1\.sub\.\d+|trunk_conv)\.(?=weight|bias)/, 'conv_body.'],
  [/^model\.0\./, 'conv_first.'],
  [/^(model\.3|upconv1)\./, 'conv_up1.'],
  [/^(model\.6|upconv2)\./, 'conv_up2.'],
  [/^(model\.8|HRconv)\./, 'conv_hr.'],
  [/^model\.10\./, 'conv_last.'],
];

function leaky(x: Tensor): Tensor {
  return binary('max', x, binary('mul', x, SLOPE));
}

/** The inverse of `pixelShuffle`. Sides that it does not divide are first extended by reflection, as the authors do. */
function folded(image: Tensor, factor: number): Tensor {
  if (factor === 1) return image;
  const extend = (x: Tensor, axis: number): Tensor => {
    const length = x.length(axis);
    if (length % factor === 0) return x;
    const sources = Array.from({ length: roundUp(length, factor) }, (_, at) => Math.min(at, 2 * (length - 1) - at));
    return resample(
      x,
      axis,
      sources.map((source) => [[Math.max(0, source), 1]]),
    );
  };
  const whole = extend(extend(image, 1), 2);
  const [batch, height, width, channels] = whole.shape;
  const blocks = reshape(whole, [(batch * height) / factor, factor, width / factor, factor, channels]);
  return reshape(blocks.permute([0, 2, 4, 1, 3]), [batch, height / factor, width / factor, -1]);
}

abstract class Published implements SuperResolutionNetwork {
  abstract readonly className: string;
  readonly classes = 0;
  readonly conditioning = {};
  readonly hasFixedSize = false;
  readonly input: ImageShape;
  readonly layers: readonly Layer[];
  readonly scale: number;
  readonly tile: readonly [number, number];

  constructor(
    readonly settings: { scale: number; num_in_ch: number; num_feat: number },
    checkpoint: Checkpoint,
  ) {
    const side = tileSide(settings.num_feat, settings.scale);
    this.input = { channels: settings.num_in_ch, height: CROP_SIDE, width: CROP_SIDE };
    [this.layers, this.scale, this.tile] = [checkpoint.layers, settings.scale, [side, side]];
    // One pass does not magnify last bits, as sampling does.
    checkpoint.rearranges = true;
  }

  protected abstract enlarge(image: Tensor): Tensor;

  forward({ sample }: DenoiserInput): Tensor {
    return channelsFirst(this.enlarge(dense(channelsLast(sample))));
  }
}

/** Residual-in-residual dense blocks, from ESRGAN (Wang et al., 2018). */
export class RrdbNet extends Published {
  readonly className = 'RRDBNet';
  private readonly first: Layer;
  /** Each has three dense blocks of five layers. */
  private readonly blocks: readonly Layer[][][];
  private readonly bodyEnd: Layer;
  private readonly doublers: readonly Layer[];
  private readonly fine: Layer;
  private readonly last: Layer;
  private readonly gate: Tensor;

  constructor(json: object, checkpoint: Checkpoint) {
    const config = parseWith(denseSchema, json, `the RRDBNet settings of ${checkpoint.origin}`);
    super(config, checkpoint);
    const [{ num_in_ch: colours, num_feat: width, num_grow_ch: growth }, { root }] = [config, checkpoint];
    const denseBlock = (name: string): Layer[] =>
      [0, 1, 2, 3, 4].map((at) =>
        root.conv(`${name}.conv${at + 1}`, width + at * growth, at < 4 ? growth : width, WINDOW),
      );
    this.first = root.conv('conv_first', colours * (FULL_SCALE / config.scale) ** 2, width, WINDOW, { role: 'first' });
    this.blocks = Array.from({ length: config.num_block }, (_, at) =>
      [1, 2, 3].map((n) => denseBlock(`body.${at}.rdb${n}`)),
    );
    this.bodyEnd = root.conv('conv_body', width, width, WINDOW);
    this.doublers = [1, 2].map((n) => root.conv(`conv_up${n}`, width, width, WINDOW, { upsamples: true }));
    this.fine = root.conv('conv_hr', width, width, WINDOW);
    this.last = root.conv('conv_last', width, colours, WINDOW, { role: 'last' });
    this.gate = Tensor.of(new Float32Array(width).fill(RESIDUAL_SCALE));
  }

  private runDense(x: Tensor, layers: readonly Layer[]): Tensor {
    const grown = chain(x, layers.slice(0, -1), (all, layer) => concat([all, leaky(layer.forward(all))], 3));
    return layers[layers.length - 1].forward(grown, { after: { gate: this.gate, residual: x } });
  }

  protected enlarge(image: Tensor): Tensor {
    const features = scope(() => {
      const shallow = this.first.forward(folded(image, FULL_SCALE / this.scale));
      const deep = chain(shallow, this.blocks, (x, block) => {
        const inner = chain(x, block, (y, layers) => this.runDense(y, layers));
        return binary('add', binary('mul', inner, RESIDUAL_SCALE), x);
      });
      return this.bodyEnd.forward(deep, { after: { residual: shallow } });
    });
    const large = chain(features, [...this.doublers, this.fine], (x, layer) =>
      leaky(layer.forward(x, layer === this.fine ? {} : { before: { upsample: 2 } })),
    );
    const [, height, width] = image.shape.map((length) => length * this.scale);
    return this.last.forward(large).narrow(1, 0, height).narrow(2, 0, width);
  }
}

/** A plain stack of convolutions at the small size, which adds detail to the nearest-neighbour enlargement. */
export class CompactNet extends Published {
  readonly className = 'SRVGGNetCompact';
  private readonly body: readonly { layer: Layer; slopes: Tensor }[];
  private readonly last: Layer;

  constructor(json: object, checkpoint: Checkpoint) {
    const config = parseWith(compactSchema, json, `the SRVGGNetCompact settings of ${checkpoint.origin}`);
    super(config, checkpoint);
    const [{ num_in_ch: colours, num_feat: width, scale }, { root }] = [config, checkpoint];
    this.body = Array.from({ length: config.num_conv + 1 }, (_, at) => ({
      layer: root.conv(`body.${2 * at}`, at ? width : colours, width, WINDOW, { role: at ? 'hidden' : 'first' }),
      slopes: root.tensor(`body.${2 * at + 1}.weight`, [width]),
    }));
    this.last = root.conv(`body.${2 * this.body.length}`, width, colours * scale ** 2, WINDOW, { role: 'last' });
  }

  protected enlarge(image: Tensor): Tensor {
    const features = chain(image, this.body, (x, { layer, slopes }) => {
      const y = layer.forward(x);
      return binary('add', binary('max', y, 0), binary('mul', binary('min', y, 0), slopes));
    });
    const detail = pixelShuffle(this.last.forward(features), this.scale);
    return binary('add', detail, applyPrologue(image, { upsample: this.scale }));
  }
}

/** Of the two sets that training saves, the authors run the moving average. */
function publishedTensors(tensors: ReadonlyMap<string, StoredTensor>): Map<string, StoredTensor> {
  const keys = [...tensors.keys()];
  const prefix = ['params_ema.', 'params.', 'state_dict.'].find((own) => keys.some((key) => key.startsWith(own))) ?? '';
  const rename = (key: string): string =>
    OLDER_NAMES.reduce((name, [old, now]) => name.replace(old, now), key.slice(prefix.length).replace(/^module\./, ''));
  return new Map([...tensors].flatMap(([key, tensor]) => (key.startsWith(prefix) ? [[rename(key), tensor]] : [])));
}

/** The config that a bare checkpoint of either network implies. Undefined for any other. */
export function surveyRealEsrgan(tensors: ReadonlyMap<string, StoredTensor>): Survey | undefined {
  const stored = publishedTensors(tensors);
  const shapeOf = (name: string): readonly number[] | undefined => stored.get(`${name}.weight`)?.shape;
  const countOf = (pattern: RegExp): number => [...stored.keys()].filter((key) => pattern.test(key)).length;
  const [first, growing, last] = ['conv_first', 'body.0.rdb1.conv1', 'conv_last'].map(shapeOf);
  if (first && growing && last) {
    const sizes = { num_in_ch: last[0], num_feat: first[0], num_grow_ch: growing[0] };
    const [scale, blocks] = [FULL_SCALE / Math.sqrt(first[1] / last[0]), countOf(/\.rdb1\.conv1\.weight$/)];
    return { config: { _class_name: 'RRDBNet', scale, ...sizes, num_block: blocks }, stored };
  }
  const convolutions = countOf(/^body\.\d+\.bias$/);
  const [head, slopes, tail] = [0, 1, 2 * convolutions - 2].map((at) => shapeOf(`body.${at}`));
  if (head?.length !== 4 || slopes?.length !== 1 || !tail) return undefined;
  const sizes = { num_in_ch: head[1], num_feat: head[0], num_conv: convolutions - 2 };
  return { config: { _class_name: 'SRVGGNetCompact', scale: Math.sqrt(tail[0] / head[1]), ...sizes }, stored };
}
