import type { Shape } from '../tensor.js';

export type Pair = readonly [height: number, width: number];
export type Padding = readonly [top: number, left: number, bottom: number, right: number];

/** How a convolution slides over a channels-last image. */
export interface Window {
  readonly kernel: Pair;
  readonly stride: Pair;
  readonly dilation: Pair;
  readonly padding: Padding;
}

export const NO_PADDING: Padding = [0, 0, 0, 0];

/** A linear layer's view of its input: each row on its own. */
export const POINTWISE: Window = { kernel: [1, 1], stride: [1, 1], dilation: [1, 1], padding: NO_PADDING };

export function squareWindow(size: number, stride = 1, padding = 0): Window {
  return {
    kernel: [size, size],
    stride: [stride, stride],
    dilation: [1, 1],
    padding: [padding, padding, padding, padding],
  };
}

export function tapsOf({ kernel }: Window): number {
  return kernel[0] * kernel[1];
}

export function isPointwise(window: Window): boolean {
  return (
    tapsOf(window) === 1 && window.stride[0] * window.stride[1] === 1 && window.padding.every((side) => side === 0)
  );
}

/** The shape of the output, given that of an input that is already padded. */
export function outputShape(padded: Shape, window: Window, columns: number): Shape {
  if (isPointwise(window)) return padded.with(-1, columns);
  const { kernel, stride, dilation } = window;
  const positions = (axis: number): number =>
    Math.floor((padded[axis + 1] - (kernel[axis] - 1) * dilation[axis] - 1) / stride[axis]) + 1;
  if (positions(0) < 1 || positions(1) < 1) throw new RangeError(`a [${kernel}] kernel does not fit [${padded}]`);
  return [padded[0], positions(0), positions(1), columns];
}

/** A 3×3 convolution that keeps the size. */
export function isSame3x3({ kernel, stride, dilation, padding }: Window): boolean {
  return kernel.every((side) => side === 3) && [...stride, ...dilation, ...padding].every((value) => value === 1);
}
