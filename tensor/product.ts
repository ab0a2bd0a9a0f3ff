import { ACTIVATIONS, type EpilogueArrays, LANES, type Options, QUAD } from '../kernels/binding.js';
import { native } from '../kernels/runtime.js';
import type { Activation } from './elementwise.js';
import { dense, type Rows, rowPerSample, rowsOf } from './layout.js';
import { allocate, allocateLasting, scope } from './memory.js';
import { type Codes, roundUp } from './prologue.js';
import type { PackedIntegers } from './quantized/integer-matrix.js';
import { isPointwise, outputShape, POINTWISE, tapsOf, type Window } from './spatial/window.js';
import { type Shape, sameShape, sizeOf, Tensor } from './tensor.js';

/** What happens to a product on its way out: activation(product + partial + bias + shift) * gate + residual. */
export interface Epilogue {
  /** The sum of a layer's other products. It has the output's shape. */
  readonly partial?: Tensor;
  readonly bias?: Tensor;
  /** [batch, columns], or one row for all. */
  readonly shift?: Tensor;
  readonly activation?: Activation;
  readonly gate?: Tensor;
  /** Has the output's shape. */
  readonly residual?: Tensor;
}

/** A [columns, depth] matrix in panels of 16 columns. For a convolution, depth runs over taps and then channels. */
export interface PackedFloats {
  readonly columns: number;
  readonly depth: number;
  readonly data: Float32Array;
}

interface Operand {
  readonly shape: Shape;
  readonly channels: number;
  readonly pixelStride: number;
  /** Present for an integer product. */
  readonly codes?: Codes;
  readonly weights?: PackedIntegers;
  /** Which of four interleaved quarters of the output the product gives, if it gives only one. */
  readonly phase?: number;
}

export function packFloats(matrix: Tensor, lifetime: 'lasting' | 'scoped' = 'scoped'): PackedFloats {
  const source = matrix.strides.includes(1) ? matrix : new Tensor(dense(matrix).data, matrix.shape);
  const [[columns, depth], [columnStride, depthStride]] = [source.shape, source.strides];
  const data = (lifetime === 'lasting' ? allocateLasting : allocate)(Float32Array, roundUp(columns, LANES) * depth);
  native().packFloats({ columns, depth, columnStride, depthStride }, source.data, data);
  return { columns, depth, data };
}

/** Packs a matrix that comes in bands of columns, so that it is never whole twice. All but the last fill whole panels. */
export function packBands(
  bands: Iterable<Tensor>,
  [columns, depth]: Shape,
  lifetime: 'lasting' | 'scoped',
): PackedFloats {
  const data = (lifetime === 'lasting' ? allocateLasting : allocate)(Float32Array, roundUp(columns, LANES) * depth);
  let done = 0;
  for (const band of bands) {
    const options = { columns: band.length(0), depth, columnStride: depth, depthStride: 1 };
    scope(() => native().packFloats(options, dense(band).data, data.subarray(done * depth)));
    done += options.columns;
  }
  return { columns, depth, data };
}

function checkDepth(shape: Shape, window: Window, depth: number): void {
  if (shape[shape.length - 1] * tapsOf(window) !== depth || (!isPointwise(window) && shape.length !== 4)) {
    throw new RangeError(`expected ${depth / tapsOf(window)} channels last, got [${shape}]`);
  }
}

function addendRows(x: Tensor | undefined, out: Tensor): Rows | undefined {
  if (x && !sameShape(x.shape, out.shape)) throw new RangeError(`cannot add [${x.shape}] to [${out.shape}]`);
  return x && rowsOf(x);
}

/** One literal makes the options: spreading another object into it takes longer than a small product. */
export function productArguments(
  input: Operand,
  window: Window,
  epilogue: Epilogue,
  out: Tensor,
): [Options<'integerProduct'>, EpilogueArrays] {
  const { shape, channels, pixelStride, codes, weights, phase = -1 } = input;
  const pointwise = isPointwise(window);
  const [batch, columns] = [shape[0], out.length(-1)];
  const [shift, gate] = [rowPerSample(epilogue.shift, batch, columns), rowPerSample(epilogue.gate, batch, columns)];
  const [residual, partial] = [addendRows(epilogue.residual, out), addendRows(epilogue.partial, out)];
  const options = {
    batch,
    height: pointwise ? 1 : shape[1],
    width: pointwise ? sizeOf(shape.slice(1, -1)) : shape[2],
    channels,
    pixelStride,
    kernelH: window.kernel[0],
    kernelW: window.kernel[1],
    strideH: window.stride[0],
    strideW: window.stride[1],
    dilationH: window.dilation[0],
    dilationW: window.dilation[1],
    scalesPerRow: codes?.perRow ? 1 : 0,
    largestInput: codes?.largestCode ?? 0,
    nibbles: weights && weights.grid.bits <= 4 ? 1 : 0,
    largestWeight: weights?.largest ?? 0,
    groupSize: weights?.grid.groupSize || channels,
    phase: phase + 1,
    columns,
    activation: ACTIVATIONS.indexOf(epilogue.activation ?? 'none'),
    outStride: out.strides[out.rank - 2],
    shiftStride: shift?.stride ?? 0,
    gateStride: gate?.stride ?? 0,
    residualStride: residual?.stride ?? 0,
    partialStride: partial?.stride ?? 0,
  };
  return [
    options,
    [out.data, rowPerSample(epilogue.bias, 1, columns)?.data, shift?.data, gate?.data, residual?.data, partial?.data],
  ];
}

/** Convolves a channels-last input that already has its padding. `out` may be a matrix view, or the residual itself. */
export function floatProduct(
  x: Tensor,
  weights: PackedFloats,
  window: Window = POINTWISE,
  epilogue: Epilogue = {},
  out: Tensor = Tensor.empty(outputShape(x.shape, window, weights.columns)),
): Tensor {
  checkDepth(x.shape, window, weights.depth);
  const input = rowsOf(x);
  const operand = { shape: x.shape, channels: x.length(-1), pixelStride: input.stride };
  const [options, arrays] = productArguments(operand, window, epilogue, out);
  native().floatProduct(options, ...arrays, input.data, weights.data);
  return out;
}

export function integerProduct(
  x: Codes,
  weights: PackedIntegers,
  window: Window,
  epilogue: Epilogue = {},
  part?: { readonly out: Tensor; readonly phase: number },
): Tensor {
  const { rows, taps, channels: inputs } = weights.grid;
  checkDepth(x.shape, window, taps * inputs);
  const channels = roundUp(inputs, QUAD);
  const out = part?.out ?? Tensor.empty(outputShape(x.shape, window, rows));
  const [options, arrays] = productArguments(
    { shape: x.shape, channels, pixelStride: channels, codes: x, weights, phase: part?.phase },
    window,
    epilogue,
    out,
  );
  const { data, multipliers, sums, scales } = weights;
  native().integerProduct(options, ...arrays, x.data, x.scales, x.zeros, data, multipliers, sums, scales);
  return out;
}
