// Quantized layers in standard ONNX operators. docs/onnx.md describes the forms.

import { UserError } from '../errors.js';
import { type OnnxModel, onnxTypeOf } from '../formats/onnx.js';
import { packNibbles, storedArray, storedBytes, storedFloats } from '../formats/stored-tensor.js';
import type { LayerDefinition } from '../models/layer.js';
import { isLoadedOnnx } from '../models/onnx/denoiser.js';
import { exportNetwork } from '../models/onnx/export.js';
import { exportEdited } from '../models/onnx/export-edited.js';
import {
  addBias,
  arranged,
  floatForm,
  type LayerSite,
  weightShape,
  writeProduct,
} from '../models/onnx/export-layer.js';
import { toArray } from '../tensor/layout.js';
import { applyPrologue } from '../tensor/prologue.js';
import { codesOf, dequantize, groupsPerRow, type IntegerMatrix } from '../tensor/quantized/integer-matrix.js';
import { isPointwise, POINTWISE } from '../tensor/spatial/window.js';
import { Tensor } from '../tensor/tensor.js';
import { hasChannelMap } from './layer/channel-map.js';
import { isHashed } from './layer/extensions/hashed-attention.js';
import { forInputs } from './layer/input-transform.js';
import type { LowRank } from './layer/low-rank.js';
import { type LayerParts, type QuantizedLayer, readLayer } from './layer/quantized-layer.js';
import type { LoadedDenoiser } from './saved-model.js';

/** The parts and settings of a quantized layer that have a form here. Any other is refused, never dropped. */
const EXPRESSIBLE = new Set([
  'codes',
  'scales',
  'multipliers',
  'divisors',
  'left',
  'right',
  'bias',
  'weightBits',
  'groupSize',
  'activationBits',
  'rotation',
  'pooling',
]);
/** The block sizes that ONNX Runtime's MatMulNBits takes, best first. */
const BLOCK_SIZES = [128, 64, 32, 16];
/** As in the kernels: it keeps an all-zero input from dividing by zero. */
const SMALLEST_STEP = 1e-30;

/** Rounds a layer's input as `stageCodes` does: a grid for each row, or for each sample under a wider window. */
function roundedInput({ writer, definition, operator, x }: LayerSite, bits: number): string {
  const perRow = isPointwise(definition.window);
  const turned = perRow && operator === 'Conv';
  const input = turned ? writer.add('Transpose', [x], { perm: [0, 2, 3, 1] }) : x;
  const rows = writer.reshape(input, perRow ? [-1, definition.inputs] : [0, -1]);
  const extreme = (which: 'Min' | 'Max'): string =>
    writer.add(which, [writer.add(`Reduce${which}`, [rows, writer.integers([1])], { keepdims: 0 }), writer.scalar(0)]);
  const [low, largest] = [extreme('Min'), writer.scalar(2 ** bits - 1)];
  const span = writer.add('Sub', [extreme('Max'), low]);
  const step = writer.add('Max', [writer.add('Div', [span, largest]), writer.scalar(SMALLEST_STEP)]);
  const zero = writer.add('Round', [writer.add('Div', [writer.add('Neg', [low]), step])]);
  // QuantizeLinear saturates at 255, so a narrower grid needs its own ceiling.
  const ceiling = (): string => writer.reshape(writer.add('Mul', [writer.add('Sub', [largest, zero]), step]), [-1, 1]);
  const grid = [step, writer.add('Cast', [zero], { to: onnxTypeOf('U8') })];
  const codes = writer.add('QuantizeLinear', [bits < 8 ? writer.add('Min', [rows, ceiling()]) : rows, ...grid], {
    axis: 0,
  });
  const rounded = writer.add('DequantizeLinear', [codes, ...grid], { axis: 0 });
  const out = writer.add('Reshape', [rounded, writer.add('Shape', [input])]);
  return turned ? writer.add('Transpose', [out], { perm: [0, 3, 1, 2] }) : out;
}

/** code * multiplier, which always fits a signed byte. */
function multipliedCodes(matrix: IntegerMatrix): Float32Array {
  return dequantize({ ...matrix, scales: matrix.scales.map(() => 1) });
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

/** A rotation is a product with a small matrix, which takes every block of channels as a row. */
function transformedInput({ writer, definition, operator, x }: LayerSite, parts: LayerParts): string {
  const transform = forInputs(definition, parts);
  if (!transform) return x;
  const { factors, rotation } = transform;
  const turned = (name: string, perm: number[]): string =>
    operator === 'Conv' ? writer.add('Transpose', [name], { perm }) : name;
  const scaled = writer.add('Mul', [turned(x, [0, 2, 3, 1]), writer.floats(factors.data)]);
  if (rotation === 1) return turned(scaled, [0, 3, 1, 2]);
  const identity = Tensor.of(
    Float32Array.from({ length: rotation ** 2 }, (_, at) => (at % (rotation + 1) ? 0 : 1)),
    [rotation, rotation],
  );
  const hadamard = applyPrologue(identity, { transform: { factors: Tensor.of(Array(rotation).fill(1)), rotation } });
  const blocks = writer.add('MatMul', [
    writer.reshape(scaled, [-1, rotation]),
    // A copy, because the file is written after the trace has given its tensors back.
    writer.floats(toArray(hadamard), hadamard.shape),
  ]);
  return turned(writer.add('Reshape', [blocks, writer.add('Shape', [scaled])]), [0, 3, 1, 2]);
}

function lowRankBranch(site: LayerSite, { left, right }: LowRank): string {
  const [{ definition }, rank] = [site, right.length(0)];
  const factor = (side: string, values: Tensor, shape: Partial<LayerDefinition>): LayerDefinition => ({
    ...definition,
    ...shape,
    name: `${definition.name}.${side}`,
    bias: undefined,
    readWeight: () => values.data,
  });
  const thin = floatForm({ ...site, definition: factor('right', right, { outputs: rank }) });
  return floatForm({ ...site, x: thin, definition: factor('left', left, { inputs: rank, window: POINTWISE }) });
}

function nameOfForeign({
  settings: { activations, format, keyValueBits },
  tensors,
}: QuantizedLayer): string | undefined {
  if (activations) return `${activations.kind} activations`;
  if (format) return `weight format ${format.kind}`;
  if (keyValueBits) return 'rounded keys and values';
  return hasChannelMap(tensors) ? 'moved channels' : undefined;
}

function quantizedForm(float: LayerSite, layer: QuantizedLayer): string {
  const { settings, tensors } = layer;
  const given = Object.entries(settings).flatMap(([key, value]) => (value === undefined ? [] : [key]));
  const foreign = [...given, ...tensors.keys()].filter((part) => !EXPRESSIBLE.has(part));
  if (foreign.length > 0) {
    throw new UserError(
      `ONNX cannot express the ${nameOfForeign(layer) ?? foreign.join(', ')} of layer ${float.definition.name}; export a plain recipe, such as w4a8`,
    );
  }
  const parts = readLayer(float.definition, layer);
  const definition = { ...float.definition, bias: parts.bias ?? float.definition.bias };
  const x = roundedInput({ ...float, x: transformedInput(float, parts) }, settings.activationBits);
  const product = integerForm({ ...float, definition, x }, parts.integers);
  return parts.lowRank ? float.writer.add('Add', [product, lowRankBranch(float, parts.lowRank)]) : product;
}

function integerForm(site: LayerSite, matrix: IntegerMatrix): string {
  const { bits, groupSize, channels } = matrix.grid;
  const fitting = BLOCK_SIZES.filter((size) => groupSize >= channels || groupSize % size === 0);
  const block = fitting.find((size) => size <= channels) ?? fitting.at(-1);
  if (site.operator === 'MatMul' && bits <= 4 && block) return blockProduct(site, matrix, block);
  return writeProduct(site, dequantizedWeight(site, matrix));
}

/** A float or quantized denoiser as a standard ONNX model, for `writeOnnx`. */
export function exportDenoiser(loaded: LoadedDenoiser): OnnxModel {
  if (loaded.quantization?.gates)
    throw new UserError('ONNX cannot express lazy gates, which remember the step before; export a model without them');
  const layers: ReadonlyMap<string, QuantizedLayer> = loaded.quantization?.layers ?? new Map();
  if (loaded.quantization?.base || [...layers.values()].some(isHashed))
    throw new UserError('Hashed attention and differences from a base cannot be exported to ONNX');
  const form = (site: LayerSite): string => {
    const layer = layers.get(site.definition.name);
    return layer ? quantizedForm(site, layer) : floatForm(site);
  };
  return isLoadedOnnx(loaded)
    ? exportEdited(loaded, new Set(layers.keys()), form)
    : exportNetwork(loaded.network, form);
}
