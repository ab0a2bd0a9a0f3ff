// Weights in 8-bit floats. ComfyUI and others may store a scale beside each, which multiplies it.
import { fileError } from '../file-errors.js';
import { decodedTensor, elementCount, rowsOf, type StoredTensor, toFloat32 } from './stored-tensor.js';

const SCALE = /\.(scale_weight|weight_scale|weight_scale_inv)$/;
/** They mark a file as scaled, or are for rounding a layer's input to FP8, which is done only for a GPU's sake. */
const GPU_SETTINGS = /(^|\.)(scaled_fp8|scale_input|input_scale|comfy_quant)$/;
const FLOATS = ['F32', 'F16', 'BF16'];

const OTHER_QUANTIZERS: readonly (readonly [RegExp, string])[] = [
  [/\.weight\.(absmax|quant_state\b.*)$|\.SCB$/, 'bitsandbytes (NF4, FP4 or INT8)'],
  [/\.qweight$/, 'Nunchaku, GPTQ or AWQ'],
  [/\.weight_scale_2$/, 'NVFP4'],
  [/\.weight\._data\b/, 'Quanto'],
];

function refuse(path: string, form: string): never {
  throw fileError(path, `its weights are quantized with ${form}, which is not read; get a GGUF, FP8 or 16-bit copy`);
}

function isFp8({ dtype }: StoredTensor): boolean {
  return dtype.startsWith('F8_');
}

/** One scale for the tensor, one for each row, or a matrix with one for each tile. */
function withScale(path: string, name: string, weight: StoredTensor, scale: StoredTensor): StoredTensor {
  if (!(isFp8(weight) || FLOATS.includes(weight.dtype))) refuse(path, `scaled integers (${name} is ${weight.dtype})`);
  if (!FLOATS.includes(scale.dtype)) refuse(path, 'MXFP8');
  const [[rows = 0], [down = 1]] = [weight.shape, scale.shape];
  const [columns, across] = [elementCount(weight.shape.slice(1)), elementCount(scale.shape.slice(1))];
  if (rows * columns === 0 || rows % down !== 0 || columns % across !== 0)
    throw fileError(
      path,
      `${name} has shape [${weight.shape}], which its scales of shape [${scale.shape}] do not tile`,
    );
  const [height, width] = [rows / down, columns / across];
  const decode = (first: number, count: number): Float32Array => {
    const [values, scales] = [toFloat32(rowsOf(weight, first, count)), toFloat32(scale)];
    for (let tile = 0, at = 0; tile < count * across; tile++) {
      const factor = scales[Math.floor((first + Math.floor(tile / across)) / height) * across + (tile % across)];
      for (const end = at + width; at < end; at++) values[at] *= factor;
    }
    return values;
  };
  return decodedTensor(weight.shape, weight.encoding, columns, decode);
}

/** A file's tensors with their scales multiplied in, and those in FP8 marked. Other quantizers' files are refused. */
export function withScalesApplied(path: string, stored: ReadonlyMap<string, StoredTensor>): Map<string, StoredTensor> {
  const tensors = new Map<string, StoredTensor>();
  for (const [name, tensor] of stored) {
    for (const [pattern, form] of OTHER_QUANTIZERS) if (pattern.test(name)) refuse(path, form);
    if (GPU_SETTINGS.test(name)) continue;
    tensors.set(name, isFp8(tensor) ? { ...tensor, encoding: { name: 'FP8', bits: 8 } } : tensor);
  }
  for (const [name, scale] of stored) {
    const owner = name.replace(SCALE, '.weight');
    const weight = owner === name ? undefined : tensors.get(owner);
    if (!weight) continue;
    tensors.set(owner, withScale(path, owner, weight, scale));
    tensors.delete(name);
  }
  return tensors;
}
