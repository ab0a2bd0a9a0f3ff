import { z } from 'zod';
import { parseWith } from '../../formats/schema.js';
import { configName, sourceOf } from '../../formats/weights/source.js';
import { type Component, type ComponentSource, loadComponent } from '../component.js';
import { withCurrentKeys } from '../key-renaming.js';
import type { Checkpoint } from '../parameters.js';
import { buildAutoencoderKl } from './autoencoder-kl.js';
import { buildFlux2Vae } from './flux2.js';
import { buildTinyVae } from './tiny.js';
import type { Vae, VaeOptions } from './vae.js';
import { buildWanVae } from './wan.js';

/** By the `_class_name` in a config. */
const AUTOENCODERS: Readonly<Record<string, (config: object, checkpoint: Checkpoint, options: VaeOptions) => Vae>> = {
  AutoencoderKL: buildAutoencoderKl,
  AutoencoderKLFlux2: buildFlux2Vae,
  AutoencoderKLWan: buildWanVae,
  AutoencoderTiny: buildTinyVae,
};

const classSchema = z.looseObject({ _class_name: z.enum(Object.keys(AUTOENCODERS)).default('AutoencoderKL') });

/** Opens a pipeline's `vae` folder. Weights are read when a layer is first used. */
export function loadVae(weights: ComponentSource | string, options: VaeOptions = {}): Vae & Component {
  const source = sourceOf(weights);
  return loadComponent({ ...source, tensors: () => withCurrentKeys(source.tensors()) }, (json, checkpoint) => {
    const config = parseWith(classSchema, json, configName(source));
    checkpoint.rearranges = true;
    return AUTOENCODERS[config._class_name](config, checkpoint, options);
  });
}
