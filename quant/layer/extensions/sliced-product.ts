// The product of a layer whose weights are slices, at the width that the denoiser's call asks for.
import { currentCall } from '../../../models/call.js';
import type { LayerDefinition } from '../../../models/layer.js';
import { binary, binaryInto } from '../../../tensor/elementwise.js';
import { withoutGradient } from '../../../tensor/gradients/tape.js';
import { chain } from '../../../tensor/memory.js';
import type { Epilogue } from '../../../tensor/product.js';
import { dequantize, type Grid, type IntegerMatrix } from '../../../tensor/quantized/integer-matrix.js';
import { applyEpilogue } from '../../../tensor/spatial/convolve.js';
import { Tensor } from '../../../tensor/tensor.js';
import { type LayerWeights, onBytes } from '../../weights/format.js';
import { SLICE_ENDS, type Slices, slicesOf, valuesAt } from '../../weights/slices.js';
import { type Router, scoresOf, thresholdAt } from './slice-router.js';

/** Multiplies the layer's rounded input by one matrix. */
export type Product<Matrix> = (matrix: Matrix, after: Epilogue) => Tensor;
/** `input` is what a router reads: the layer's input after its prologue, and before any transform. */
export type SlicedProduct<Matrix> = (input: Tensor, product: Product<Matrix>, after: Epilogue) => Tensor;

/** 1 where a score is above the threshold, and else 0. */
export function gatesAbove(scores: Tensor, threshold: number): Tensor {
  return withoutGradient(() => binaryInto(Tensor.empty(scores.shape), 'less', Tensor.of([threshold], []), scores));
}

/** The first slice's product, and each other's times its gate. One that no token uses is left out, unless it is `learning`. */
export function gatedSum<Matrix>(
  [first, ...refinements]: readonly Matrix[],
  gates: Tensor,
  product: Product<Matrix>,
  { partial, ...after }: Epilogue,
  learning = false,
): Tensor {
  const isUsed = (slice: number): boolean =>
    gates.data.some((gate, at) => gate > 0 && at % refinements.length === slice);
  const used = [...refinements.keys()].filter((slice) => learning || isUsed(slice));
  const sum = chain(product(first, { partial }), used, (earlier, slice) =>
    binary('add', earlier, binary('mul', product(refinements[slice], {}), gates.narrow(-1, slice, 1))),
  );
  return applyEpilogue(sum, after);
}

/** Each slice on the kernels' bytes. What that moves is made up in the next, so the errors of leading slices do not add up. */
function planesOf(slices: Slices, grid: Grid): IntegerMatrix[] {
  const sum = new Float32Array(slices.codes.length);
  return SLICE_ENDS.map((bits) => {
    const plane = onBytes(
      valuesAt(slices, grid, bits).map((value, at) => value - sum[at]),
      grid,
    );
    const values = dequantize(plane);
    for (let at = 0; at < sum.length; at++) sum[at] += values[at];
    return plane;
  });
}

/** Undefined for weights in any other format. Where all tokens have one width, their slices make a single matrix. */
export function slicedProduct<Matrix>(
  definition: LayerDefinition,
  grid: Grid,
  { integers, router }: { readonly integers: LayerWeights; readonly router?: Router },
  prepare: (weights: IntegerMatrix) => Matrix,
): SlicedProduct<Matrix> | undefined {
  const slices = slicesOf(integers, grid);
  if (!slices) return undefined;
  let [planes, merged]: [Matrix[]?, { bits: number; matrix: Matrix }?] = [];
  return (input, product, after) => {
    const { weightBits: bits = grid.bits } = currentCall();
    const threshold = router ? thresholdAt(router, bits) : Infinity;
    if (router && Number.isFinite(threshold)) {
      planes ??= planesOf(slices, grid).map(prepare);
      return gatedSum(planes, gatesAbove(scoresOf(router, input, definition.window), threshold), product, after);
    }
    if (!Number.isInteger(bits)) throw new RangeError(`${definition.name} needs a router to run at ${bits} bits`);
    if (merged?.bits !== bits) merged = { bits, matrix: prepare(onBytes(valuesAt(slices, grid, bits), grid)) };
    return product(merged.matrix, after);
  };
}
