// A float product between QuantizeLinear and DequantizeLinear nodes, which GPU providers can run.
import { packNibbles, storedArray, storedBytes, storedFloats } from '../../formats/weights/stored-tensor.js';
import { addBias, arranged, type LayerSite, weightShape, writeProduct } from '../../models/onnx/export/layer.js';
import { codesOf, groupsPerRow, type IntegerMatrix } from '../../tensor/quantized/integer-matrix.js';
import { isPointwise } from '../../tensor/spatial/window.js';
import { multipliedCodes, roundRows } from './codes.js';

/** The block sizes that ONNX Runtime's MatMulNBits takes, best first. */
const BLOCK_SIZES = [128, 64, 32, 16];

/** Each row has its own grid, or each sample under a wider window. */
function roundedInput({ writer, definition, operator, x }: LayerSite, bits: number): string {
  const perRow = isPointwise(definition.window);
  const turned = perRow && operator === 'Conv';
  const input = turned ? writer.add('Transpose', [x], { perm: [0, 2, 3, 1] }) : x;
  const rows = writer.reshape(input, perRow ? [-1, definition.inputs] : [0, -1]);
  const { codes, step, zeroCode } = roundRows(writer, rows, bits);
  const rounded = writer.add('DequantizeLinear', [codes, step, zeroCode], { axis: 0 });
  const out = writer.add('Reshape', [rounded, writer.add('Shape', [input])]);
  return turned ? writer.add('Transpose', [out], { perm: [0, 3, 1, 2] }) : out;
}

/** multiplier * scale for each run of `block` channels, as [rows][taps][blocks]. No block may straddle two groups. */
function blockScales({ grid, scales, multipliers }: IntegerMatrix, block: number): Float32Array {
  const [blocks, groups] = [Math.ceil(grid.channels / block), groupsPerRow(grid) / grid.taps];
  return Float32Array.from({ length: grid.rows * grid.taps * blocks }, (_, index) => {
    const line = Math.floor(index / blocks);
    const multiplier = groups
      ? multipliers[line * groups + Math.floor(((index % blocks) * block) / grid.groupSize)]
      : 1;
    return multiplier * scales[Math.floor(line / grid.taps)];
  });
}

function blockProduct(site: LayerSite, matrix: IntegerMatrix, block: number): string {
  const {
    writer,
    definition: { name, inputs, outputs },
    x,
  } = site;
  const [codes, blocks] = [codesOf(matrix), Math.ceil(inputs / block)];
  const width = blocks * block;
  // Without zero points, MatMulNBits subtracts 8.
  const nibble = (index: number): number =>
    8 + (index % width < inputs ? codes[Math.floor(index / width) * inputs + (index % width)] : 0);
  const weight = writer.weight(
    `${name}.codes`,
    storedBytes(packNibbles(outputs * width, nibble), [outputs, blocks, block / 2]),
  );
  const scales = writer.weight(`${name}.scales`, storedFloats(blockScales(matrix, block), [outputs, blocks]));
  const attributes = { K: inputs, N: outputs, bits: 4, block_size: block };
  return addBias(site, writer.add('com.microsoft.MatMulNBits', [x, weight, scales], attributes));
}

function dequantizedWeight(site: LayerSite, matrix: IntegerMatrix): string {
  const {
    writer,
    definition: { name },
    operator,
  } = site;
  const { bits, groupSize, channels, rows } = matrix.grid;
  const codes = arranged(site, bits <= 4 ? Float32Array.from(codesOf(matrix)) : multipliedCodes(matrix));
  const stored =
    bits <= 4
      ? storedArray(
          'I4',
          packNibbles(codes.length, (index) => codes[index]),
          weightShape(site),
        )
      : storedBytes(new Int8Array(codes), weightShape(site));
  const blocked = bits <= 4 && groupSize > 0;
  const scales = blocked
    ? storedFloats(arranged(site, blockScales(matrix, groupSize)), weightShape(site, Math.ceil(channels / groupSize)))
    : storedFloats(matrix.scales, [rows]);
  const [outputAxis, inputAxis] = operator === 'Conv' ? [0, 1] : [1, 0];
  const inputs = [writer.weight(`${name}.weight`, stored), writer.weight(`${name}.scales`, scales)];
  return writer.add(
    'DequantizeLinear',
    inputs,
    blocked ? { axis: inputAxis, block_size: groupSize } : { axis: outputAxis },
  );
}

/** The product of the weights with the input as it is. */
export function unroundedProduct(site: LayerSite, matrix: IntegerMatrix): string {
  const { bits, groupSize, channels } = matrix.grid;
  const fitting = BLOCK_SIZES.filter((size) => groupSize >= channels || groupSize % size === 0);
  const block = fitting.find((size) => size <= channels) ?? fitting.at(-1);
  if (site.operator === 'MatMul' && bits <= 4 && block) return blockProduct(site, matrix, block);
  return writeProduct(site, dequantizedWeight(site, matrix));
}

export function qdqProduct(site: LayerSite, matrix: IntegerMatrix, activationBits: number): string {
  return unroundedProduct({ ...site, x: roundedInput(site, activationBits) }, matrix);
}
