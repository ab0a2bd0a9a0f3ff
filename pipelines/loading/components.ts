// A model's networks besides its denoiser.
import { halved } from '../../formats/weights/stored-tensor.js';
import type { Component, ComponentSource } from '../../models/component.js';
import type { Family } from '../../models/family.js';
import type { Layer } from '../../models/layer.js';
import { type EncoderUse, WORD_TABLE } from '../../models/text/encoder.js';
import { loadTextEncoder } from '../../models/text/load.js';
import { loadVae } from '../../models/vae/load.js';
import { decoderLayers, ENCODER_PARTS } from '../../models/vae/vae.js';
import type { Quantization } from '../../quant/quantization.js';
import type { ModelFiles } from './model-files.js';

export interface ModelComponent {
  readonly folder: string;
  readonly role: 'decoder' | 'encoder';
  readonly source: ComponentSource;
  readonly use?: EncoderUse;
}

export function componentsOf({
  family,
  files,
}: {
  readonly family: Family;
  readonly files: ModelFiles;
}): ModelComponent[] {
  return Object.entries(family.components).flatMap(([folder, role]) => {
    const source = files.components[folder];
    return source && role !== 'tokenizer' ? { folder, role, source, use: family.encoderUses?.[folder] } : [];
  });
}

/** `layers` are those that a recipe may choose from, which leaves out a VAE's encoder. */
export function openComponent({ source, role, use }: ModelComponent): { whole: Component; layers: readonly Layer[] } {
  const whole = role === 'decoder' ? loadVae(source) : loadTextEncoder(source, undefined, use);
  return { whole, layers: role === 'decoder' ? decoderLayers(whole) : whole.layers };
}

/**
 * What stays in float beside a quantized component's layers. In float32, a word table and a VAE's encoder would be a
 * third of Stable Diffusion's folder, and float16 adds nothing to the error of 8-bit layers.
 */
export function floatRemainder({ source, role }: ModelComponent): ComponentSource {
  const bulky = role === 'decoder' ? ENCODER_PARTS : WORD_TABLE;
  const tensors: ComponentSource['tensors'] = () =>
    new Map([...source.tensors()].map(([key, stored]) => [key, bulky.test(key) ? halved(stored) : stored]));
  return { ...source, tensors };
}

/** Writes what a quantization leaves of a float component. A VAE keeps its encoder only if its model `encodes`. */
export function saveRemainder(
  folder: string,
  float: ModelComponent,
  quantization: Quantization,
  encodes = false,
): Promise<void> {
  const { whole, layers } = openComponent({ ...float, source: floatRemainder(float) });
  const replaced = layers.filter(({ name }) => quantization.layers.has(name));
  return whole.saveRemainder(folder, replaced, float.role === 'decoder' && !encodes ? ENCODER_PARTS : undefined);
}
