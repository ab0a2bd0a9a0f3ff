import { z } from 'zod';
import { fileError } from '../formats/file-errors.js';
import { parseWith } from '../formats/files.js';
import { configName, type WeightSource } from '../formats/weights/source.js';
import { withUpdates } from './add-ons/lora-weights.js';
import { duringCall } from './call.js';
import { type ComponentSource, readRemainder, remainderWriter } from './component.js';
import { denoiserSource } from './denoiser-source.js';
import { FAMILIES } from './families.js';
import type { Family } from './family.js';
import type { LoadedNetwork, Network } from './network.js';
import { isOnnxNetwork, loadOnnxNetwork } from './onnx/denoiser.js';
import { Checkpoint } from './parameters.js';

const NETWORKS: Family['networks'] = Object.assign({}, ...FAMILIES.map(({ networks }) => networks));

const classSchema = z.looseObject({ _class_name: z.enum(Object.keys(NETWORKS)) });

export function buildNetwork(json: unknown, checkpoint: Checkpoint): Network {
  const config = parseWith(classSchema, json, configName(checkpoint));
  const className = FAMILIES.map(({ currentClass }) => currentClass?.(config)).find(Boolean) ?? config._class_name;
  const network = new NETWORKS[className](config, checkpoint);
  checkpoint.finish();
  const forward = network.forward.bind(network);
  network.forward = (input) => duringCall(input, () => forward(input));
  return Object.assign(network, { attention: checkpoint.attention });
}

function remainderOf({ origin, merged, updates }: ComponentSource): ReturnType<WeightSource['tensors']> {
  if (merged) throw fileError(merged, 'it cannot join a quantized model; quantize the two together');
  return updates ? withUpdates(readRemainder(origin), updates) : readRemainder(origin);
}

/**
 * Opens a network. With `replaced`, it opens what `saveRemainder` wrote, and the caller must give those layers their
 * kernels. Weights are read when a layer is first used.
 */
export function loadNetwork(weights: WeightSource | string, replaced?: ReadonlySet<string>): LoadedNetwork {
  const source = denoiserSource(weights);
  if (isOnnxNetwork(source.origin, replaced)) return loadOnnxNetwork(source.origin, replaced);
  const config = source.config();
  const checkpoint = new Checkpoint(source.origin, replaced ? remainderOf(source) : source.tensors(), replaced);
  return {
    network: buildNetwork(config, checkpoint),
    saveRemainder: remainderWriter(config, checkpoint),
    tensors: checkpoint.needed,
  };
}
