import { readFileSync } from 'node:fs';
import test from 'ava';
import { storedFloats } from '../../formats/weights/stored-tensor.js';
import { loadNetwork } from '../../models/load.js';
import { parseSchedulerConfig } from '../../samplers/config.js';
import { refusal } from '../formats/support.js';
import {
  assertMatches,
  denoiserInput,
  fixture,
  folderOf,
  modelOf,
  oldAttentionKey,
  recorded,
  renamed,
} from './support.js';

for (const layout of ['fp16-variant', 'bf16', 'sharded', 'bin']) {
  test(`loads a folder that diffusers saved as ${layout}`, (t) => {
    const { network } = loadNetwork(fixture('layouts', layout));
    assertMatches(t, () => network.forward(denoiserInput('layouts')), recorded('layouts').output);
  });
}

test('loads the old attention keys', (t) => {
  const model = renamed(modelOf('ddpm-cifar10'), oldAttentionKey);
  t.true(model.weights.has('mid_block.attentions.0.proj_attn.weight'));
  const { network } = loadNetwork(folderOf(t, model));
  assertMatches(t, () => network.forward(denoiserInput('ddpm-cifar10')), recorded('ddpm-cifar10').output);
});

test('reports an old key beside its new spelling as unused', (t) => {
  const model = modelOf('ddpm-cifar10');
  model.weights.set('mid_block.attentions.0.key.bias', storedFloats(new Float32Array(16), [16]));
  t.throws(() => loadNetwork(folderOf(t, model)), refusal(/unused mid_block\.attentions\.0\.key\.bias$/));
});

test('reports missing and unused keys together', (t) => {
  const model = renamed(modelOf('sd-options'), (key) => key.replace(/^conv_in\./, 'stem.'));
  t.throws(
    () => loadNetwork(folderOf(t, model)),
    refusal(/missing conv_in\.weight, conv_in\.bias; unused stem\.\w+, stem\.\w+$/),
  );
});

test('a long list of missing keys is cut short', (t) => {
  const folder = folderOf(t, modelOf('dit-separate-embedders', { num_layers: 5 }));
  t.throws(() => loadNetwork(folder), refusal(/missing transformer_blocks\.3\.\S+ \S+ \S+ and \d+ more$/));
});

const REFUSED: [string, object, RegExp][] = [
  ['dit-xl', { _class_name: 'SD3Transformer2DModel' }, /"_class_name" is "SD3Transformer2DModel"/],
  ['dit-xl', { norm_type: 'ada_norm_continuous' }, /"norm_type" is "ada_norm_continuous"/],
  ['dit-xl', { patch_size: 3 }, /patch_size must divide sample_size/],
  ['dit-xl', { attention_head_dim: 3 }, /must be a multiple of 4/],
  ['dit-xl', { num_layers: 0 }, /"num_layers" is 0/],
  ['dit-xl', { num_embeds_ada_norm: 10 }, /embedding_table\.weight has shape \[1001,24\].*\[11,24\]/],
  ['unet-options', { time_embedding_type: 'fourier' }, /"time_embedding_type" is "fourier"/],
  ['unet-options', { down_block_types: ['SkipDownBlock2D', 'DownBlock2D'] }, /SkipDownBlock2D/],
  ['unet-options', { up_block_types: ['UpBlock2D'] }, /"up_block_types".*needs 2 entries/],
  ['unet-options', { attention_head_dim: 16 }, /16 channels a head \(attention_head_dim\) do not divide 24/],
  ['unet-options', { norm_num_groups: 5 }, /5 norm groups do not divide 16 channels/],
  ['unet-options', { block_out_channels: [15, 24] }, /"block_out_channels".*must be even/],
  ['unet-options', { sample_size: 7 }, /must halve evenly/],
  ['sd-options', { addition_embed_type: 'image' }, /"addition_embed_type" is "image"/],
  ['sd-options', { addition_embed_type: 'text_time' }, /addition_time_embed_dim.*needs an even one/],
  ['sd-options', { time_cond_proj_dim: 256 }, /missing time_embedding.cond_proj.weight/],
  ['sd-options', { only_cross_attention: true }, /"only_cross_attention" is true/],
  ['sd-options', { downsample_padding: 0 }, /"downsample_padding" is 0/],
  ['sd-options', { attention_head_dim: 3 }, /3 attention heads do not divide 16 channels/],
  ['sd-options', { attention_head_dim: [4] }, /"attention_head_dim".*needs 2 entries/],
  ['sd-options', { cross_attention_dim: [12, 16] }, /"cross_attention_dim".*same width/],
  ['unet-options', { upsample_type: 'resnet' }, /"upsample_type" is "resnet"/],
];

for (const [name, changes, message] of REFUSED) {
  test(`refuses ${name} with ${JSON.stringify(changes)} in one line`, (t) => {
    const error = t.throws(() => loadNetwork(folderOf(t, modelOf(name, changes))), refusal(message));
    t.notRegex(error.message, /\n/);
  });
}

test('every published scheduler config is accepted', (t) => {
  const published: Record<string, { scheduler: { _class_name: string } }> = JSON.parse(
    readFileSync(fixture('published.json'), 'utf8'),
  );
  for (const { scheduler } of Object.values(published))
    t.is<string, string>(parseSchedulerConfig(scheduler)._class_name, scheduler._class_name);
});
