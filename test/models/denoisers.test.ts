import test from 'ava';
import { textInputs } from '../../models/conditioning.js';
import { intercepting } from '../../models/layer.js';
import { loadNetwork } from '../../models/load.js';
import { packagePath } from '../../paths.js';
import { scope } from '../../tensor/memory.js';
import { assertMatches, denoiserInput, folderOf, modelOf, recorded } from './support.js';

const CASES = [
  ...['dit-xl', 'dit-separate-embedders', 'dit-options'],
  ...['ddpm-cifar10', 'ddpm-celebahq', 'unet-scale-shift', 'unet-options', 'unet-no-middle', 'unet-plain-middle'],
  ...['sd1', 'sd2', 'sd-turbo', 'sd-options'],
];

for (const name of CASES) {
  test(`${name} matches diffusers`, (t) => {
    const { network } = loadNetwork(folderOf(t, modelOf(name)));
    const input = denoiserInput(name);
    assertMatches(t, () => network.forward(input), recorded(name).output);
  });
}

for (const [name, part] of [
  ['fashion-dit', 'transformer'],
  ['fashion-unet', 'unet'],
]) {
  test(`the bundled ${name} matches diffusers`, (t) => {
    const { network } = loadNetwork(packagePath('assets', name, part));
    assertMatches(t, () => network.forward(denoiserInput(name)), recorded(name).output);
  });
}

for (const name of ['dit-xl', 'unet-options', 'sd-options']) {
  test(`${name} lists its layers in the order that they run`, (t) => {
    const { network } = loadNetwork(folderOf(t, modelOf(name)));
    const called: string[] = [];
    intercepting(
      network.layers,
      (layer, kernel, x, fusion) => {
        called.push(layer.name);
        return kernel.forward(x, fusion);
      },
      () => scope(() => network.forward(denoiserInput(name))),
    );
    t.deepEqual(
      called,
      network.layers.map((layer) => layer.name),
    );
  });
}

test('a DiT keeps one embedder only if the blocks hold copies of it', (t) => {
  const embedders = (name: string): number =>
    loadNetwork(folderOf(t, modelOf(name))).network.layers.filter((layer) => layer.name.endsWith('linear_1')).length;
  t.is(embedders('dit-xl'), 1);
  t.is(embedders('dit-separate-embedders'), 3);
});

test("a DiT's null class comes from its config", (t) => {
  t.like(loadNetwork(folderOf(t, modelOf('dit-separate-embedders'))).network, { classes: 7, nullClass: 7 });
  t.like(loadNetwork(folderOf(t, modelOf('dit-xl'))).network, { className: 'DiTTransformer2DModel', nullClass: 1000 });
});

test('a conditional UNet states its context and default size', (t) => {
  const { network } = loadNetwork(folderOf(t, modelOf('sd2')));
  t.like(network, { classes: 0, conditioning: textInputs(12), input: { channels: 4, height: 96, width: 96 } });
  t.throws(() => scope(() => network.forward({ ...denoiserInput('sd2'), conditioning: {} })), {
    message: /needs a text context/,
  });
});

test('the sample_size of 32 in early Stable Diffusion configs means 64', (t) => {
  const side = (version: string): number =>
    loadNetwork(folderOf(t, modelOf('sd-options', { sample_size: 32, _diffusers_version: version }))).network.input
      .width;
  t.deepEqual(['0.2.2', '0.8.1', '0.9.0', '0.10.0.dev0', '0.43.0'].map(side), [64, 64, 32, 32, 32]);
});
