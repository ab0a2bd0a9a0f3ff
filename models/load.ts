import { existsSync, statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { z } from 'zod';
import { openWeights, readWeightFile } from '../formats/checkpoint.js';
import { fileError } from '../formats/file-errors.js';
import { parseWith, readJson, writeFileAtomic } from '../formats/files.js';
import { readSafetensors, writeSafetensors } from '../formats/safetensors.js';
import { isRecord } from '../formats/text.js';
import { duringCall } from './call.js';
import { companionOf } from './companions.js';
import { DiT } from './dit/dit.js';
import { withCurrentKeys } from './key-renaming.js';
import type { LoadedNetwork, Network, NetworkParts } from './network.js';
import { isOnnxNetwork, loadOnnxNetwork } from './onnx/denoiser.js';
import { Checkpoint } from './parameters.js';
import { ConditionalUNet } from './unet/conditional.js';
import { MotionUNet } from './unet/motion.js';
import { UNet } from './unet/unet.js';
import { Edsr, surveyEdsr } from './upscalers/edsr.js';
import { WanTransformer } from './wan/transformer.js';

// Not diffusers' own file name, so that no other tool mistakes the remainder for a whole model.
const REMAINDER = 'remainder.safetensors';

const FAMILIES: Record<string, new (config: object, checkpoint: Checkpoint) => Network> = {
  DiTTransformer2DModel: DiT,
  Transformer2DModel: DiT,
  UNet2DModel: UNet,
  UNet2DConditionModel: ConditionalUNet,
  UNetMotionModel: MotionUNet,
  WanTransformer3DModel: WanTransformer,
  EDSR: Edsr,
};

const familySchema = z.looseObject({ _class_name: z.enum(Object.keys(FAMILIES)) });

export function buildNetwork(json: unknown, checkpoint: Checkpoint): Network {
  const config = parseWith(familySchema, json, join(checkpoint.origin, 'config.json'));
  const network = new FAMILIES[config._class_name](config, checkpoint);
  checkpoint.finish();
  const forward = network.forward.bind(network);
  network.forward = (input) => duringCall(input, () => forward(input));
  return network;
}

/** A single file is an EDSR checkpoint. A config.json beside it that names that class overrides what it implies. */
export function readParts(path: string, isRemainder: boolean): NetworkParts {
  if (!statSync(path, { throwIfNoEntry: false })?.isFile()) {
    const config = readJson(join(path, 'config.json'));
    const stored = isRemainder ? readSafetensors(join(path, REMAINDER)).tensors : withCurrentKeys(openWeights(path));
    const companion = companionOf(path);
    if (companion && isRemainder)
      throw fileError(companion.folder, 'it cannot join a quantized model; quantize the two together');
    return companion?.merge({ config, stored }, companion.folder) ?? { config, stored };
  }
  const { config, stored } = surveyEdsr(path, readWeightFile(path));
  const beside = join(dirname(path), 'config.json');
  const stated = existsSync(beside) ? readJson(beside) : undefined;
  return { config: isRecord(stated) && stated._class_name === 'EDSR' ? { ...config, ...stated } : config, stored };
}

/**
 * Opens a network's folder or file. With `replaced`, it opens what `saveRemainder` wrote, and the caller must give those
 * layers their kernels. Weights are read when a layer is first used.
 */
export function loadNetwork(folder: string, replaced?: ReadonlySet<string>): LoadedNetwork {
  if (isOnnxNetwork(folder, replaced)) return loadOnnxNetwork(folder, replaced);
  return assembleNetwork(folder, readParts(folder, replaced !== undefined), replaced);
}

/** Likewise from parts in memory. `origin` names them in errors. */
export function assembleNetwork(
  origin: string,
  { config, stored }: NetworkParts,
  replaced?: ReadonlySet<string>,
): LoadedNetwork {
  const checkpoint = new Checkpoint(origin, stored, replaced);
  return {
    network: buildNetwork(config, checkpoint),
    async saveRemainder(target, layers) {
      const dropped = new Set(layers.flatMap((layer) => layer.definition.weightKeys));
      writeFileAtomic(join(target, 'config.json'), `${JSON.stringify(config, null, 2)}\n`);
      writeSafetensors(join(target, REMAINDER), new Map([...checkpoint.needed].filter(([key]) => !dropped.has(key))));
    },
  };
}
