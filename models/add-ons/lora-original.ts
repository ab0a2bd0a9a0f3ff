// LoRAs that were trained on a model's original code, as kohya's for SDXL and FLUX are, name its modules as that does.

import type { SingleFileLayout } from '../single-file/layout.js';
import { splitModule } from '../single-file/modules.js';
import type { LoraModule } from './lora-file.js';

/** The same change under diffusers' names. Those that the original fuses share its down factor. */
export function inDiffusersNames(
  module: LoraModule,
  layout: SingleFileLayout | undefined,
  config: unknown,
): LoraModule[] {
  const parts = layout?.underscoredModule(module.name.replaceAll('.', '_'), config);
  return (
    (parts && splitModule(parts, module.up)?.map((up, at) => ({ ...module, name: parts.names[at], up }))) ?? [module]
  );
}
