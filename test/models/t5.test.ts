import test from 'ava';
import { FloatKernel } from '../../models/layer.js';
import { Checkpoint } from '../../models/parameters.js';
import { encode, encodeInSteps } from '../../models/text/encoder.js';
import { buildTextEncoder, loadTextEncoder } from '../../models/text/load.js';
import { Tensor } from '../../tensor/tensor.js';
import { refusal } from '../formats/support.js';
import { assertMatches, folderOf, modelOf, recorded } from './support.js';

for (const name of ['t5-relu', 't5-gated', 'umt5']) {
  test(`${name} matches transformers at every distance, whatever text goes with it`, async (t) => {
    const [encoder, { ids, output }] = [loadTextEncoder(folderOf(t, modelOf(name))), recorded(name)];
    const texts = [[7, 8, 1], [...ids.data]];
    assertMatches(t, () => encode(encoder, texts).narrow(0, 3, ids.size), output);
    const [, state] = await encodeInSteps(encoder, texts, async () => {});
    assertMatches(t, () => Tensor.of(state, output.shape), output);
    t.throws(() => encoder.embed([[50]]), refusal(/tokenizer does not fit/));
  });
}

test('refuses other forms by name', (t) => {
  const refuses = (changes: object, message: RegExp): unknown =>
    t.throws(() => loadTextEncoder(folderOf(t, modelOf('t5-relu', changes))), refusal(message));
  refuses({ feed_forward_proj: 'gated-mish' }, /"feed_forward_proj" is "gated-mish"/);
  refuses({ model_type: 'bert' }, /"model_type" is "bert"/);
  refuses({ model_type: 'umt5', feed_forward_proj: 'relu' }, /missing encoder\.block\.1\..*relative_attention_bias/);
});

for (const name of ['clip-sd1', 't5-gated', 'umt5']) {
  test(`${name} reads only the rows of its words, and lists its steps' layers`, (t) => {
    const { config, weights } = modelOf(name);
    let bytesRead = 0;
    for (const [key, table] of weights) {
      if (!/shared|token/.test(key)) continue;
      const bytesAt = (offset: number, length: number): Uint8Array => {
        bytesRead += length;
        return table.bytes().slice(offset, offset + length);
      };
      weights.set(key, { ...table, bytes: () => bytesAt(0, table.bytes().length), bytesAt });
    }
    const encoder = buildTextEncoder(config, new Checkpoint(name, weights));
    encoder.embed([[3, 9, 3, 3]]);
    t.is(bytesRead, 2 * 4 * encoder.width);
    t.deepEqual(
      encoder.steps.flatMap((step) => step.layers),
      [...encoder.layers],
    );
  });
}

test('only a large encoder drops its float weights after use', async (t) => {
  const encoder = loadTextEncoder(folderOf(t, modelOf('umt5')));
  const [layer] = encoder.layers;
  let reads = 0;
  const readWeight = () => {
    reads++;
    return layer.definition.readWeight();
  };
  layer.kernel = new FloatKernel({ ...layer.definition, readWeight });
  const encode = (mostHeld?: number) => encodeInSteps(encoder, [[1, 2]], async () => {}, mostHeld);
  const held = await encode();
  await encode(0);
  t.is(reads, 1);
  t.deepEqual(await encode(0), held);
  t.is(reads, 2);
});
