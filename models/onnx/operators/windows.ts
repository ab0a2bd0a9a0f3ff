// Pooling, and the convolutions that are not layers: grouped, transposed, or with computed weights.

import { concat } from '../../../tensor/layout.js';
import { convolve } from '../../../tensor/spatial/convolve.js';
import { padded, pool } from '../../../tensor/spatial/sliding.js';
import { NO_PADDING, outputShape, type Padding, type Pair, type Window } from '../../../tensor/spatial/window.js';
import { type Shape, Tensor } from '../../../tensor/tensor.js';
import { along, combine, picked, range } from '../arithmetic.js';
import type { NodeReader, Operator } from '../node.js';
import { compute, type Value } from '../value.js';
import { padConstant } from './layout.js';

export interface Sliding {
  readonly stride: Pair;
  readonly dilation: Pair;
  /** Whether the padding varies with the size of the image. */
  readonly adapts: boolean;
  padding(kernel: Pair, image: Pair): Padding;
}

function pair(item: (side: number) => number): Pair {
  return [item(0), item(1)];
}

function readPair(node: NodeReader, name: string, fallback: number): Pair {
  const values = node.list(name) ?? [fallback, fallback];
  if (values.length !== 2) node.refuse(`only two spatial axes are supported, and ${name} has ${values.length}`);
  if (values.some((value) => value < fallback)) node.refuse(`${name} [${values}] must be at least ${fallback}`);
  return [values[0], values[1]];
}

export function readSliding(node: NodeReader): Sliding {
  readPair(node, 'kernel_shape', 1);
  const [stride, dilation] = [readPair(node, 'strides', 1), readPair(node, 'dilations', 1)];
  const mode = node.choice('auto_pad', ['NOTSET', 'VALID', 'SAME_UPPER', 'SAME_LOWER']);
  const pads = node.list('pads') ?? NO_PADDING;
  if (pads.length !== 4 || pads.some((count) => count < 0)) node.refuse(`pads [${pads}] must be four counts`);
  const same = mode.startsWith('SAME');
  return {
    stride,
    dilation,
    adapts: same && stride[0] * stride[1] > 1,
    padding(kernel, image) {
      if (!same) return [pads[0], pads[1], pads[2], pads[3]];
      const reach = (side: number): number => (kernel[side] - 1) * dilation[side] + 1;
      const total = pair((side) => Math.max(0, reach(side) - (image[side] % stride[side] || stride[side])));
      const front = pair((side) => (mode === 'SAME_UPPER' ? Math.floor : Math.ceil)(total[side] / 2));
      return [...front, total[0] - front[0], total[1] - front[1]];
    },
  };
}

export function sidesOf({ shape }: Value): Pair {
  if (shape.length !== 4) throw new RangeError(`expected two spatial axes, got [${shape}]`);
  return [shape[2], shape[3]];
}

export function padImage(x: Value, padding: Padding): Value {
  const [top, left, bottom, right] = padding;
  return padding.some(Boolean) ? padConstant(x, [0, 0, top, left], [0, 0, bottom, right]) : x;
}

/** For a channels-last image that does not have its padding yet. */
export function slidShape([batch, height, width, channels]: Shape, window: Window, columns = channels): Shape {
  const [top, left, bottom, right] = window.padding;
  return outputShape([batch, top + height + bottom, left + width + right, channels], window, columns);
}

function convolveGroups(x: Value, weight: Value, bias: Value | undefined, groups: number, window: Window): Value {
  const [pixels, [outputs, inputs]] = [x.moveAxis(1, -1), weight.shape];
  if (inputs * groups !== x.shape[1]) throw new RangeError(`expected ${inputs * groups} channels, got [${x.shape}]`);
  const matrix = weight.moveAxis(1, -1).reshape([outputs, weight.size / outputs]);
  const columns = outputs / groups;
  const out = compute(slidShape(pixels.shape, window, outputs), [pixels, matrix], ([image, weights]) => {
    const part = (group: number): Tensor =>
      convolve(image.narrow(3, group * inputs, inputs), weights.narrow(0, group * columns, columns), window);
    return concat(range(groups).map(part), -1);
  }).moveAxis(-1, 1);
  return bias ? combine('add', out, along(bias, out, 1)) : out;
}

function pooling(node: NodeReader, op: 'add' | 'max'): (x: Value) => Value {
  const { stride, dilation, padding } = readSliding(node);
  if (!node.list('kernel_shape')) node.refuse('kernel_shape is missing');
  const [kernel, roundsUp] = [readPair(node, 'kernel_shape', 1), node.number('ceil_mode', 0)];
  const countsPadding = op === 'add' && node.number('count_include_pad', 0);
  node.ignore('storage_order');
  return (x) => {
    const image = sidesOf(x);
    const pads = padding(kernel, image);
    // Rounding up adds a window that hangs over the edge, unless it would start in the padding.
    const overhang = pair((side) => {
      const room = pads[side] + image[side] + pads[side + 2] - (kernel[side] - 1) * dilation[side] - 1;
      const start = Math.ceil(room / stride[side]) * stride[side];
      return roundsUp && start < pads[side] + image[side] ? start - room : 0;
    });
    const slide = (pixels: Value, [top, left, bottom, right]: Padding): Value => {
      const window: Window = {
        kernel,
        stride,
        dilation,
        padding: [top, left, bottom + overhang[0], right + overhang[1]],
      };
      return compute(slidShape(pixels.shape, window), [pixels], ([input]) => pool(op, input, window)).moveAxis(-1, 1);
    };
    const pooled = slide(x.moveAxis(1, -1), pads);
    if (op === 'max') return pooled;
    const counted = [1, ...pair((side) => image[side] + (countsPadding ? pads[side] + pads[side + 2] : 0)), 1];
    const ones = compute(counted, [], () => Tensor.of([1], []).expand(counted));
    return combine('div', pooled, slide(ones, countsPadding ? NO_PADDING : pads));
  };
}

export const WINDOWS: Record<string, Operator> = {
  MaxPool: (node) => pooling(node, 'max'),
  AveragePool: (node) => pooling(node, 'add'),
  Conv: (node) => {
    const [{ stride, dilation, padding }, groups] = [readSliding(node), node.number('group', 1)];
    return (x, weight, bias) => {
      const window = { kernel: sidesOf(weight), stride, dilation, padding: NO_PADDING };
      return convolveGroups(padImage(x, padding(window.kernel, sidesOf(x))), weight, bias, groups, window);
    };
  },
  // An ordinary convolution, with mirrored weights, of the image spread out with zeros.
  ConvTranspose: (node) => {
    node.choice('auto_pad', ['NOTSET', 'VALID']);
    const [{ stride, dilation, padding }, groups] = [readSliding(node), node.number('group', 1)];
    const extra = readPair(node, 'output_padding', 0);
    return (x, weight, bias) => {
      const [kernel, image, [inputs, columns]] = [sidesOf(weight), sidesOf(x), weight.shape];
      const front = pair((side) => (kernel[side] - 1) * dilation[side]);
      const back = pair((side) => front[side] + extra[side]);
      const sides = pair((side) => front[side] + (image[side] - 1) * stride[side] + 1 + back[side]);
      const spread = compute([x.shape[0], ...sides, x.shape[1]], [x.moveAxis(1, -1)], ([pixels]) =>
        padded(pixels, [0, ...front, 0], [0, ...back, 0], 0, [1, ...stride, 1]),
      ).moveAxis(-1, 1);
      const taps = kernel[0] * kernel[1];
      const mirrored = picked(weight.reshape([groups, inputs / groups, columns, taps]), 3, range(taps).reverse());
      const forward = mirrored.moveAxis(2, 1).reshape([groups * columns, inputs / groups, ...kernel]);
      const full = convolveGroups(spread, forward, bias, groups, {
        kernel,
        stride: [1, 1],
        dilation,
        padding: NO_PADDING,
      });
      const [top, left, bottom, right] = padding(kernel, image);
      return full.narrow(2, top, full.shape[2] - top - bottom).narrow(3, left, full.shape[3] - left - right);
    };
  },
};
