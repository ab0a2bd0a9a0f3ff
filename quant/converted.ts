// Runs weights that another tool has rounded, as in a GGUF or FP8 file, on the integer kernels. Their blocks have steps
// that our 4-bit grid cannot hold, so they are decoded and given 8 bits, whose error is small beside their own.
import { UserError } from '../errors.js';
import type { StoredTensor } from '../formats/weights/stored-tensor.js';
import { MAX_INTEGER_DEPTH, QUAD } from '../kernels/binding.js';
import { FloatKernel, type Layer, type LayerDefinition, weightCount } from '../models/layer.js';
import type { LoadedNetwork } from '../models/network.js';
import { bandsOf } from '../models/parameters.js';
import { dense, reshape } from '../tensor/layout.js';
import { scope } from '../tensor/memory.js';
import { applyPrologue, roundUp } from '../tensor/prologue.js';
import { fitGrid } from '../tensor/quantized/integer-matrix.js';
import { tapsOf } from '../tensor/spatial/window.js';
import { leastBy } from '../tensor/values.js';
import { forInputs } from './layer/input-transform.js';
import { IntegerKernel } from './layer/integer-kernel.js';
import { gridOf, type QuantizedLayer } from './layer/quantized-layer.js';

const PRECISION = { weightBits: 8, groupSize: 0, activationBits: 8 };
/** ggml gives every 32 inputs a step of their own. A rotation tames outliers as well, with one step for the token. */
const LARGEST_ROTATION = 64;

export interface Conversion {
  /** The form that most of the weights were in, such as "Q4_0" or "FP8". */
  readonly from: string;
  /** What it spent on each weight. */
  readonly bits: number;
  readonly layers: ReadonlyMap<string, QuantizedLayer>;
}

class ConvertedKernel extends IntegerKernel {}

interface Rounded {
  codes?: ArrayBuffer;
  scales?: ArrayBuffer;
}

/** Gives false if a value is not finite. Every value lies within the codes' range, so adding 128.5 and cutting rounds it. */
function roundRows(values: Float32Array, scales: Float32Array, codes: Int8Array): boolean {
  const depth = codes.length / scales.length;
  for (let row = 0; row < scales.length; row++) {
    const inverse = 1 / scales[row];
    for (let at = row * depth, end = at + depth; at < end; at++) {
      const code = (values[at] * inverse + 128.5) | 0;
      if (code === 0 && !(values[at] * inverse > -129)) return false;
      codes[at] = code - 128;
    }
  }
  return true;
}

/** This is most of the time that loading takes, so it goes band by band, in the cache, and never holds a layer in float. */
function roundWeights(definition: LayerDefinition, weights: readonly StoredTensor[], rotation: number): Rounded {
  const { name, inputs, outputs, window, parts = [] } = definition;
  const [grid, transform] = [gridOf(definition, PRECISION), forInputs(definition, { rotation })];
  const depth = grid.taps * inputs;
  const [codes, scales] = [new Int8Array(outputs * depth), new Float32Array(outputs)];
  let first = 0;
  for (const band of bandsOf(weights, parts[0].shape, window)) {
    const rows = band.length(0);
    scope(() => {
      // The rotation is orthogonal, so the weights get the same one as the inputs.
      const rotated = applyPrologue(reshape(band, [1, -1, inputs]), { transform });
      const values = dense(rotated).data.subarray(0, rows * depth);
      const own = fitGrid(values, { ...grid, rows }).scales;
      scales.set(own, first);
      if (!roundRows(values, own, codes.subarray(first * depth, (first + rows) * depth)))
        throw new UserError(`the weights of ${name} hold a NaN or an infinity`);
    });
    first += rows;
  }
  return { codes: codes.buffer, scales: scales.buffer };
}

/** The rounding is done when a tensor is read. The two are read together, so each waits only for the other. */
function convertedLayer(definition: LayerDefinition, weights: readonly StoredTensor[]): QuantizedLayer {
  const { inputs, outputs, role } = definition;
  // These see one row a sample, so a second product costs nothing.
  const isUnrounded = role === 'modulation' || role === 'time-embedding';
  const rotation = Math.min(LARGEST_ROTATION, inputs & -inputs);
  let unread: Rounded = {};
  const part = (name: keyof Rounded, dtype: 'U8' | 'F32', length: number): [string, StoredTensor] => {
    const bytes = (): Uint8Array => {
      if (!unread[name]) unread = roundWeights(definition, weights, rotation);
      const { [name]: buffer, ...rest } = unread;
      unread = rest;
      return new Uint8Array(buffer as ArrayBuffer);
    };
    return [name, { dtype, shape: [length], bytes }];
  };
  return {
    settings: {
      ...PRECISION,
      ...(rotation > 1 && { rotation }),
      ...(isUnrounded && { activations: { kind: 'unrounded' } }),
    },
    tensors: new Map([part('codes', 'U8', weightCount(definition)), part('scales', 'F32', outputs)]),
  };
}

/** The first and last layers stay in float, as in the recipes. Undefined if no layer is left to convert. */
export function convertEncoded({ network, tensors }: LoadedNetwork): Conversion | undefined {
  const [layers, counts] = [new Map<string, QuantizedLayer>(), new Map<string, { bits: number; count: number }>()];
  for (const layer of network.layers) {
    const { definition } = layer;
    const { role, window, inputs, weightKeys } = definition;
    const weights = weightKeys.flatMap((key) => tensors?.get(key) ?? []);
    const from = weights.find(({ encoding }) => encoding)?.encoding;
    if (!from || role === 'first' || role === 'last') continue;
    if (tapsOf(window) * roundUp(inputs, QUAD) > MAX_INTEGER_DEPTH) continue;
    const converted = convertedLayer(definition, weights);
    layer.kernel = new ConvertedKernel(definition, converted);
    layers.set(layer.name, converted);
    counts.set(from.name, { bits: from.bits, count: (counts.get(from.name)?.count ?? 0) + weightCount(definition) });
  }
  if (layers.size === 0) return undefined;
  const [from, { bits }] = leastBy([...counts], ([, { count }]) => -count);
  return { from, bits, layers };
}

/** What a recipe leaves out runs in float, as it will when the result is saved and opened again. */
export function undoConversion(layers: readonly Layer[]): void {
  for (const layer of layers)
    if (layer.kernel instanceof ConvertedKernel) layer.kernel = new FloatKernel(layer.definition);
}
