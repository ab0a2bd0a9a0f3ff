// Tiny autoencoders as their authors publish them: tensors without a config, numbered by their place in a sequence.
import { basename } from 'node:path';
import { fileError } from '../../formats/file-errors.js';
import { readWeightFile } from '../../formats/weights/checkpoint.js';
import type { WeightSource } from '../../formats/weights/source.js';
import type { StoredTensor } from '../../formats/weights/stored-tensor.js';

const KEY = /^(?:(?:taesd_)?(encoder|decoder)\.)?(?:layers\.)?(\d+)\.(.+)$/;

/** An encoder or a decoder: each module's tensors, by its number in diffusers. */
interface Half {
  readonly kind: 'encoder' | 'decoder';
  readonly path: string;
  readonly modules: readonly (readonly [number, ReadonlyMap<string, StoredTensor>])[];
}

/** A file may hold both halves, under prefixes. One that holds anything else has none. */
function halvesIn(path: string): Half[] {
  const groups = new Map<string | undefined, Map<number, Map<string, StoredTensor>>>();
  for (const [key, tensor] of readWeightFile(path)) {
    const [, prefix, place, name] = KEY.exec(key) ?? [];
    if (!name) return [];
    const modules = groups.get(prefix) ?? new Map<number, Map<string, StoredTensor>>();
    groups.set(prefix, modules.set(Number(place), (modules.get(Number(place)) ?? new Map()).set(name, tensor)));
  }
  return [...groups.values()].flatMap((group) => {
    const sorted = [...group].sort(([a], [b]) => a - b);
    // The authors' decoder numbers its clamp too, and diffusers' does not.
    const modules = sorted.map(([place, tensors]) => [place - sorted[0][0], tensors] as const);
    const isConvolution = (at: number): boolean => modules.at(at)?.[1].get('weight')?.shape.length === 4;
    if (!isConvolution(0) || !isConvolution(-1) || !modules[1]?.[1].has('conv.0.weight')) return [];
    // Only the decoder has an activation between its first convolution and its first block.
    return [{ kind: modules[1][0] === 1 ? 'encoder' : 'decoder', path, modules }];
  });
}

/** Each lone convolution but the last opens a level, whose blocks follow it. */
function configOf({ kind, modules }: Half): object {
  const shapes: (readonly number[])[] = [];
  const counts: number[] = [];
  for (const [, tensors] of modules) {
    const shape = tensors.get('weight')?.shape;
    if (shape) counts[shapes.push(shape) - 1] = 0;
    else counts[shapes.length - 1]++;
  }
  const [inputs, outputs] = [shapes[0][1], shapes[shapes.length - 1][0]];
  return {
    ...(kind === 'encoder' ? { in_channels: inputs } : { latent_channels: inputs, out_channels: outputs }),
    [`${kind}_block_out_channels`]: shapes.slice(0, -1).map(([channels]) => channels),
    [`num_${kind}_blocks`]: counts.slice(0, -1),
  };
}

/** The one tiny decoder among some weight files, with its encoder if that is there too, as an AutoencoderTiny. */
export function tinyVaeSource(origin: string, paths: readonly string[]): WeightSource {
  const found = paths.flatMap(halvesIn);
  const [encoders, decoders] = ['encoder', 'decoder'].map((wanted) => found.filter(({ kind }) => kind === wanted));
  if (decoders.length > 1) {
    const names = decoders.map(({ path }) => basename(path)).join(', ');
    throw fileError(origin, `it holds several decoders, so name one of them: ${names}`);
  }
  if (decoders.length === 0) {
    throw fileError(
      origin,
      encoders.length > 0
        ? 'this is the encoder of a tiny autoencoder; give its decoder'
        : 'not a VAE: expected a folder with config.json and weights, a pipeline with vae/, or the weights of a tiny (TAESD) decoder',
    );
  }
  const halves = encoders.length === 1 ? [...encoders, ...decoders] : decoders;
  const entries = halves.flatMap(({ kind, modules }) =>
    modules.flatMap(([place, tensors]) =>
      [...tensors].map(([name, tensor]) => [`${kind}.layers.${place}.${name}`, tensor] as const),
    ),
  );
  return {
    origin: decoders[0].path,
    files: () => [...new Set(halves.map(({ path }) => path))],
    config: () => Object.assign({ _class_name: 'AutoencoderTiny' }, ...halves.map(configOf)),
    tensors: () => new Map(entries),
  };
}
