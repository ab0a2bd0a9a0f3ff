// A LoRA on a layer that is quantized already: the codes stay as they are, and its factors join the low-rank branch.
import { UserError } from '../../errors.js';
import type { Updates } from '../../models/add-ons/lora-matching.js';
import { branchOf } from '../../models/add-ons/lora-weights.js';
import type { Layer } from '../../models/layer.js';
import { changesModule } from './extensions/registry.js';
import type { QuantizedLayer } from './quantized-layer.js';

export function withAddedBranches(
  quantized: ReadonlyMap<string, QuantizedLayer>,
  layers: readonly Layer[],
  updates: Updates,
): Map<string, QuantizedLayer> {
  const changed = new Map(quantized);
  for (const { name, definition } of layers) {
    const stored = quantized.get(name);
    if (!stored || !definition.parts?.some(({ key }) => updates.has(key))) continue;
    if (changesModule(stored))
      throw new UserError(`${name} has hashed attention, which a LoRA cannot change; give --lora to quantize`);
    changed.set(name, { ...stored, readAddedBranch: () => branchOf(definition, updates) });
  }
  return changed;
}
