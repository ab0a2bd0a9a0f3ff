// A layer as our kernels compute it: one integer sum for each output, scaled once. Every operator is standard.
import { storedFloats } from '../../formats/weights/stored-tensor.js';
import { addBias, type LayerSite } from '../../models/onnx/export/layer.js';
import { toArray } from '../../tensor/layout.js';
import type { IntegerMatrix } from '../../tensor/quantized/integer-matrix.js';
import { isPointwise } from '../../tensor/spatial/window.js';
import { type Shape, Tensor } from '../../tensor/tensor.js';
import { byteProduct } from './byte-product.js';
import { multipliedCodes, type RoundedRows, roundRows } from './codes.js';
import { patches } from './patches.js';

/**
 * int8 [taps * channels, outputs], whatever the codes' width. ONNX Runtime's 4-bit product is no faster than its float
 * one, and widening nibbles in the graph makes it hold three copies of every weight as it loads them.
 */
function byteWeights({ writer, definition: { name, outputs } }: LayerSite, matrix: IntegerMatrix): string {
  const depth = matrix.grid.taps * matrix.grid.channels;
  const bytes = (): Uint8Array => {
    const turned = Tensor.of(multipliedCodes(matrix), [outputs, depth]).permute([1, 0]);
    return new Uint8Array(new Int8Array(toArray(turned)).buffer);
  };
  return writer.weight(`${name}.weight`, { dtype: 'I8', shape: [depth, outputs], bytes });
}

/** Minus the sum of each output's weights, which undoes an offset of 1 in every input. */
function offsetCorrections({ writer, definition: { name, outputs } }: LayerSite, matrix: IntegerMatrix): string {
  const bytes = (): Uint8Array => {
    const codes = multipliedCodes(matrix);
    const depth = codes.length / outputs;
    const corrections = matrix.scales.map((scale, output) => {
      let sum = 0;
      for (let at = output * depth; at < (output + 1) * depth; at++) sum += codes[at];
      return -sum * scale;
    });
    return new Uint8Array(corrections.buffer);
  };
  return writer.weight(`${name}.corrections`, { dtype: 'F32', shape: [outputs], bytes });
}

/** `gridShape` lines the grids up with `rounded.codes`, whose last axis is summed over. */
function scaledProduct(
  site: LayerSite,
  matrix: IntegerMatrix,
  bits: number,
  rounded: RoundedRows,
  gridShape: Shape,
): string {
  const { writer, definition } = site;
  const { name, outputs } = definition;
  const largestMultiplier = matrix.multipliers.reduce((most, each) => Math.max(most, Math.abs(each)), 1);
  const largestProduct = (2 ** bits - 1) * 2 ** (matrix.grid.bits - 1) * largestMultiplier;
  const sums = byteProduct(writer, rounded.codes, byteWeights(site, matrix), largestProduct);
  const scales = writer.weight(`${name}.scales`, storedFloats(matrix.scales, [outputs]));
  // ONNX Runtime merges this spelling of the scaling into the product.
  const factors = writer.add('Mul', [writer.reshape(rounded.step, gridShape), scales]);
  const scaled = writer.add('Mul', [writer.cast(sums, 'F32'), factors]);
  // Its MatMulInteger takes only one zero point for the whole input, so each grid's is taken off afterwards.
  const offset = writer.reshape(writer.add('Mul', [rounded.zero, rounded.step]), gridShape);
  return writer.add('Add', [scaled, addBias(site, writer.add('Mul', [offset, offsetCorrections(site, matrix)]))]);
}

export function integerProduct(site: LayerSite, matrix: IntegerMatrix, activationBits: number): string {
  const { writer, definition, operator, x } = site;
  const channelsFirst = (image: string): string => writer.add('Transpose', [image], { perm: [0, 3, 1, 2] });
  if (!isPointwise(definition.window)) {
    const samples = roundRows(writer, writer.reshape(x, [0, -1]), activationBits);
    const rounded = { ...samples, codes: patches(site, samples) };
    return channelsFirst(scaledProduct(site, matrix, activationBits, rounded, [-1, 1, 1, 1]));
  }
  const input = operator === 'Conv' ? writer.add('Transpose', [x], { perm: [0, 2, 3, 1] }) : x;
  const rows = roundRows(writer, writer.reshape(input, [-1, definition.inputs]), activationBits);
  const leading = writer.add('Shape', [input], { end: -1 });
  const shape = writer.add('Concat', [leading, writer.integers([definition.outputs])], { axis: 0 });
  const out = writer.add('Reshape', [scaledProduct(site, matrix, activationBits, rows, [-1, 1]), shape]);
  return operator === 'Conv' ? channelsFirst(out) : out;
}
