import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { readJson } from '../../formats/text.js';
import { storedFloats } from '../../formats/weights/stored-tensor.js';
import { loadNetwork } from '../../models/load.js';
import { encode } from '../../models/text/encoder.js';
import { loadTextEncoder } from '../../models/text/load.js';
import { loadVae } from '../../models/vae/load.js';
import { packagePath } from '../../paths.js';
import { toArray } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import type { Tensor } from '../../tensor/tensor.js';
import { refusal } from '../formats/support.js';
import { type Effects, mishandled, readOptions } from '../options.js';
import { copyFolder } from '../pipelines/support.js';
import { assertMatches, denoiserInput, encoded, folderOf, modelOf, recorded } from './support.js';

const { changes, cases } = readOptions<{ changes: object[]; cases: Record<string, Effects> }>('networks');

function outputOf(name: string, folder: string): Tensor {
  const { ids, latents } = recorded(name);
  if (latents) return loadVae(folder).decode(latents);
  if (!ids) return loadNetwork(folder).network.forward(denoiserInput(name));
  const encoder = loadTextEncoder(folder);
  return name === 'umt5' ? encode(encoder, [[...ids.data]]) : encoded(encoder, ids);
}

function writeConfig(folder: string, config: object): void {
  writeFileSync(join(folder, 'config.json'), JSON.stringify(config));
}

for (const [name, effects] of Object.entries(cases)) {
  test(`${name} follows or names each key that matters in diffusers, and takes every other`, async (t) => {
    const model = modelOf(name);
    const folder = folderOf(t, model);
    const run = (change: object): Float32Array => {
      writeConfig(folder, { ...model.config, ...change });
      return scope(() => toArray(outputOf(name, folder)).slice());
    };
    t.deepEqual(await mishandled(changes, effects, run), []);
  });
}

test('the expanding path may have its own depths', (t) => {
  const name = 'sd-reverse-depths';
  const folder = folderOf(t, modelOf(name));
  assertMatches(t, () => outputOf(name, folder), recorded(name).output);
});

test('a conditional UNet without a size has that of Stable Diffusion', (t) => {
  const { network } = loadNetwork(folderOf(t, modelOf('sd-options', { sample_size: null })));
  t.like(network.input, { height: 64, width: 64 });
});

test('a text encoder loads from the files of its whole model', (t) => {
  for (const [name, other] of [
    ['clip-sd1', 'text_projection.weight'],
    ['umt5', 'decoder.final_layer_norm.weight'],
  ]) {
    const { config, weights } = modelOf(name);
    weights.set(other, storedFloats(new Float32Array(4), [4]));
    const folder = folderOf(t, {
      config: name === 'umt5' ? config : { model_type: 'clip', text_config: config },
      weights,
    });
    assertMatches(t, () => outputOf(name, folder), recorded(name).output);
  }
});

test("another tool's quantized weights are refused by name", (t) => {
  for (const name of Object.keys(cases)) {
    const folder = folderOf(t, modelOf(name, { quantization_config: { quant_method: 'bitsandbytes' } }));
    t.throws(() => outputOf(name, folder), refusal(/"quantization_config".*use the original model/), name);
  }
});

test("Wan's autoencoder takes a key that diffusers does not, and refuses a scale that is not its own", (t) => {
  const folder = copyFolder(t, packagePath('test', 'fixtures', 'video', 'wan', 'vae'));
  const config = readJson(join(folder, 'config.json')) as object;
  writeConfig(folder, { ...config, clip_output: false });
  t.like(loadVae(folder), { scale: 8, frameScale: 4 });
  writeConfig(folder, { ...config, scale_factor_spatial: 16 });
  t.throws(() => loadVae(folder), refusal(/"scale_factor_spatial" is 16: the decoder enlarges by 8/));
});
