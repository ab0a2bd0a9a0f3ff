// The checks of the methods that train affine grids: DL-QAT, the BLoRAs and QVGen.

import test from 'ava';
import { integerForward } from '../../../quant/layer/integer-kernel.js';
import { initialState } from '../../../quant/layer/layer-state.js';
import { decomposedForm } from '../../../quant/methods/dl-qat.js';
import { balancedBranch } from '../../../quant/methods/q-blora.js';
import { tileAdapterForm } from '../../../quant/methods/qa-blora.js';
import { FadingBranch, fadeAt, phaseRanks } from '../../../quant/methods/qvgen.js';
import { meanSquaredError } from '../../../quant/training/losses.js';
import { AffineLayer, affineForm } from '../../../quant/training/trainable/affine.js';
import { affineWeights, Tiling, tilesOf } from '../../../quant/weights/affine.js';
import { toArray } from '../../../tensor/layout.js';
import { dequantize } from '../../../tensor/quantized/integer-matrix.js';
import { convolve } from '../../../tensor/spatial/convolve.js';
import { Tensor } from '../../../tensor/tensor.js';
import { randomTensor } from '../../numbers.js';
import { callAt, definitionOf, outputWith, squaredDistance } from '../one-layer.js';
import { affineLayer, floats, gridFor, HALF, RATES, rounded, rowOf, slopes } from './low-bit-support.js';
import { descend, near } from './support.js';

const FOUR = [-0.6, -0.1, 0.25, 0.9];
const DECOMPOSED = { ...RATES, rank: 2 };

test('dl-qat starts as min-max rounding, and folds its magnitude into the grid', (t) => {
  const layer = affineLayer(rowOf(FOUR), 2);
  near(t, [...layer.tiles.scales, ...layer.tiles.offsets, ...layer.tiles.codes], [0.5, 0.4, 0, 1, 2, 3], HALF);
  const form = decomposedForm(layer, DECOMPOSED, () => false);
  near(t, form.weight().data, [-0.6, -0.1, 0.4, 0.9], HALF);
  form.parameters[2].values.data[0] = 1.1;
  const { tiling, tiles } = tilesOf(form.finish(), layer.tiling.grid);
  near(t, [...tiles.scales, ...tiles.offsets, ...tiles.codes], [0.55, 0.44, 0, 1, 2, 3], HALF);
  near(t, tiling.values(tiles), form.weight().data, HALF);
});

test("dl-qat's gradients are straight through", (t) => {
  const layer = affineLayer(rowOf(FOUR), 2);
  layer.weights.data.set([-0.9, -0.1, 0.25, 1.5]);
  const of = (form) => slopes(form, [1, 2, 3, 4]);
  const [byScale, byOffset] = of(decomposedForm(layer, DECOMPOSED, () => true));
  const [, , byMagnitude] = of(decomposedForm(layer, DECOMPOSED, () => false));
  near(t, [...byScale, ...byOffset, ...byMagnitude], [2.9, 5, 4], 2 * HALF);
  near(t, of(affineForm(layer, RATES))[0], [0, 2, 3, 0]);
});

test('dl-qat learns the grids alone, and then all but the grids', (t) => {
  let learnsGrids = true;
  const form = decomposedForm(affineLayer(definitionOf(16, 8), 3, { groupSize: 8 }), DECOMPOSED, () => learnsGrids);
  const changed = (iterations) => {
    const before = form.parameters.map(({ values }) => values.data.slice());
    descend(form, () => meanSquaredError(form.weight(), randomTensor([8, 16], 5)), iterations);
    return form.parameters.map(({ values }, at) => squaredDistance(values.data, before[at]) > 0);
  };
  t.deepEqual(changed(3), [true, true, false, false, false]);
  learnsGrids = false;
  // A has no gradient while B is zero.
  t.deepEqual(changed(1), [false, false, true, false, true]);
  t.deepEqual(changed(1), [false, false, true, true, true]);
});

test("q-blora's adapter pools its input and repeats its output, and qa-blora's is the same update", (t) => {
  const [definition, x, adapter] = [definitionOf(4, 4), Tensor.of([1, 3, 5, 7], [1, 4]), [1, 3, 2, 4]];
  const branch = balancedBranch(definition, { rank: 1, pooling: 2, rate: 1 }, 1);
  branch.parameters[0].values.data.set([1, 0, 0, 1]);
  branch.parameters[1].values.data.set(adapter);
  const output = ({ left, right } = branch.factors()) => convolve(convolve(x, right), left);
  near(t, output().data, [20, 20, 28, 28]);
  near(t, slopes({ parameters: branch.parameters, weight: output }, [1, 0, 2, 1])[1], [2, 6, 6, 18]);

  const state = initialState(definition, { weightBits: 4, groupSize: 2, activationBits: 8 });
  const zeros = { codes: new Uint8Array(16).fill(8), scales: floats([1, 1, 1, 1]), offsets: new Float32Array(4) };
  const integers = affineWeights(new Tiling(state.grid, { tileRows: 2, zeroPoints: false }), zeros);
  const form = tileAdapterForm(new AffineLayer(definition, { ...state, integers }), 1);
  form.parameters[0].values.data.set(adapter);
  near(t, form.weight().data, [0.5, 0.5, 1.5, 1.5, 0.5, 0.5, 1.5, 1.5, 1, 1, 2, 2, 1, 1, 2, 2]);
});

test("q-blora has LoRA's parameters at any pooling, and qa-blora's tiles match them", (t) => {
  const wide = definitionOf(4096, 4096, { weight: floats([]) });
  for (const pooling of [1, 2, 8]) {
    const [down, up] = balancedBranch(wide, { rank: 64, pooling, rate: 1 }, 1).parameters;
    t.deepEqual([down.values.size + up.values.size, down.values.length(0)], [524288, 64 * pooling]);
  }
  t.deepEqual(new Tiling(gridFor(4096, 4096, 4, 4), { tileRows: 8 }).shape, [512, 1024]);
});

test("qa-blora's merge changes only the offsets", (t) => {
  const layer = affineLayer(definitionOf(16, 16), 4, { groupSize: 4, tileRows: 8 });
  const form = tileAdapterForm(layer, 0.1);
  descend(form, () => meanSquaredError(form.weight(), randomTensor([16, 16], 5)), 5);
  const { tiling, tiles } = tilesOf(form.finish(), layer.tiling.grid);
  t.deepEqual([tiles.codes, tiles.scales], [layer.tiles.codes, layer.tiles.scales]);
  t.notDeepEqual(tiles.offsets, layer.tiles.offsets);
  near(t, tiling.values(tiles), form.weight().data, HALF);
});

function fading(definition, rank) {
  const layer = affineLayer(definition, 3, { zeroPoints: true });
  return new FadingBranch(affineForm(layer, RATES), layer, rank, RATES.rate);
}

test("qvgen's branch starts as the strongest directions of the rounding error", (t) => {
  const whole = definitionOf(20, 8);
  near(t, fading(whole, 32).weight().data, whole.readWeight(), 1e-4);
  // Each row's step is 1, and its error lies in a column of its own: the singular values are 0.4, 0.2 and 0.1.
  const weight = floats([0, 7, 3.4, 1, 1, 0, 7, 1, 2.2, 1, 0, 7, 1, 1, 5.1]);
  const left = (rank) => squaredDistance(fading(definitionOf(5, 3, { weight }), rank).weight().data, weight);
  near(t, [1, 2, 3].map(left), [0.05, 0.01, 0]);
});

test('qvgen halves the rank in each phase, along a cosine', (t) => {
  t.deepEqual(phaseRanks(32, 0.5), [32, 16, 8, 4, 2, 1, 0]);
  const fades = [0, 1, 2, 3, 4, 5, 24].map((iteration) => fadeAt(iteration / 24, 6));
  const [shares, phases] = [fades.map(({ share }) => share), fades.map(({ phase }) => phase)];
  near(t, shares, [1, 0.85355, 0.5, 0.14645, 0, 0.85355, 0]);
  t.deepEqual(phases, [0, 0, 0, 0, 0, 1, 5]);
});

test("qvgen's weights do not jump between phases, and end as those that are saved", (t) => {
  const [branch, ranks] = [fading(definitionOf(20, 12), 8), phaseRanks(8, 0.5)];
  for (const kept of ranks.slice(1)) {
    branch.fade(kept, 0.5);
    descend(branch, () => meanSquaredError(branch.weight(), randomTensor([12, 20], 5)), 3);
    branch.fade(kept, 0);
    if (kept === 0) break;
    const before = toArray(branch.weight());
    branch.truncate(kept);
    branch.fade(0, 1);
    near(t, branch.weight().data, before, 1e-4);
  }
  near(t, dequantize(branch.finish()), branch.weight().data);
});

test("qvgen's layer is a sum over codes with two zero points", (t) => {
  const definition = { ...rowOf([-3, -6, 9, 1]), bias: undefined };
  const { parts } = rounded('affine', definition, 4, { zeroPoints: true, activationBits: 4 });
  const { tiles } = new AffineLayer(definition, parts);
  t.deepEqual([...tiles.codes, ...tiles.offsets, ...tiles.scales], [3, 0, 15, 7, 6, 1]);
  const x = Tensor.of([-1, -0.25, 0.55, 2], [1, 4]);
  near(t, parts.activations.simulate(x).data, [-1, -0.2, 0.6, 2]);
  near(t, outputWith(integerForward(definition, parts), callAt(x)), [0.2 * 58]);
});

/** With the bits a weight that each should take in a layer of 64 rows of 320. */
