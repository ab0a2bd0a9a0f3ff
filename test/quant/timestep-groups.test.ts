import test from 'ava';
import fc from 'fast-check';
import { gridAt, readGridTable, staticQuantizer } from '../../quant/activations/static.js';
import { ValueHistogram } from '../../quant/calibration/value-histogram.js';
import { StoredParts } from '../../quant/layer/stored-parts.js';
import { cheapestRuns, fitGridTable } from '../../quant/methods/timestep-groups.js';
import { concat } from '../../tensor/layout.js';
import { dequantize } from '../../tensor/quantized/integer-matrix.js';
import { Tensor } from '../../tensor/tensor.js';
import { between, forAll, randomTensor, relativeError } from '../numbers.js';
import { callAt, definitionOf, quantizeOne } from './one-layer.js';

const DEFAULTS = { groups: 8, clip: true, power: 2, even: false };
const SHAPES = {
  normal: (value) => value,
  'heavy-tailed': (value) => value ** 3,
  'one-sided': (value) => (3 * value) / (1 + Math.exp(-3 * value)),
  negative: (value) => -1e-3 * Math.exp(value),
};

const valuesOf = (shape, count, seed, scale = 1) =>
  randomTensor([count], seed).data.map((value) => scale * shape(value));
const histogramOf = (values) => new ValueHistogram().add(Tensor.of(values));
const onGrid = (value, { step, zero }, bits) =>
  step * (Math.min(2 ** bits - 1, Math.max(0, Math.round(value / step) + zero)) - zero);

function exactError(values, grid, bits) {
  let sum = 0;
  for (const value of values) sum += (value - onGrid(value, grid, bits)) ** 2;
  return sum;
}

test('the dynamic program finds runs as cheap as trying every cut', (t) => {
  const tables = fc.array(fc.array(between(0, 9), { minLength: 3, maxLength: 3 }), { minLength: 1, maxLength: 8 });
  forAll(fc.tuple(tables, between(1, 9)), ([errors, most]) => {
    const costOf = (runs) =>
      [...new Set(runs)].reduce((total, run) => {
        const rows = errors.filter((_, step) => runs[step] === run);
        return total + Math.min(...[0, 1, 2].map((grid) => rows.reduce((sum, row) => sum + row[grid], 0)));
      }, 0);
    const every = Array.from({ length: 2 ** (errors.length - 1) }, (_, cuts) =>
      errors.map((_, step) => (cuts % 2 ** step).toString(2).replaceAll('0', '').length),
    ).filter((runs) => runs.at(-1) < most);
    const found = cheapestRuns(errors, most);
    t.true(every.some((runs) => runs.join() === found.join()));
    t.is(costOf(found), Math.min(...every.map(costOf)));
  });
});

for (const [name, shape] of Object.entries(SHAPES)) {
  test(`the histogram clips ${name} values about as well as an exact search`, (t) => {
    const values = valuesOf(shape, 4000, 1);
    const [low, high] = [Math.min(0, ...values), Math.max(0, ...values)];
    for (const bits of [2, 4, 6, 8]) {
      let least = Infinity;
      for (let a = 1; a <= 16; a++) {
        for (let b = 1; b <= 16; b++) {
          const step = (high * b - low * a) / 16 / (2 ** bits - 1);
          least = Math.min(least, exactError(values, { step, zero: Math.round((-low * a) / 16 / step) }, bits));
        }
      }
      const ratio = exactError(values, histogramOf(values).bestGrid(bits), bits) / least;
      t.true(ratio < 1.1, `${ratio} times the error at ${bits} bits`);
    }
  });
}

test('a grid is sound for zeros, and is not moved by a NaN or an infinity', (t) => {
  const { step, zero } = histogramOf(Float32Array.of(0, -0)).bestGrid(8);
  t.true(step > 0 && zero >= 0 && zero <= 255);
  t.deepEqual(
    histogramOf(Float32Array.of(1, -2, Number.NaN, Infinity, -Infinity)).bestGrid(4),
    histogramOf(Float32Array.of(1, -2)).bestGrid(4),
  );
});

test('more groups are never worse on the calibration data', (t) => {
  for (const [bits, shape, clip] of [
    [4, SHAPES['one-sided'], true],
    [6, SHAPES.normal, true],
    [4, SHAPES['heavy-tailed'], false],
  ]) {
    const steps = [1, 1.5, 6, 5, 2, 0.5, 0.2].map((scale, step) => valuesOf(shape, 2000, step, scale));
    const histograms = new Map(steps.map((values, step) => [100 * step, histogramOf(values)]));
    const errors = [1, 2, 3, 5, 50].map((groups) => {
      const table = fitGridTable(histograms, bits, { ...DEFAULTS, groups, clip });
      t.true(table.grids.length <= groups);
      return steps.reduce((sum, values, step) => sum + exactError(values, gridAt(table, 100 * step), bits), 0);
    });
    t.deepEqual(
      errors,
      errors.toSorted((a, b) => b - a),
    );
    t.true(errors.at(-1) < 0.7 * errors[0]);
  }
});

const DEFINITION = definitionOf(16, 4);
const CALLS = [900, 500, 100].map((timestep) => callAt(randomTensor([1, 40, 16], timestep, timestep / 100), timestep));
const grouped = (options, calls = CALLS) => quantizeOne(DEFINITION, calls, [{ method: 'timestep-groups', options }]);

test('a learned zero is rounded when it is looked up', (t) => {
  const table = { timesteps: [0], groups: [0], grids: [{ step: 1, zero: 2.7 }], interpolate: true };
  const { tensors } = staticQuantizer({ definition: DEFINITION, bits: 4 }, table);
  t.is(gridAt(readGridTable(new StoredParts('only', new Map(Object.entries(tensors))), 4, true), 0).zero, 3);
});

test('one group is one static grid over all the data, whatever the timestep', async (t) => {
  const { output, parts } = await grouped({ groups: 1 });
  const pooled = histogramOf(Float32Array.from(CALLS.flatMap(({ sample }) => [...sample.data]))).bestGrid(4);
  const [weight, x] = [dequantize(parts.integers), randomTensor([1, 1, 16], 5, 9)];
  const expected = DEFINITION.bias.data.map((bias, row) =>
    x.data.reduce((sum, value, at) => sum + weight[row * 16 + at] * onGrid(value, pooled, 4), bias),
  );
  for (const timestep of [0, 500, 733.5]) t.true(relativeError(output(callAt(x, timestep)), expected) < 1e-5);
});

test('an unseen timestep takes the grid of the nearest seen one, or a blend where the table says so', async (t) => {
  const { output } = await grouped({});
  const at = (timestep) => output(callAt(CALLS[1].sample, timestep));
  t.is(new Set([100, 500, 900].map((timestep) => at(timestep).join())).size, 3);
  for (const [unseen, seen] of [
    [0, 100],
    [299.5, 100],
    [301, 500],
    [699, 500],
    [701, 900],
    [5000, 900],
  ]) {
    t.deepEqual(at(unseen), at(seen));
  }
  const grids = [
    { step: 1, zero: 2 },
    { step: 3, zero: 10 },
  ];
  t.deepEqual(gridAt({ timesteps: [0, 100], groups: [0, 1], grids, interpolate: true }, 25), { step: 1.5, zero: 4 });
});

test('each sample of a batch has its own timestep, in calibration and after it', async (t) => {
  const mixed = {
    sample: concat(
      CALLS.map(({ sample }) => sample),
      0,
    ),
    timesteps: Tensor.of([900, 500, 100]),
  };
  const apart = await grouped({});
  const expected = CALLS.flatMap((call) => [...apart.output(call)]);
  t.deepEqual([...apart.output(mixed)], expected);
  t.deepEqual([...(await grouped({}, [mixed])).output(mixed)], expected);
});
