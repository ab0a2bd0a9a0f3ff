// A convolution's input as one row of codes for each output pixel, so that the convolution is a matrix product.
// ConvInteger would be simpler, but ONNX Runtime runs it no faster than a float Conv.
import type { LayerSite } from '../../models/onnx/export/layer.js';
import { tapsOf } from '../../tensor/spatial/window.js';
import type { RoundedRows } from './codes.js';

const LAST = -1;
const TO_THE_END = 2 ** 31 - 1;

/** [height, width, taps] of the output: the pixel that each tap reads, or LAST in the padding. Constant if the sides are. */
function pixelsRead({ writer, definition: { window } }: LayerSite, sides: string): string {
  const { kernel, stride, dilation, padding } = window;
  const scalar = (value: number): string => writer.integers([value], []);
  const side = (axis: number): string => writer.add('Gather', [sides, scalar(axis)]);
  const numbers = writer.add('Range', [scalar(0), writer.add('Mul', [side(0), side(1)]), scalar(1)]);
  const image = writer.add('Reshape', [numbers, writer.add('Concat', [sides, writer.integers([1])], { axis: 0 })]);
  const [top, left, bottom, right] = padding;
  const padded = writer.add('Pad', [image, writer.integers([top, left, 0, bottom, right, 0]), scalar(LAST)]);
  const taps = Array.from({ length: tapsOf(window) }, (_, tap) => {
    const place = [Math.floor(tap / kernel[1]), tap % kernel[1]];
    const starts = place.map((at, axis) => at * dilation[axis]);
    const ends = place.map((at, axis) => (at + 1 - kernel[axis]) * dilation[axis] || TO_THE_END);
    return writer.add('Slice', [padded, ...[starts, ends, [0, 1], stride].map((list) => writer.integers(list))]);
  });
  return writer.add('Concat', taps, { axis: 2 });
}

/** From a row of codes for each channels-first sample to [batch, height, width, taps * channels]. */
export function patches(site: LayerSite, { codes, zeroCode }: RoundedRows): string {
  const { writer, definition, x, sides } = site;
  const pixels = writer.add('Transpose', [writer.reshape(codes, [0, definition.inputs, -1])], { perm: [0, 2, 1] });
  // Each sample has its own code for zero, so the padding is one more pixel after its last.
  const blank = writer.add('Expand', [
    writer.reshape(zeroCode, [-1, 1, 1]),
    writer.integers([1, 1, definition.inputs]),
  ]);
  const padded = definition.window.padding.some(Boolean) ? writer.add('Concat', [pixels, blank], { axis: 1 }) : pixels;
  const indices = pixelsRead(site, sides ? writer.integers(sides) : writer.add('Shape', [x], { start: 2 }));
  return writer.reshape(writer.add('Gather', [padded, indices], { axis: 1 }), [0, 0, 0, -1]);
}
