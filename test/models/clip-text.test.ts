import test from 'ava';
import { storedArray } from '../../formats/weights/stored-tensor.js';
import { loadTextEncoder } from '../../models/text/load.js';
import { Tensor } from '../../tensor/tensor.js';
import { refusal } from '../formats/support.js';
import { assertMatches, encoded, folderOf, modelOf, recorded, renamed } from './support.js';

for (const name of ['clip-sd1', 'clip-sd2']) {
  test(`${name} matches transformers`, (t) => {
    const encoder = loadTextEncoder(folderOf(t, modelOf(name)));
    const { ids, output } = recorded(name);
    assertMatches(t, () => encoded(encoder, ids), output);
  });
}

test('loads what older versions of transformers wrote', (t) => {
  const unread = { num_beams: 1, pruned_heads: {}, id2label: { 0: 'LABEL_0' }, torchscript: false, prefix: null };
  const model = renamed(modelOf('clip-sd1', unread), (key) => `text_model.${key}`);
  const positions = BigInt64Array.from({ length: 77 }, (_, index) => BigInt(index));
  model.weights.set('text_model.embeddings.position_ids', storedArray('I64', positions, [1, 77]));
  const encoder = loadTextEncoder(folderOf(t, model));
  const { ids, output } = recorded('clip-sd1');
  assertMatches(t, () => encoded(encoder, ids), output);
});

test('refuses other encoders and options by name', (t) => {
  const refuses = (changes: object, message: RegExp): unknown =>
    t.throws(() => loadTextEncoder(folderOf(t, modelOf('clip-sd1', changes)), ['clip_text_model']), refusal(message));
  refuses({ model_type: 't5' }, /"model_type" is "t5"/);
  refuses({ hidden_act: 'mish' }, /"hidden_act" is "mish"/);
  refuses({ use_attention_mask: true }, /"use_attention_mask" is true/);
  refuses({ num_attention_heads: 5 }, /5 attention heads do not divide 24/);
  refuses({ num_hidden_layers: 1 }, /unused encoder\.layers\.1\./);
});

test("refuses ids from another model's tokenizer", (t) => {
  const encoder = loadTextEncoder(folderOf(t, modelOf('clip-sd1')));
  t.throws(() => encoded(encoder, Tensor.of([0, 50], [1, 2])), refusal(/tokenizer does not fit/));
  t.throws(() => encoded(encoder, Tensor.zeros([1, 78])), refusal(/tokenizer does not fit/));
});
