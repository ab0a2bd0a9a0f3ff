// How any network is built from a checkpoint, whole or around its quantized layers, and how what is left of it is saved.

import { join } from 'node:path';
import { writeFileAtomic } from '../formats/files.js';
import { readSafetensors, writeSafetensors } from '../formats/weights/safetensors.js';
import { CONFIG_FILE, type WeightSource } from '../formats/weights/source.js';
import type { StoredTensor } from '../formats/weights/stored-tensor.js';
import type { Updates } from './add-ons/lora-matching.js';
import type { AttentionPrecision, Layer } from './layer.js';
import { Checkpoint } from './parameters.js';

// Not diffusers' own file name, so that no other tool mistakes the remainder for a whole model.
const REMAINDER = 'remainder.safetensors';

/** What a decoder and a text encoder have in common: all that quantizing one needs. */
export interface Component {
  readonly layers: readonly Layer[];
  readonly attention: AttentionPrecision;
  /** Writes all that is needed to load it again, except the `replaced` layers' weights and the `omitted` tensors. */
  saveRemainder(folder: string, replaced: readonly Layer[], omitted?: RegExp): Promise<void>;
}

export interface ComponentSource extends WeightSource {
  /** Present for a quantized one: the layers whose float weights it may lack, and what gives them their kernels. */
  quantized?(): { readonly replaced: ReadonlySet<string>; install(component: Component): void };
  /** Of a quantized denoiser: the LoRAs that it runs beside its own weights. */
  readonly updates?: Updates;
  /** Of a tokenizer: the words that embeddings add, in lower case, with their ids. */
  readonly learned?: ReadonlyMap<string, readonly number[]>;
}

export function readRemainder(folder: string): Map<string, StoredTensor> {
  return readSafetensors(join(folder, REMAINDER)).tensors;
}

/** A tensor that several layers share goes only if all of them are replaced. */
export function remainderWriter(config: unknown, { layers, needed }: Checkpoint): Component['saveRemainder'] {
  const keysOf = (some: readonly Layer[]): Set<string> => new Set(some.flatMap((layer) => layer.definition.weightKeys));
  return async (folder, replaced, omitted) => {
    const [dropped, kept] = [keysOf(replaced), keysOf(layers.filter((layer) => !replaced.includes(layer)))];
    const tensors = [...needed].filter(([key]) => (kept.has(key) || !dropped.has(key)) && !omitted?.test(key));
    writeFileAtomic(join(folder, CONFIG_FILE), `${JSON.stringify(config, null, 2)}\n`);
    writeSafetensors(join(folder, REMAINDER), new Map(tensors));
  };
}

export function loadComponent<Built extends object>(
  source: ComponentSource,
  build: (config: unknown, checkpoint: Checkpoint) => Built,
): Built & Component {
  const [config, quantized] = [source.config(), source.quantized?.()];
  const checkpoint = new Checkpoint(source.origin, source.tensors(), quantized?.replaced);
  const { layers, attention } = checkpoint;
  const saveRemainder = remainderWriter(config, checkpoint);
  const component = { ...build(config, checkpoint), layers, attention, saveRemainder };
  quantized?.install(component);
  return component;
}
