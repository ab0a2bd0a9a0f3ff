import test from 'ava';
import { loadVae } from '../../models/vae/load.js';
import { scope } from '../../tensor/memory.js';
import { sizeOf, Tensor } from '../../tensor/tensor.js';
import { refusal } from '../formats/support.js';
import { assertMatches, folderOf, largestError, modelOf, oldAttentionKey, recorded, renamed } from './support.js';

for (const [name, tileAbove] of [
  ['vae-sd1', undefined],
  ['vae-options', undefined],
  ['vae-tiled', 16],
  ['vae-tiny', undefined],
  ['vae-tiny-options', undefined],
  ['vae-tiny-pool', undefined],
] as const) {
  test(`${name} decodes and encodes as diffusers does`, (t) => {
    const vae = loadVae(folderOf(t, modelOf(name)), { tileAbove });
    const { latents, decoded, encoded } = recorded(name);
    t.like(vae, { scale: decoded.length(2) / latents.length(2), latentChannels: latents.length(1) });
    assertMatches(t, () => vae.decode(latents), decoded);
    assertMatches(t, () => vae.encode(decoded), encoded);
  });
}

test('loads the old attention keys', (t) => {
  const vae = loadVae(folderOf(t, renamed(modelOf('vae-sd1'), oldAttentionKey)));
  const { latents, decoded } = recorded('vae-sd1');
  assertMatches(t, () => vae.decode(latents), decoded);
});

test('tiling starts above 1024 pixels', (t) => {
  const folder = folderOf(t, modelOf('vae-tiled'));
  const [usual, untiled] = [loadVae(folder), loadVae(folder, { tileAbove: Infinity })];
  const difference = (pixels: number): number => {
    const latents = Tensor.of(recorded('vae-tiled').decoded.data.subarray(0, 2 * pixels), [1, 4, 1, pixels / 2]);
    return scope(() => largestError(usual.decode(latents), untiled.decode(latents)));
  };
  t.is(difference(1024), 0);
  t.true(difference(1026) > 0.01);
});

test('refuses an image that is no whole number of latents', (t) => {
  const vae = loadVae(folderOf(t, modelOf('vae-sd1')));
  t.throws(() => vae.encode(Tensor.zeros([1, 3, 16, 20])), refusal(/20x16 image.*multiples of 8/));
});

test('refuses other autoencoders and options by name', (t) => {
  const refuses = (changes: object, message: RegExp): unknown =>
    t.throws(() => loadVae(folderOf(t, modelOf('vae-tiled', changes))), refusal(message));
  refuses({ _class_name: 'VQModel' }, /"_class_name" is "VQModel"/);
  refuses({ block_out_channels: [8] }, /"down_block_types".*needs 1 entr/);
  refuses({ use_quant_conv: false }, /unused quant_conv\./);
});

for (const name of ['vae-tiny', 'vae-tiny-options', 'vae-tiny-pool']) {
  test(`${name} decodes in bands to the same bits`, (t) => {
    const folder = folderOf(t, modelOf(name));
    const [whole, banded] = [loadVae(folder), loadVae(folder, { tileAbove: 7 })];
    const shape = [1, whole.latentChannels, 29, 2];
    const latents = Tensor.of(recorded('vae-tiled').decoded.data.subarray(0, sizeOf(shape)), shape);
    t.is(
      scope(() => largestError(banded.decode(latents), whole.decode(latents))),
      0,
    );
  });
}

test('a tiny autoencoder marks its end layers, and refuses what it does not run', (t) => {
  const ends = loadVae(folderOf(t, modelOf('vae-tiny'))).layers.filter(
    ({ definition }) => definition.role !== 'hidden',
  );
  t.deepEqual(
    ends.map(({ name, definition }) => `${name} ${definition.role}`),
    ['encoder.layers.0 first', 'encoder.layers.14 last', 'decoder.layers.0 first', 'decoder.layers.18 last'],
  );
  const refuses = (changes: object, message: RegExp): unknown =>
    t.throws(() => loadVae(folderOf(t, modelOf('vae-tiny', changes))), refusal(message));
  refuses({ upsample_fn: 'bilinear' }, /"upsample_fn" is "bilinear"/);
  refuses({ num_decoder_blocks: [3] }, /"num_decoder_blocks".*needs 4 entries/);
});
