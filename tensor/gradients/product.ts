import { native } from '../../kernels/runtime.js';
import { copyInto } from '../elementwise.js';
import { reshape, rowsOf } from '../layout.js';
import { floatProduct, packFloats, productArguments } from '../product.js';
import { applyPrologue } from '../prologue.js';
import { reduce } from '../reduction.js';
import { padded } from '../spatial/sliding.js';
import { isPointwise, NO_PADDING, tapsOf } from '../spatial/window.js';
import { Tensor } from '../tensor.js';
import type { OperationOf } from '../trace.js';
import { type Flow, once } from './flow.js';

type Convolution = OperationOf<'convolve'>;
type Product = Pick<Convolution, 'x' | 'weight' | 'window'>;

/** A convolution of the gradient, spread out by the stride, with the mirrored weights. */
export function inputGradient({ x, weight, window }: Product, gradient: Tensor): Tensor {
  if (isPointwise(window)) return floatProduct(gradient, packFloats(weight.permute([1, 0])));
  const { kernel, stride, dilation, padding } = window;
  const [taps, outputs, inputs] = [tapsOf(window), weight.length(0), x.length(-1)];
  const [source, mirrored] = [reshape(weight, [outputs, taps, inputs]), Tensor.empty([taps, outputs, inputs])];
  for (let tap = 0; tap < taps; tap++) {
    copyInto(mirrored.narrow(0, taps - 1 - tap, 1), source.narrow(1, tap, 1).permute([1, 0, 2]));
  }
  // Padding wider than the kernel's reach makes a count negative: that much is cut from the result instead.
  const before = [0, 1].map((side) => (kernel[side] - 1) * dilation[side] - padding[side]);
  const after = [0, 1].map(
    (side) => x.shape[side + 1] + padding[side] - (gradient.shape[side + 1] - 1) * stride[side] - 1,
  );
  const [top, left, bottom, right] = [...before, ...after].map((count) => Math.max(0, count));
  const spread =
    stride[0] * stride[1] === 1
      ? applyPrologue(gradient, {}, [top, left, bottom, right])
      : padded(gradient, [0, top, left, 0], [0, bottom, right, 0], 0, [1, ...stride, 1]);
  const packed = packFloats(reshape(mirrored, [taps * outputs, inputs]).permute([1, 0]));
  return floatProduct(spread, packed, { kernel, dilation, stride: [1, 1], padding: NO_PADDING })
    .narrow(1, top - before[0], x.shape[1])
    .narrow(2, left - before[1], x.shape[2]);
}

export function weightGradient({ x, window }: Omit<Product, 'weight'>, gradient: Tensor): Tensor {
  const [columns, channels] = [gradient.length(-1), x.length(-1)];
  const input = isPointwise(window) ? reshape(x, [1, -1, channels]) : applyPrologue(x, {}, window.padding);
  const { data, stride } = rowsOf(input);
  const packed = packFloats(reshape(gradient, [-1, columns]).permute([1, 0]));
  const out = Tensor.empty([columns, tapsOf(window) * channels]);
  const [options] = productArguments({ shape: input.shape, channels, pixelStride: stride }, window, {}, gradient);
  native().weightGradient(options, data, packed.data, out.data);
  return out;
}

/** For a product whose epilogue only adds. */
export function convolveBackward(operation: Convolution, { gradient, give }: Flow): void {
  const { bias, shift, partial, residual } = operation.after;
  const [batch, columns] = [gradient.length(0), gradient.length(-1)];
  const bySample = once(() => reshape(reduce('sum', reshape(gradient, [batch, -1, columns]), [1]), [batch, columns]));
  give(operation.weight, () => weightGradient(operation, gradient));
  give(operation.x, () => inputGradient(operation, gradient));
  give(bias, bySample);
  give(shift, bySample);
  give(partial, () => gradient);
  give(residual, () => gradient);
}
