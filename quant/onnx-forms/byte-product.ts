// A product of unsigned activation bytes and signed weight bytes that is exact on every CPU.
import type { GraphWriter } from '../../models/onnx/export/writer.js';

const PROBE_SIDE = 16;
const SIGN_BIT = 128;

/**
 * Whether the runtime gets a product of the largest codes right. Without VNNI, ONNX Runtime adds pairs of products in
 * 16 bits, which saturate. All of this is constant, so a runtime computes it once, as it loads the file.
 */
function sumsExactly(writer: GraphWriter): string {
  const [shape, size] = [[PROBE_SIDE, PROBE_SIDE], PROBE_SIDE ** 2];
  const factors = [new Uint8Array(size).fill(255), new Int8Array(size).fill(127)];
  const sums = writer.add(
    'MatMulInteger',
    factors.map((values) => writer.bytes(values, shape)),
  );
  const least = writer.add('ReduceMin', [writer.cast(sums, 'F32')], { keepdims: 0 });
  return writer.add('Equal', [least, writer.scalar(PROBE_SIDE * 255 * 127)]);
}

/** Gives int32 sums. `largestProduct` bounds the magnitude of one code times one weight. */
export function byteProduct(writer: GraphWriter, codes: string, weights: string, largestProduct: number): string {
  const signed = (branch: GraphWriter): string => branch.add('MatMulInteger', [codes, weights]);
  if (2 * largestProduct < 2 ** 15) return signed(writer);
  // Unsigned weights never saturate, but their kernel does not use VNNI, so they are only the fallback.
  const offset = writer.bytes(Uint8Array.of(SIGN_BIT), []);
  const unsigned = (branch: GraphWriter): string =>
    branch.add('MatMulInteger', [codes, branch.add('BitwiseXor', [branch.cast(weights, 'U8'), offset]), '', offset]);
  return writer.choose(sumsExactly(writer), 'I32', signed, unsigned);
}
