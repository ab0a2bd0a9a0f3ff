// The base of variants that are stored as differences. The last one stays loaded, so a job that switches to another of its
// variants reads only that variant's own small file.
import { UserError } from '../../errors.js';
import { fileError } from '../../formats/file-errors.js';
import type { WeightSource } from '../../formats/weights/source.js';
import { baseOf } from '../../quant/layer/base-layers.js';
import type { Base } from '../../quant/layer/extensions/delta-base.js';
import { isHashed } from '../../quant/layer/extensions/hashed-attention.js';
import type { QuantizedLayer } from '../../quant/layer/quantized-layer.js';
import { loadDenoiser } from '../../quant/saved-model.js';
import { slicesFormat } from '../../quant/weights/slices.js';
import { fileIdentities } from './file-identity.js';

let held: { readonly identity: string; readonly base: Base } | undefined;

export function checkBaseIsServed({ queue, backend }: { base?: string; queue?: string; backend?: string }): void {
  if (queue !== undefined) throw new UserError('Workers cannot be sent a base, so --base does not go with --queue');
  if (backend === 'onnx') throw new UserError('--base works only on the native backend');
}

function isMoreThanProduct(layer: QuantizedLayer): boolean {
  const { keyValueBits, format } = layer.settings;
  return isHashed(layer) || keyValueBits !== undefined || format?.kind === slicesFormat.kind;
}

export function heldBase(name: string, denoiser: WeightSource): Base {
  const identity = JSON.stringify(fileIdentities(denoiser.files()));
  if (held?.identity === identity) return held.base;
  const { network, quantization } = loadDenoiser(denoiser);
  if (quantization?.base) throw fileError(name, 'it holds only differences itself; give its own base with --base');
  if ([...(quantization?.layers.values() ?? [])].some(isMoreThanProduct))
    throw fileError(name, 'a model with hashed attention, rounded keys or sliced weights cannot be a base');
  held = { identity, base: baseOf(network, quantization?.layers) };
  return held.base;
}
