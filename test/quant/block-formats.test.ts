// The size of the block formats, and what damage to them gives.

import test from 'ava';
import { storedArray, storedBytes, storedFloats } from '../../formats/weights/stored-tensor.js';
import { readLayer, storedSize, storeLayer } from '../../quant/layer/quantized-layer.js';
import { POINTWISE } from '../../tensor/spatial/window.js';
import { refusal } from '../formats/support.js';
import { randomTensor } from '../numbers.js';
import { applied, routedLayer, stateOf } from './block-support.js';
import { definitionOf } from './one-layer.js';
import { near } from './training/support.js';

test('each format takes the bits that its paper counts', (t) => {
  const definition = definitionOf(1152, 8);
  const bits = (name, more, given) =>
    (8 * storedSize(storeLayer(applied(name, stateOf(definition, more), given)))) / (8 * 1152);
  near(t, bits('four-over-six'), 4.5 + 32 / (8 * 1152));
  near(t, bits('four-over-six', {}, { rule: 'mx' }), 4.25);
  near(t, bits('qoq', { groupSize: 128 }), 4 + 12 / 128 + 16 / 1152);
  near(t, bits('qoq', { groupSize: 0 }), 4 + 20 / 1152);
  near(t, bits('slices'), 8.25);
});

test('damaged formats, maps, routers and keys are refused', (t) => {
  const { definition, parts: routed } = routedLayer(POINTWISE, randomTensor([4, 16], 1));
  const [fp4, progressive] = ['four-over-six', 'qoq'].map((name) =>
    applied(name, stateOf(definition, { activationBits: 4 })),
  );
  const filled = (byte) => storedBytes(new Uint8Array(6).fill(byte), [6, 1]);
  const pairs = (...indices) => storedArray('U16', Uint16Array.from(indices), [indices.length / 2, 2]);
  const falling = storedFloats(routed.router.quantiles.toReversed(), [49]);
  for (const [parts, settings, tensors, message] of [
    [fp4, {}, { blockScales: filled(127) }, /impossible block scale/],
    [fp4, { groupSize: 32 }, {}, /groups of 16/],
    [fp4, { activationBits: 8 }, {}, /fp4 activations of 8 bits/],
    [progressive, {}, { steps: filled(40) }, /beyond a byte/],
    [progressive, {}, { moves: pairs(0, 1) }, /impossible map/],
    [progressive, {}, { moves: pairs(0, 16) }, /impossible map/],
    [progressive, {}, { moves: pairs(0, 1), merges: pairs(16, 0) }, /impossible map/],
    [progressive, {}, { merges: pairs(1, 0) }, /do not call for/],
    [progressive, { keyValueBits: 4 }, {}, /gives no keys/],
    [progressive, {}, { routerHidden: storeLayer(routed).tensors.get('routerHidden') }, /do not call for/],
    [routed, {}, { routerQuantiles: falling }, /out of order/],
    [routed, { weightBits: 1 }, {}, /at 1 bits/],
  ]) {
    const stored = storeLayer(parts);
    const damaged = {
      settings: { ...stored.settings, ...settings },
      tensors: new Map([...stored.tensors, ...Object.entries(tensors)]),
    };
    t.throws(() => readLayer(definition, damaged), refusal(message));
  }
});
