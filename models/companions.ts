// Weights that belong to a denoiser but lie in a folder beside its own. They are merged into it as it is opened, so a
// quantized copy holds them itself.
import { existsSync } from 'node:fs';
import { basename, join, resolve } from 'node:path';
import { openWeights } from '../formats/checkpoint.js';
import { readJson } from '../formats/files.js';
import { isRecord } from '../formats/text.js';
import type { NetworkParts } from './network.js';
import { withMotionAdapter } from './unet/motion.js';
import { CONDITIONING } from './wan/learned-conditioning.js';

export const MOTION_ADAPTER = 'motion_adapter';

interface Companion {
  readonly name: string;
  /** The folder and the class of the denoiser that it belongs to. */
  readonly beside: string;
  readonly family: string;
  merge(parts: NetworkParts, folder: string): NetworkParts;
}

function withConditioning({ config, stored }: NetworkParts, folder: string): NetworkParts {
  const own = [...openWeights(folder)].map(([key, tensor]) => [`${CONDITIONING}.${key}`, tensor] as const);
  return { config, stored: new Map([...stored, ...own]) };
}

const COMPANIONS: readonly Companion[] = [
  { name: CONDITIONING, beside: 'transformer', family: 'WanTransformer3DModel', merge: withConditioning },
  { name: MOTION_ADAPTER, beside: 'unet', family: 'UNet2DConditionModel', merge: withMotionAdapter },
];

export function companionOf(denoiser: string): (Companion & { readonly folder: string }) | undefined {
  const companion = COMPANIONS.find(({ beside }) => beside === basename(resolve(denoiser)));
  if (!companion) return undefined;
  const [folder, configPath] = [join(denoiser, '..', companion.name), join(denoiser, 'config.json')];
  const config = existsSync(folder) && existsSync(configPath) ? readJson(configPath) : undefined;
  return isRecord(config) && config._class_name === companion.family ? { ...companion, folder } : undefined;
}
