import { elementCount } from './stored-tensor.js';

export function isRowMajor(shape: readonly number[], strides: readonly number[]): boolean {
  return shape.every((size, axis) => size === 1 || strides[axis] === elementCount(shape.slice(axis + 1)));
}

/** Puts elements that lie `strides` elements apart in row-major order. Returns `source` itself if they already are. */
export function toRowMajor(
  source: Uint8Array,
  elementBytes: number,
  shape: readonly number[],
  strides: readonly number[],
): Uint8Array {
  if (isRowMajor(shape, strides)) return source;
  const result = new Uint8Array(elementCount(shape) * elementBytes);
  let written = 0;
  const copyAxis = (axis: number, start: number): void => {
    const step = strides[axis] * elementBytes;
    for (let i = 0, at = start; i < shape[axis]; i++, at += step) {
      if (axis < shape.length - 1) copyAxis(axis + 1, at);
      else for (let byte = 0; byte < elementBytes; byte++) result[written++] = source[at + byte];
    }
  };
  if (result.length > 0) copyAxis(0, 0);
  return result;
}
