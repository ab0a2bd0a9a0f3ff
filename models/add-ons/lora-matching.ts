// Finds the weight that each module of a LoRA changes.
import { fileError } from '../../formats/file-errors.js';
import { elementCount } from '../../formats/weights/stored-tensor.js';
import type { Shape } from '../../tensor/tensor.js';
import type { LoraModule } from './lora-file.js';

const WEIGHT = '.weight';

/** What diffusers' first LoRAs called the projections of attention, in the UNet and in CLIP. */
const OLD_NAMES: readonly (readonly [RegExp, string])[] = [
  [/self_attn_to_(q|k|v|out)$/, 'self_attn_$1_proj'],
  [/_to_out$/, '_to_out_0'],
];

/** Modules by the key of the weight that they change. */
export type Updates = Map<string, LoraModule[]>;

/** kohya joins names with underscores, and only some versions of transformers nest them in `text_model`. */
function flattened(name: string): string {
  return name.replaceAll('.', '_').replace(/^text_model_/, '');
}

function checkFits(path: string, { key, down, mid, up }: LoraModule, weightKey: string, shape: Shape): void {
  const own = [up.shape[0], down.shape[1], ...(mid ?? down).shape.slice(2)];
  if (own[0] === shape[0] && own[1] === shape[1] && elementCount(own) === elementCount(shape)) return;
  throw fileError(
    path,
    `"${key}" is for a weight of [${own}], but ${weightKey} is [${shape}]; it is another model's LoRA`,
  );
}

/** Adds the modules to `updates`, and gives those that match none of the weights. */
export function matchLora(
  path: string,
  modules: readonly LoraModule[],
  shapes: ReadonlyMap<string, Shape>,
  updates: Updates,
): LoraModule[] {
  const weights = [...shapes].filter(([key, shape]) => key.endsWith(WEIGHT) && shape.length >= 2);
  const keys = new Map(weights.map(([key]) => [flattened(key.slice(0, -WEIGHT.length)), key]));
  return modules.filter((module) => {
    const name = flattened(module.name);
    const key = keys.get(name) ?? keys.get(OLD_NAMES.reduce((text, [old, now]) => text.replace(old, now), name));
    if (key === undefined) return true;
    checkFits(path, module, key, shapes.get(key) as Shape);
    if (module.scale !== 0) updates.set(key, [...(updates.get(key) ?? []), module]);
    return false;
  });
}
