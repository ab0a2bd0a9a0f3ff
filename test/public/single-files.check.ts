import { join } from 'node:path';
import test from 'ava';
import { readJson } from '../../formats/files.js';
import { flux2File } from '../../models/flux2/single-file.js';
import { loadNetwork } from '../../models/load.js';
import { findAutoencoder } from '../../models/single-file/autoencoder.js';
import { findDenoiserIn } from '../../models/single-file/contents.js';
import { loadTextEncoder } from '../../models/text/load.js';
import { stableDiffusionFile } from '../../models/unet/single-file.js';
import { loadVae } from '../../models/vae/load.js';
import { PUBLIC } from './folder.js';
import { emptyModel, listed, zeros } from './key-lists.js';

/** `edited` keys are those that the public copy has changed, or that belong to another variant. */
function assertAgrees(t, ours: object, path: string, edited: string[] = []): void {
  const theirs = readJson(join(PUBLIC, 'configs', path, 'config.json')) as object;
  const shared = Object.keys(ours).filter((key) => key in theirs && ![...edited, 'projection_dim'].includes(key));
  t.true(shared.length >= 5, path);
  for (const key of shared) t.deepEqual(ours[key], theirs[key], `${path}: ${key}`);
}

for (const [keys, configs, name] of [
  ['sd1-ldm.yaml', 'sd15', 'Stable Diffusion 1'],
  ['sdxl-sgm.yaml', 'sdxl', 'SDXL'],
  ['flux-flux.yaml', 'flux', 'FLUX.1-dev'],
]) {
  test(`every tensor of ${name} has its place and its shape`, (t) => {
    const { denoiser, components, published } = emptyModel(keys);
    t.is(published.name, name);
    // Opening refuses a tensor that is missing, unused or of another shape.
    t.true(loadNetwork(denoiser).network.layers.length > 200);
    assertAgrees(t, published.denoiser, `${configs}/${configs === 'flux' ? 'transformer' : 'unet'}`, [
      'guidance_embeds',
    ]);
    for (const [folder, source] of Object.entries(components)) {
      t.true((folder === 'vae' ? loadVae(source) : loadTextEncoder(source)).layers.length > 40);
      assertAgrees(t, published.components[folder], `${configs}/${folder}`);
    }
  });
}

test("Stable Diffusion 2 is given SD 2.1's configs", (t) => {
  const unet = new Map(findDenoiserIn(listed('sd1-ldm.yaml')).tensors);
  unet.set('middle_block.1.transformer_blocks.0.attn2.to_k.weight', zeros([1280, 1024]));
  const { denoiser, components } = stableDiffusionFile.identify(unet, 'model.ckpt');
  assertAgrees(t, denoiser, 'sd21/unet', ['sample_size']);
  for (const [folder, config] of Object.entries(components)) assertAgrees(t, config, `sd21/${folder}`);
});

test("FLUX.2's listed tensors have their places and their shapes", (t) => {
  const tensors = listed('flux2_transformer_bfl_keys.json');
  const { denoiser, components } = flux2File.identify(tensors, 'flux-2-klein-9b.safetensors');
  const source = (config: object, own) => ({
    origin: 'file',
    files: () => [],
    config: () => config,
    tensors: () => own,
  });
  t.true(loadNetwork(source(denoiser, flux2File.toDiffusers(tensors))).network.layers.length > 10);
  t.is(loadVae(source(components.vae, findAutoencoder(listed('flux2_vae_bfl_keys.json')))).latentChannels, 32);
  tensors.set('txt_in.weight', zeros([3072, 7680]));
  const small = flux2File.identify(tensors, 'flux-2-klein-4b.safetensors').components;
  for (const [folder, config] of Object.entries(small)) assertAgrees(t, config, `flux2-klein-4b/${folder}`);
});
