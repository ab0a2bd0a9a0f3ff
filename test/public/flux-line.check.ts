// What can be checked of FLUX.1, FLUX.2-klein and Z-Image without their trained weights.
import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import test, { type ExecutionContext } from 'ava';
import crc32 from 'crc-32';
import { readJson } from '../../formats/files.js';
import { readSafetensors } from '../../formats/weights/safetensors.js';
import { folderSource, type WeightSource } from '../../formats/weights/source.js';
import { decodedTensor, type StoredTensor, toFloat32 } from '../../formats/weights/stored-tensor.js';
import { flux } from '../../models/flux/family.js';
import { flux2Klein } from '../../models/flux2/family.js';
import { weightsIn } from '../../models/layer.js';
import { loadNetwork } from '../../models/load.js';
import { encode } from '../../models/text/encoder.js';
import { loadTextEncoder } from '../../models/text/load.js';
import { loadVae } from '../../models/vae/load.js';
import { zImage } from '../../models/z-image/family.js';
import { packagePath } from '../../paths.js';
import { toArray } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { Generator } from '../../tensor/random.js';
import { type Shape, sizeOf, Tensor } from '../../tensor/tensor.js';
import { tempFolder } from '../formats/support.js';
import { largestError, seededWeight } from '../models/support.js';
import { PUBLIC } from './folder.js';

const FOLDERS = { klein: 'flux2-klein-4b', flux: 'flux', 'z-image': 'z-image' };
const FAMILIES = { klein: flux2Klein, flux, 'z-image': zImage };
/** The copy of klein's config was edited; this is how it is published. */
const PUBLISHED = { klein: { in_channels: 128, out_channels: null, patch_size: 1 } };
const [PERIOD, HUGE_CHANNELS, HUGE] = [65521, [7, 1500], 1000];
const WAVE = new Generator(0).uniform(PERIOD).map((value) => 2 * value - 1);

type Name = keyof typeof FOLDERS;
type Patterns = Record<string, [shape: Shape, blocks: number[]][]>;

const fixture = (name: string): string => packagePath('test', 'fixtures', 'flux-line', name);
const SHAPES = readJson(fixture('shapes.json')) as Record<Name, Record<string, Patterns>>;

/** The tensors that diffusers or transformers gives a part at full size, up to its first `depth` blocks. */
function shapesOf(name: Name, part: string, depth = Infinity): Record<string, Shape> {
  const entries = Object.entries(SHAPES[name][part]).flatMap(([pattern, kinds]) =>
    kinds.flatMap(([shape, blocks]) =>
      blocks
        .filter((block) => block < depth || !/(blocks|layers|refiner)\.#/.test(pattern))
        .map((block) => [pattern.replace('#', String(block)), shape]),
    ),
  );
  return Object.fromEntries(entries);
}

/** Mirrors `tiled_weight` in test/reference/flux_public.py. */
function tiledWeight(key: string, shape: Shape): StoredTensor {
  if (shape.length < 2) return seededWeight(key, shape);
  const [columns, start] = [sizeOf(shape.slice(1)), (crc32.str(key) >>> 0) % PERIOD];
  return decodedTensor(shape, undefined, columns, (first, rows) => {
    const [values, scale] = [new Float32Array(rows * columns), Math.sqrt(3 / columns)];
    for (let at = 0; at < Math.min(PERIOD, values.length); at++)
      values[at] = WAVE[(start + first * columns + at) % PERIOD] * scale;
    for (let filled = PERIOD; filled < values.length; filled *= 2) values.copyWithin(filled, 0, filled);
    for (const row of key.includes('x_embedder') ? HUGE_CHANNELS : [])
      for (let at = 0; at < columns; at++) values[(row - first) * columns + at] *= HUGE;
    return values;
  });
}

function sourceOf(name: Name, part: string, shapes = shapesOf(name, part), changes: object = {}): WeightSource {
  const folder = folderSource(join(PUBLIC, 'configs', FOLDERS[name], part));
  const published = part === 'transformer' && name === 'klein' && PUBLISHED.klein;
  return {
    ...folder,
    config: () => ({ ...(folder.config() as object), ...published, ...changes }),
    tensors: () => new Map(Object.entries(shapes).map(([key, shape]) => [key, tiledWeight(key, shape)])),
  };
}

function noise(seed: number, shape: Shape): Tensor {
  return Tensor.of(new Generator(seed).normal(sizeOf(shape)), shape);
}

function assertBlock(t: ExecutionContext, name: string, forward: () => Tensor): void {
  const stored = readSafetensors(fixture('blocks.safetensors')).tensors.get(name) as StoredTensor;
  const expected = Tensor.of(toFloat32(stored), stored.shape);
  const [error, largest] = [scope(() => largestError(forward(), expected)), Math.max(...toArray(expected))];
  t.log(`off by ${error.toExponential(1)}, in values up to ${largest.toFixed(1)}`);
  t.true(error < 1e-4);
}

test('every tensor of the published configs is taken, at its shape', (t) => {
  const millions = (name: Name): number[] => {
    const { components, encoderUses } = FAMILIES[name];
    const encoders = Object.keys(components).filter((part) => components[part] === 'encoder');
    return [
      loadNetwork(sourceOf(name, 'transformer')).network,
      ...encoders.map((part) => loadTextEncoder(sourceOf(name, part), undefined, encoderUses?.[part])),
      loadVae(sourceOf(name, 'vae')),
    ].map(({ layers }) => Math.round(weightsIn(layers) / 1e6));
  };
  // Qwen3's 36 layers have 101 million weights each, of which klein reads 27 layers and Z-Image 35.
  t.deepEqual(millions('klein'), [3876, 2725, 84]);
  t.deepEqual(millions('flux'), [11888, 85, 4631, 84]);
  t.deepEqual(millions('z-image'), [6154, 3532, 84]);
});

test("those names are the ones in FLUX.1's published indexes, and the shapes those of FLUX.2's autoencoder", (t) => {
  for (const [part, file] of [
    ['transformer', 'diffusion_pytorch_model'],
    ['text_encoder_2', 'model'],
  ]) {
    const index = readJson(join(PUBLIC, 'configs', 'flux', part, `${file}.safetensors.index.json`));
    const names = Object.keys((index as { weight_map: object }).weight_map);
    t.deepEqual(Object.keys(shapesOf('flux', part)).sort(), names.sort());
  }
  const { state_dict_keys } = readJson(join(PUBLIC, 'keys', 'flux2_vae_bfl_keys.json')) as Record<string, object>;
  const sizes = (shapes: object): number[] => Object.values(shapes).map(sizeOf).sort();
  t.deepEqual(sizes(shapesOf('klein', 'vae')), sizes(state_dict_keys));
});

const ONE_BLOCK = {
  klein: { changes: { num_layers: 1, num_single_layers: 1 }, sample: [1, 128, 2, 3], width: 7680 },
  flux: { changes: { num_layers: 1, num_single_layers: 1, guidance_embeds: true }, sample: [1, 16, 4, 6], width: 4096 },
  'z-image': { changes: { n_layers: 1, n_refiner_layers: 1 }, sample: [1, 16, 4, 6], width: 2560 },
};

for (const name of Object.keys(FOLDERS) as Name[]) {
  test.serial(`${name}: full-width blocks match diffusers, with huge activations in two channels`, (t) => {
    const { changes, sample, width } = ONE_BLOCK[name];
    const shapes = shapesOf(name, 'transformer', 1);
    for (const key of name === 'flux' ? Object.keys(shapes) : [])
      shapes[key.replace('timestep_embedder', 'guidance_embedder')] = shapes[key];
    const { network } = loadNetwork(sourceOf(name, 'transformer', shapes, changes));
    const context = noise(2, [1, 5, width]);
    for (const channel of HUGE_CHANNELS) context.data[channel] *= 10 * HUGE;
    const conditioning = { context, pooled: noise(3, [1, 768]), guidance: Tensor.of([3.5]), lengths: Tensor.of([5]) };
    assertBlock(t, name, () =>
      network.forward({ sample: noise(1, sample), timesteps: Tensor.of([625]), conditioning }),
    );
  });

  test.serial(`${name}: the real tokenizer gives transformers' ids on awkward prompts`, async (t) => {
    const { prompts, ids } = readJson(fixture('tokens.json')) as { prompts: string[]; ids: Record<Name, number[][]> };
    const [folder, [part, encoder]] = [tempFolder(t), name === 'flux' ? ['_2', 't5'] : ['', 'qwen3']];
    cpSync(join(PUBLIC, 'configs', FOLDERS[name], `tokenizer${part}`), folder, { recursive: true });
    const file = join(PUBLIC, 'tokenizers', encoder, 'tokenizer.json');
    writeFileSync(join(folder, 'tokenizer.json'), part ? readFileSync(file) : gunzipSync(readFileSync(`${file}.gz`)));
    const components = { [`tokenizer${part}`]: folderSource(folder) };
    const tokenizer = await FAMILIES[name].tokenizers?.[`text_encoder${part}`](components);
    const pad = { klein: 151643, flux: 0, 'z-image': undefined }[name];
    for (const [at, prompt] of prompts.entries()) {
      const padding = pad === undefined ? [] : Array(512 - ids[name][at].length).fill(pad);
      t.is(String(tokenizer?.encode(prompt).ids), String([...ids[name][at], ...padding]), JSON.stringify(prompt));
    }
  });
}

test.serial('a full-width layer of Qwen3 matches transformers, padding included', (t) => {
  const shapes = { ...shapesOf('klein', 'text_encoder', 1), 'model.embed_tokens.weight': [8, 2560] };
  const encoder = loadTextEncoder(sourceOf('klein', 'text_encoder', shapes, { num_hidden_layers: 1, vocab_size: 8 }));
  assertBlock(t, 'qwen3', () => encode(encoder, [Object.assign([3, 1, 4, 0, 0], { padding: 2 })]));
});
