import test from 'ava';
import fc from 'fast-check';
import { allocate, totalOf } from '../../quant/planning/allocation.js';
import { evolve, startByTiers, tradeDown } from '../../quant/planning/paper-search.js';
import { blendScores, describeRows, pcaScore } from '../../quant/planning/pca-score.js';
import { prunedByDrift, strided } from '../../quant/planning/schedules.js';
import { between, forAll } from '../numbers.js';

const errorOf = (chosen) => chosen.reduce((sum, { error }) => sum + error, 0);

test('the worked example of the sensitivity score', (t) => {
  const { k95, spill, score } = pcaScore([6, 3, 0.6, 0.4], 4);
  t.deepEqual([k95, spill.toFixed(6), score.toFixed(6)], [3, '0.040000', '0.395000']);
  const blended = blendScores([
    { pca: score, energy: 9 },
    { pca: score, energy: 2 },
  ]);
  t.deepEqual(
    blended.map((value) => value.toFixed(4)),
    ['0.6975', '0.1975'],
  );
  t.like(pcaScore(new Array(256).fill(1), 256), { k95: 128, spill: 0.5 });
});

test('rows with that spectrum get that score, whatever their mean and however wide', (t) => {
  const rowsOf = (width) =>
    [6, 3, 0.6, 0.4].flatMap((variance, axis) =>
      [1, -1].map((sign) =>
        Float32Array.from({ length: width }, (_, at) => 5 + (at === axis ? sign * variance ** 0.5 : 0)),
      ),
    );
  t.is(describeRows(rowsOf(4)).pca.toFixed(4), '0.3950');
  t.is(describeRows(rowsOf(4)).energy.toFixed(4), (25 + 20 / 32).toFixed(4));
  t.is(describeRows(rowsOf(30)).pca.toFixed(4), '0.0700');
});

test('the worked example of step pruning', (t) => {
  const timesteps = [9, 8, 7, 6, 5, 4, 3, 2, 1, 0];
  const drifts = [9, 4, 5, 1, 6, 0.5, 0.4, 0.3, 0.2, 0.1].toReversed();
  const noisy = { tail: 0.2, tailEnd: 'noisy' };
  t.deepEqual(prunedByDrift(timesteps, drifts, 5, noisy), [9, 8, 4, 2, 0]);
  t.deepEqual(prunedByDrift(timesteps, drifts, 3, { ...noisy, tailEnd: 'clean' }), [4, 1, 0]);
  t.is(prunedByDrift(timesteps, drifts, 1, noisy), undefined);
});

test('a stride starts at the first timestep, and never repeats one', (t) => {
  t.deepEqual(strided([900, 450, 0], 4, { power: 1, visitsLast: true }), [900, 600, 300, 0]);
  t.deepEqual(strided([900, 450, 0], 3, { power: 2, visitsLast: false }), [900, 400, 100]);
  t.is(strided([2, 1, 0], 4, { power: 1, visitsLast: true }), undefined);
});

const menuOf = (weights, gain) =>
  [2, 4, 6, 8].map((bits) => ({
    precision: { weightBits: bits, groupSize: 64, activationBits: 8 },
    bytes: weights * bits,
    seconds: bits > 4 ? 2 : 1,
    error: gain * 2 ** -bits,
  }));

test('an allocation keeps its limits, exists if any does, and cannot be bettered in one layer', (t) => {
  const layers = fc.array(fc.tuple(between(1, 20), between(1, 100)), { minLength: 1, maxLength: 4 });
  forAll(fc.tuple(layers, between(1, 400), between(1, 8)), ([sizes, bytes, seconds]) => {
    const menus = sizes.map(([weights, gain]) => menuOf(weights, gain));
    const fits = (plan) => totalOf(plan).bytes <= bytes && totalOf(plan).seconds <= seconds;
    const every = menus.reduce(
      (plans, candidates) => plans.flatMap((plan) => candidates.map((next) => [...plan, next])),
      [[]],
    );
    const chosen = allocate(menus, { bytes, seconds });
    t.is(chosen !== undefined && fits(chosen), every.some(fits));
    if (!chosen) return;
    const neighbours = every.filter(
      (plan) => fits(plan) && plan.filter((each, at) => each !== chosen[at]).length === 1,
    );
    t.true(neighbours.every((plan) => errorOf(plan) >= errorOf(chosen)));
  });
});

test('bits go to the layer that is small or sensitive', (t) => {
  const chosen = allocate([menuOf(10, 1), menuOf(10, 8), menuOf(1, 1)], { bytes: 108, seconds: Infinity });
  t.deepEqual(
    chosen.map(({ precision }) => precision.weightBits),
    [4, 6, 8],
  );
});

const float = { bytes: 16, seconds: 4, error: 0 };
const paperCandidates = () => [...menuOf(1, 1).filter(({ bytes }) => bytes % 4 === 0), { ...float }];
const bytesOf = (chosen) => chosen.map(({ bytes }) => bytes);

test("the paper's search starts by terciles, and trades the least drift or the lowest score first", (t) => {
  const [menus, scores] = [
    [paperCandidates(), paperCandidates(), paperCandidates()],
    [0.5, 0.9, 0.1],
  ];
  const start = startByTiers(menus, scores);
  t.deepEqual(bytesOf(start), [8, 16, 4]);
  const trade = { steps: 4, maxBytes: Infinity, maxSeconds: 21, seconds: (layers, steps) => layers * steps };
  // A step saves 7 s. The best bit move saves 8 s for a score of 1.8 times the mean.
  t.deepEqual(tradeDown(menus, scores, start, { ...trade, droppable: [1] }), { chosen: start, steps: 3 });
  const lowered = tradeDown(menus, scores, start, { ...trade, droppable: [2] });
  t.deepEqual([bytesOf(lowered.chosen), lowered.steps], [[8, 8, 4], 4]);
  t.is(tradeDown(menus, scores, start, { ...trade, maxBytes: 11, droppable: [1] }), undefined);
});

test('evolution lowers the drift within the size, and leaves the highest scores alone', async (t) => {
  const menus = Array.from({ length: 10 }, paperCandidates);
  const start = menus.map(([fewest]) => fewest);
  const evolved = await evolve(menus, [...menus.keys()], start, 60, async (plan) => errorOf(plan));
  t.true(errorOf(evolved) < 0.7 * errorOf(start));
  t.true(totalOf(evolved).bytes <= 60);
  t.is(evolved[9], start[9]);
});

test('trading down gives up where a tiny layer is smallest in float, and the budget is smaller still', (t) => {
  let turns = 0;
  const menu = [
    { bytes: 10, seconds: 1 },
    { precision: { weightBits: 4, groupSize: 32 }, bytes: 12, seconds: 1 },
  ];
  const seconds = (): number => {
    if (++turns > 100) throw new Error('it goes round in circles');
    return 1;
  };
  t.is(tradeDown([menu], [1], [menu[0]], { maxBytes: 5, steps: 1, droppable: [], maxSeconds: 9, seconds }), undefined);
});
