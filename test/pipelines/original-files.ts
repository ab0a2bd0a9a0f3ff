// Makes single files of the tiny pipelines, under the names that diffusers' converters were seen to take.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { readJson } from '../../formats/files.js';
import { openWeights } from '../../formats/weights/checkpoint.js';
import { writeSafetensors } from '../../formats/weights/safetensors.js';
import { type StoredTensor, storedFloats, storedHalves, toFloat32 } from '../../formats/weights/stored-tensor.js';
import { concatenated } from '../../tensor/values.js';
import { tempFolder } from '../formats/support.js';
import { tinyPipeline } from './support.js';

type Entries = [string, StoredTensor][];

const NAMES = readJson(tinyPipeline('original-names.json')) as Record<string, Record<string, string>>;

export function weightsOf(folder: string, prefix = ''): Entries {
  return [...openWeights(tinyPipeline(folder))].map(([name, tensor]) => [prefix + name, tensor]);
}

function joined(name: string, parts: StoredTensor[], swaps: boolean): StoredTensor {
  const values = concatenated(parts.map(toFloat32));
  const shape = [parts.reduce((rows, part) => rows + part.shape[0], 0), ...parts[0].shape.slice(1)];
  if (name.endsWith('text_projection')) {
    const [rows, columns] = shape;
    return storedFloats(
      values.map((_, at) => values[(at % rows) * columns + Math.floor(at / rows)]),
      [columns, rows],
    );
  }
  const turned = swaps ? values.map((_, at) => values[(at + values.length / 2) % values.length]) : values;
  return storedFloats(turned, /attn_1\.(?!norm).*weight/.test(name) ? [...shape, 1, 1] : shape);
}

/** `like` is the folder whose names it has, if those are listed for another. */
export function originalOf(folder: string, like = folder): Entries {
  const left = new Map(weightsOf(folder));
  const entries = Object.entries(NAMES[like]).flatMap(([weight, list]) =>
    [
      [weight, list],
      [weight.replace(/weight$/, 'bias'), list.replaceAll('.weight', '.bias')],
    ].flatMap(([name, parts]): Entries => {
      const keys = parts.replace('~', '').split(' ');
      if (!left.has(keys[0]) || (name === weight && parts !== list)) return [];
      const tensor = joined(
        name,
        keys.map((key) => left.get(key)),
        parts.startsWith('~'),
      );
      for (const key of keys) left.delete(key);
      return [[name, tensor]];
    }),
  );
  return [...entries, ...left];
}

export function saveTensors(t, name: string, ...groups: Entries[]): string {
  const path = join(tempFolder(t), name);
  writeSafetensors(path, new Map(groups.flat()));
  return path;
}

/** ggml's Q8_0, or floats for a vector or for rows that are not whole blocks. */
function ggmlTensor(tensor: StoredTensor): [type: number, data: Uint8Array] {
  const values = toFloat32(tensor);
  if (tensor.shape.length < 2 || values.length % 32 !== 0) return [0, new Uint8Array(values.buffer)];
  const blocks = Array.from({ length: values.length / 32 }, (_, block) => {
    const own = values.subarray(32 * block, 32 * block + 32);
    const step = storedHalves(Float32Array.of(Math.max(...own.map(Math.abs)) / 126), [1]);
    const [size] = toFloat32(step);
    return Buffer.concat([
      step.bytes(),
      new Uint8Array(Int8Array.from(own, (value) => Math.round(value / size)).buffer),
    ]);
  });
  return [8, Buffer.concat(blocks)];
}

export function saveGguf(t, name: string, entries: Entries): string {
  const word = (value: number): Buffer => Buffer.from(Uint32Array.of(value).buffer);
  const size = (value: number): Buffer => Buffer.concat([word(value), word(0)]);
  const padded = (parts: Uint8Array[]): Buffer =>
    Buffer.concat(parts, 32 * Math.ceil(Buffer.concat(parts).length / 32));
  const header = [Buffer.from('GGUF'), word(3), size(entries.length), size(0)];
  let offset = 0;
  const data = entries.map(([key, tensor]) => {
    const [[type, bytes], { shape }] = [ggmlTensor(tensor), tensor];
    header.push(
      size(key.length),
      Buffer.from(key),
      word(shape.length),
      ...shape.toReversed().map(size),
      word(type),
      size(offset),
    );
    offset += padded([bytes]).length;
    return padded([bytes]);
  });
  const path = join(tempFolder(t), name);
  writeFileSync(path, Buffer.concat([padded(header), ...data]));
  return path;
}

export const EMPTY = storedFloats(new Float32Array(0), [0]);
export const prefixed = (prefix: string, entries) => entries.map(([name, tensor]) => [prefix + name, tensor]);

/** Groups of tensors, as each family's whole checkpoints have them. */
export const CHECKPOINTS = {
  sd1: () => [
    originalOf('sd1/unet', 'sd2/unet'),
    originalOf('sd1/vae', 'sd2/vae'),
    weightsOf('sd1/text_encoder', 'cond_stage_model.transformer.'),
    [
      ['model_ema.decay', EMPTY],
      ['alphas_cumprod', EMPTY],
    ],
  ],
  sd2: () => [
    ...['unet', 'vae', 'text_encoder'].map((part) => originalOf(`sd2/${part}`)),
    [['cond_stage_model.model.transformer.resblocks.2.ln_1.weight', EMPTY]],
  ],
  sdxl: () => [
    originalOf('sdxl/unet'),
    originalOf('sdxl/vae', 'sd2/vae'),
    weightsOf('sdxl/text_encoder', 'conditioner.embedders.0.transformer.'),
    originalOf('sdxl/text_encoder_2'),
  ],
  flux: () => [
    prefixed('model.diffusion_model.', originalOf('flux/transformer')),
    weightsOf('flux/vae', 'vae.'),
    weightsOf('flux/text_encoder', 'text_encoders.clip_l.transformer.'),
    weightsOf('flux/text_encoder_2', 'text_encoders.t5xxl.transformer.'),
  ],
  klein: () => [
    prefixed('model.diffusion_model.', originalOf('klein/transformer')),
    weightsOf('klein/vae', 'vae.'),
    weightsOf('klein/text_encoder', 'text_encoders.qwen3_4b.transformer.'),
  ],
};
