// Runs weights that another tool has rounded, as in a GGUF or FP8 file, on the integer kernels. Their blocks have steps
// that our 4-bit grid cannot hold, so they are decoded and given 8 bits, whose error is small beside their own.
import type { StoredTensor } from '../formats/weights/stored-tensor.js';
import { MAX_INTEGER_DEPTH, QUAD } from '../kernels/binding.js';
import { FloatKernel, type Layer, type LayerDefinition, weightCount } from '../models/layer.js';
import type { LoadedNetwork } from '../models/network.js';
import { roundUp } from '../tensor/prologue.js';
import { tapsOf } from '../tensor/spatial/window.js';
import { leastBy } from '../tensor/values.js';
import { IntegerKernel } from './layer/integer-kernel.js';
import { initialState, roundedToNearest } from './layer/layer-state.js';
import { type QuantizedLayer, storeLayer } from './layer/quantized-layer.js';

const PRECISION = { weightBits: 8, groupSize: 0, activationBits: 8 };
/** ggml gives every 32 inputs a step of their own. A rotation tames outliers as well, with one step for the token. */
const LARGEST_ROTATION = 64;

export interface Conversion {
  /** The form that most of the weights were in, such as "Q4_0" or "FP8". */
  readonly from: string;
  readonly layers: ReadonlyMap<string, QuantizedLayer>;
}

class ConvertedKernel extends IntegerKernel {}

/** The rounding is done when a tensor is read. The two are read together, so each waits only for the other. */
function convertedLayer(definition: LayerDefinition): QuantizedLayer {
  const { inputs, outputs } = definition;
  const rotation = Math.min(LARGEST_ROTATION, inputs & -inputs);
  let unread = new Map<string, StoredTensor>();
  const part = (name: string, dtype: 'U8' | 'F32', length: number): [string, StoredTensor] => {
    const bytes = (): Uint8Array => {
      if (!unread.has(name))
        unread = new Map(storeLayer(roundedToNearest({ ...initialState(definition, PRECISION), rotation })).tensors);
      const tensor = unread.get(name) as StoredTensor;
      unread.delete(name);
      return tensor.bytes();
    };
    return [name, { dtype, shape: [length], bytes }];
  };
  return {
    settings: { ...PRECISION, ...(rotation > 1 && { rotation }) },
    tensors: new Map([part('codes', 'U8', weightCount(definition)), part('scales', 'F32', outputs)]),
  };
}

/** The first and last layers stay in float, as in the recipes. Undefined if no layer is left to convert. */
export function convertEncoded({ network, tensors }: LoadedNetwork): Conversion | undefined {
  const [layers, counts] = [new Map<string, QuantizedLayer>(), new Map<string, number>()];
  for (const layer of network.layers) {
    const { definition } = layer;
    const { role, window, inputs, weightKeys } = definition;
    const from = weightKeys.map((key) => tensors?.get(key)?.encoding?.name).find(Boolean);
    if (!from || role === 'first' || role === 'last') continue;
    if (tapsOf(window) * roundUp(inputs, QUAD) > MAX_INTEGER_DEPTH) continue;
    const converted = convertedLayer(definition);
    layer.kernel = new ConvertedKernel(definition, converted);
    layers.set(layer.name, converted);
    counts.set(from, (counts.get(from) ?? 0) + weightCount(definition));
  }
  return layers.size > 0 ? { from: leastBy([...counts], ([, count]) => -count)[0], layers } : undefined;
}

/** What a recipe leaves out runs in float, as it will when the result is saved and opened again. */
export function undoConversion(layers: readonly Layer[]): void {
  for (const layer of layers)
    if (layer.kernel instanceof ConvertedKernel) layer.kernel = new FloatKernel(layer.definition);
}
