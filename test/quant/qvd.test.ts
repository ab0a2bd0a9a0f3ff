import test from 'ava';
import { quantize } from '../../index.js';
import { decodeLog2, exponentOf, log2Quantizer } from '../../quant/activations/log2.js';
import { forInputs, transformWeight } from '../../quant/layer/input-transform.js';
import { integerForward } from '../../quant/layer/integer-kernel.js';
import { initialState, roundedToNearest } from '../../quant/layer/layer-state.js';
import { signedLogs, tdScores } from '../../quant/methods/hidi-tq.js';
import { scriScales } from '../../quant/methods/scri.js';
import { resolveRecipe } from '../../quant/recipes/recipe.js';
import { toArray } from '../../tensor/layout.js';
import { applyPrologue } from '../../tensor/prologue.js';
import { dequantize } from '../../tensor/quantized/integer-matrix.js';
import { convolve } from '../../tensor/spatial/convolve.js';
import { Tensor } from '../../tensor/tensor.js';
import { tempFolder } from '../formats/support.js';
import { randomTensor, relativeError } from '../numbers.js';
import { tinyPipeline } from '../pipelines/support.js';
import { callAt, definitionOf, outputWith, quantizeOne, squaredDistance } from './one-layer.js';
import { MODELS, quick, trained } from './training/support.js';

const STATIC = { method: 'timestep-groups', options: { groups: 1 } };
const floats = (...values) => Float32Array.from(values);

function byFormula(value, { scale, shift }, bits) {
  const k = Math.min(2 ** (bits - 1) - 1, Math.max(0, Math.round(-Math.log2(Math.abs(value - shift) / scale))));
  return shift + (value < shift ? -1 : 1) * scale * 2 ** -k;
}

test('the log2 grid gives the worked example, and its finest level to a value at the shift', (t) => {
  const [grid, values] = [{ scale: 4, shift: 0.25 }, [4.25, 1, 0.125, -0.75, 0.26]];
  t.deepEqual(
    values.map((value) => exponentOf(value, grid, 4)),
    [0, 2, 5, 2, 7],
  );
  t.deepEqual(
    values.map((value) => decodeLog2(value, grid, 4)),
    [4.25, 1.25, 0.125, -0.75, 0.28125],
  );
  t.is(decodeLog2(0.25, grid, 4), 0.28125);
  t.is(decodeLog2(100, grid, 4), 4.25);
});

test('unclipped, a value keeps its distance from the shift within a factor of √2', (t) => {
  const grid = { scale: 8, shift: -0.125 };
  for (const value of randomTensor([500], 1).data.map((value) => value ** 5 / 200 - 0.125)) {
    if (value === grid.shift) continue;
    const ratio = (decodeLog2(value, grid, 8) - grid.shift) / (value - grid.shift);
    t.true(ratio <= Math.SQRT2 + 1e-6 && ratio >= Math.SQRT1_2 - 1e-6, `${value}`);
  }
});

test('the planes of bytes give the product with the decoded values, at every depth', (t) => {
  const definition = definitionOf(30, 5);
  for (const [bits, shift] of [
    [2, 0.25],
    [4, -0.5],
    [8, 0],
  ]) {
    const grid = { scale: 3, shift };
    const state = initialState(definition, { weightBits: 4, groupSize: 16, activationBits: bits });
    const parts = roundedToNearest({ ...state, activations: log2Quantizer({ definition, bits }, grid) });
    const [weight, forward] = [dequantize(parts.integers), integerForward({ ...definition, bias: undefined }, parts)];
    for (const size of [1, 2 ** -9, 2 ** -30]) {
      const x = randomTensor([1, 30], 2, size);
      const expected = Array.from({ length: 5 }, (_, row) =>
        x.data.reduce((sum, value, at) => sum + weight[row * 30 + at] * byFormula(value, grid, bits), 0),
      );
      t.true(relativeError(outputWith(forward, callAt(x)), expected) < 1e-5, `${bits} bits, size ${size}`);
    }
  }
});

test('TDScore gives the worked example, 1 for equal or zero features, and a shorter window near the end', (t) => {
  const [a, b] = [floats(0.5, -0.25, 4), floats(0.25, 0.5, 4)];
  t.deepEqual([signedLogs(a), signedLogs(b), signedLogs(floats(0))], [floats(1, -2, 2), floats(2, 1, 2), floats(0)]);
  t.deepEqual(tdScores([a, b], 3), [4 / 9]);
  t.deepEqual(tdScores([a, a], 3), [1]);
  t.deepEqual(tdScores([a, floats(0, 0, 0)], 3), [1]);
  t.deepEqual(tdScores([a, a, b, a], 2), [(1 + 4 / 9) / 2, (4 / 9 + 1) / 2, 4 / 9]);
});

test('HiDi-TQ keeps the tiny values that tell steps apart, where a uniform grid loses them', async (t) => {
  const definition = definitionOf(32, 8, { role: 'modulation' });
  const calls = [900, 600, 300, 0].map((timestep) => {
    const feature = randomTensor([1, 32], timestep, 0.004);
    feature.data[5] = 8;
    return callAt(feature, timestep);
  });
  const changeMissed = async (passes) => {
    const { output, exact } = await quantizeOne(definition, calls, passes, { weightBits: 8, activationBits: 6 });
    const change = (of) => of(calls[0]).map((value, at) => value - of(calls[1])[at]);
    return squaredDistance(change(output), change(exact));
  };
  t.true((await changeMissed([STATIC, { method: 'hidi-tq' }])) < 0.2 * (await changeMissed([STATIC])));
});

test('HiDi-TQ takes a layer only where its features crowd around one value, and gains from 6 bits up', async (t) => {
  const definition = definitionOf(256, 8, { role: 'modulation' });
  const spread = [900, 600, 300, 0].map((timestep) => callAt(randomTensor([2, 256], timestep), timestep));
  const crowded = [900, 600, 300, 0].map((timestep) => {
    const feature = randomTensor([2, 256], timestep, 0.05);
    feature.data[5] = feature.data[261] = 40;
    return callAt(feature, timestep);
  });
  for (const activationBits of [4, 6, 8]) {
    const run = (calls, ...more) =>
      quantizeOne(definition, calls, [STATIC, ...more], { weightBits: 8, activationBits });
    t.is((await run(spread, { method: 'hidi-tq' })).stored.settings.activations.kind, 'static');
    const [uniform, shifted] = [await run(crowded), await run(crowded, { method: 'hidi-tq' })];
    t.true(shifted.errorOn(crowded) <= uniform.errorOn(crowded) * (activationBits > 4 ? 0.32 : 1));
  }
});

test("HiDi-TQ's search finds a shift that the values crowd around, and leaves other layers alone", async (t) => {
  const calls = [900, 500, 100].map((timestep) =>
    callAt(
      Tensor.of(
        randomTensor([32], timestep).data.map((value) => 3 + value ** 3 / 10),
        [1, 32],
      ),
      timestep,
    ),
  );
  const run = (role, search) =>
    quantizeOne(definitionOf(32, 8, { role }), calls, [{ method: 'hidi-tq', options: { search, score: 'paper' } }], {
      weightBits: 8,
    });
  const [plain, searched] = [await run('modulation', false), await run('modulation', true)];
  t.is(plain.stored.settings.activations.shift, 0);
  t.true(Math.abs(searched.stored.settings.activations.shift - 3) < 0.3);
  t.true(searched.errorOn(calls) < 0.1 * plain.errorOn(calls));
  t.is((await run('hidden', true)).stored.settings.activations, undefined);
});

test("SCRI's factors give the worked example, and stay positive for a dead channel", (t) => {
  const peaks = floats(8, 2, 0.5);
  t.deepEqual(scriScales(peaks, 0.5), floats(1, 1, 1));
  t.deepEqual(scriScales(peaks, 2), floats(1, 1, 0.25));
  t.deepEqual(scriScales(peaks, 8), floats(1, 0.25, 0.0625));
  t.deepEqual(scriScales(floats(0), 1), floats(1e-5));
});

test("folding SCRI's factors into a modulated norm gives the worked example, and the same float output", (t) => {
  const [definition, h, divisors] = [definitionOf(2, 3), Tensor.of([1, -1], [1, 1, 2]), floats(2, 0.5)];
  const modulated = (scale, shift) => ({
    norm: { epsilon: 0 },
    scale: Tensor.of(scale, [1, 2]),
    shift: Tensor.of(shift, [1, 2]),
  });
  const before = modulated([1, 0.5], [2, 0]);
  const [plain, folded] = [
    applyPrologue(h, before),
    applyPrologue(h, { ...before, transform: forInputs(definition, { divisors }) }),
  ];
  t.deepEqual([toArray(plain), toArray(folded)], [floats(4, -1.5), floats(2, -3)]);
  t.deepEqual(toArray(folded), toArray(applyPrologue(h, modulated([0, 2], [1, 0]))));
  const weight = definition.readWeight();
  t.deepEqual(
    toArray(convolve(folded, Tensor.of(transformWeight(weight, definition, { divisors }), [3, 2]))),
    toArray(convolve(plain, Tensor.of(weight, [3, 2]))),
  );
});

const gain = Tensor.of(Array.from({ length: 32 }, (_, at) => (at % 16 === 3 ? 30 : 1)));
const NORMED = { before: { norm: { epsilon: 1e-5, gain } }, weightBits: 8 };

test('SCRI helps after a norm with a few wide channels, and leaves a layer without a norm alone', async (t) => {
  const [definition, calls] = [definitionOf(32, 16), [callAt(randomTensor([2, 64, 32], 1))]];
  const unseen = [callAt(randomTensor([2, 64, 32], 2))];
  const errorOf = async (passes) => (await quantizeOne(definition, calls, passes, NORMED)).errorOn(unseen);
  t.true((await errorOf([{ method: 'scri' }, STATIC])) < 0.7 * (await errorOf([STATIC])));
  t.is((await quantizeOne(definition, calls, [{ method: 'scri' }])).parts.divisors, undefined);
});

test('SCRI keeps the factors of an earlier pass unless it has better ones', async (t) => {
  const [definition, calls] = [definitionOf(32, 16), [callAt(randomTensor([2, 64, 32], 1))]];
  const errorOf = async (passes) =>
    (await quantizeOne(definition, calls, passes, { ...NORMED, weightBits: 4 })).errorOn(calls);
  const [smoothing, scri] = [
    { method: 'smoothing' },
    { method: 'scri', options: { activations: 'dynamic', thresholds: 2 } },
  ];
  t.true((await errorOf([smoothing, scri])) <= (await errorOf([smoothing])));
});

test.serial('an optional pass stays where it brings the pictures closer, and goes where it does not', async (t) => {
  const kindsWith = async (activationBits, ...passes) => {
    const recipe = quick([...passes, 'rtn'], { weightBits: 8, activationBits, include: ['transformer_blocks.0.*'] });
    const { layers } = (await trained(MODELS.DiT, recipe)).quantization;
    return new Set([...layers.values()].map(({ settings }) => settings.activations?.kind));
  };
  const coarse = { method: 'timestep-groups', options: { groups: 1, clip: false } };
  t.deepEqual(await kindsWith(3, { ...coarse, optional: true }), new Set([undefined]));
  t.deepEqual(await kindsWith(3, { method: 'unrounded', optional: true }), new Set(['unrounded']));
  await t.throwsAsync(kindsWith(3, { method: 'gptq', optional: true }), { message: /can be optional/ });
  t.throws(() => resolveRecipe(quick([{ ...coarse, optional: true }, 'rtn', 'adp-dm'])), {
    message: /cannot be optional/,
  });
  const recipe = quick([{ ...coarse, optional: true }, 'rtn'], {
    weightBits: 8,
    activationBits: 3,
    layerErrors: false,
  });
  const { warnings } = await quantize({
    model: tinyPipeline('dit'),
    recipe,
    steps: 3,
    output: `${tempFolder(t)}/model`,
    threads: 1,
  });
  t.regex(warnings.join(), /leaves out timestep-groups/);
});

test("a recipe with the options of a paper's form gets that form, as those saved by release 0.1 do", (t) => {
  const optionsOf = (method, options) => resolveRecipe(quick([{ method, options }])).passes[0].options;
  t.is(optionsOf('hidi-tq', {}).score, 'error');
  t.is(optionsOf('hidi-tq', { window: 3, search: true }).score, 'paper');
  t.is(optionsOf('hidi-tq', optionsOf('hidi-tq', {})).score, 'error');
  t.is(optionsOf('adp-dm', { rate: 0.02 }).assignment, 'hard');
  t.is(optionsOf('adp-dm', { eta: 1.5 }).assignment, 'soft');
});
