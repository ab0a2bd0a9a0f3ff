// Quantized layers in ONNX operators. docs/onnx.md describes the forms.

import { UserError } from '../errors.js';
import type { OnnxModel } from '../formats/onnx.js';
import type { LayerDefinition } from '../models/layer.js';
import type { ImageShape } from '../models/network.js';
import { isLoadedOnnx } from '../models/onnx/denoiser.js';
import { exportEdited } from '../models/onnx/export/edited.js';
import { floatForm, type LayerSite } from '../models/onnx/export/layer.js';
import { exportNetwork } from '../models/onnx/export/network.js';
import { toArray } from '../tensor/layout.js';
import { applyPrologue } from '../tensor/prologue.js';
import { POINTWISE } from '../tensor/spatial/window.js';
import { Tensor } from '../tensor/tensor.js';
import { hasChannelMap } from './layer/channel-map.js';
import { isHashed } from './layer/extensions/hashed-attention.js';
import { forInputs } from './layer/input-transform.js';
import type { LowRank } from './layer/pooled-low-rank.js';
import { type LayerParts, type QuantizedLayer, readLayer } from './layer/quantized-layer.js';
import { integerProduct } from './onnx-forms/integer.js';
import { qdqProduct, unroundedProduct } from './onnx-forms/qdq.js';
import type { LoadedDenoiser } from './saved-model.js';

/** The ways to write a layer's rounded input and its product with the integer weights. */
const PRODUCTS = { integer: integerProduct, qdq: qdqProduct };

export type ExportForm = keyof typeof PRODUCTS;

export function checkExportForm(form: string): void {
  if (!Object.hasOwn(PRODUCTS, form)) {
    throw new UserError(`Unknown form ${JSON.stringify(form)}; choose ${Object.keys(PRODUCTS).join(' or ')}`);
  }
}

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

function quantizedForm(float: LayerSite, layer: QuantizedLayer, form: ExportForm): string {
  const isUnrounded = layer.settings.activations?.kind === 'unrounded';
  const { settings, tensors } = isUnrounded
    ? { ...layer, settings: { ...layer.settings, activations: undefined } }
    : layer;
  const given = Object.entries(settings).flatMap(([key, value]) => (value === undefined ? [] : [key]));
  const foreign = [...given, ...tensors.keys()].filter((part) => !EXPRESSIBLE.has(part));
  if (foreign.length > 0) {
    throw new UserError(
      `ONNX cannot express the ${nameOfForeign({ settings, tensors }) ?? foreign.join(', ')} of layer ${float.definition.name}; export a plain recipe, such as w4a8`,
    );
  }
  const parts = readLayer(float.definition, layer);
  const definition = { ...float.definition, bias: parts.bias ?? float.definition.bias };
  const site = { ...float, definition, x: transformedInput(float, parts) };
  const product = (isUnrounded ? unroundedProduct : PRODUCTS[form])(site, parts.integers, settings.activationBits);
  return parts.lowRank ? float.writer.add('Add', [product, lowRankBranch(float, parts.lowRank)]) : product;
}

/** A float or quantized denoiser as an ONNX model, for `writeOnnx`. */
export function exportDenoiser(loaded: LoadedDenoiser, form: ExportForm = 'integer', size?: ImageShape): OnnxModel {
  if (loaded.quantization?.gates)
    throw new UserError('ONNX cannot express lazy gates, which remember the step before; export a model without them');
  const layers: ReadonlyMap<string, QuantizedLayer> = loaded.quantization?.layers ?? new Map();
  if (loaded.quantization?.base || [...layers.values()].some(isHashed))
    throw new UserError('Hashed attention and differences from a base cannot be exported to ONNX');
  const writeLayer = (site: LayerSite): string => {
    const layer = layers.get(site.definition.name);
    return layer ? quantizedForm(site, layer, form) : floatForm(site);
  };
  return isLoadedOnnx(loaded)
    ? exportEdited(loaded, new Set(layers.keys()), writeLayer)
    : exportNetwork(loaded.network, writeLayer, size);
}
