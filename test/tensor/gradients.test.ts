import test from 'ava';
import fc from 'fast-check';
import { toFloat32 } from '../../formats/weights/stored-tensor.js';
import { Adam } from '../../tensor/adam.js';
import { attention } from '../../tensor/attention.js';
import { activate, binary, mapValues, unary } from '../../tensor/elementwise.js';
import { lookup } from '../../tensor/embedding.js';
import { gradientsOf } from '../../tensor/gradients/tape.js';
import { channelsFirst, concat, reshape, toArray } from '../../tensor/layout.js';
import { applyPrologue } from '../../tensor/prologue.js';
import { roundValues } from '../../tensor/quantized/rounding.js';
import { reduce, softmax, total } from '../../tensor/reduction.js';
import { convolve, matmul } from '../../tensor/spatial/convolve.js';
import { resample } from '../../tensor/spatial/resample.js';
import { padded, pool } from '../../tensor/spatial/sliding.js';
import { Tensor } from '../../tensor/tensor.js';
import { concatenated } from '../../tensor/values.js';
import { between, forAll, onEveryKernel, randomTensor, relativeError, seeds } from '../numbers.js';
import { digest, drawn, gradientArrays, lossOf, REFERENCE, recordedDigests } from './gradient-support.js';

const turn = (x) => x.permute(x.rank === 2 ? [1, 0] : [0, 2, 1]);

/** The functions of the same names in test/reference/gradients.py. */
const FUNCTIONS = {
  activate: ({ x, kind }) => activate(kind, binary('mul', turn(x), 3)),
  unary: ({ x, kind }) => unary(kind, kind === 'sqrt' ? binary('add', turn(x), 2.5) : turn(x)),
  binary: ({ a, b, kind }) =>
    binary(kind, a.permute([2, 0, 1]).narrow(0, 1, a.length(2) - 1), kind === 'div' ? binary('add', b, 3) : b),
  views({ x }) {
    const [first, second, third] = x.chunk(3);
    const sum = binary('add', binary('mul', first, second), third.narrow(0, 0, 1).expand(third.shape));
    const mixed = reshape(sum.permute([1, 0, 2]), [4, -1]);
    return binary('add', binary('mul', mixed, reshape(x, [4, -1]).narrow(1, 2, 15)), binary('mul', mixed, mixed));
  },
  stage: ({ x, norm, gain, bias, factors, rotation, padding, ...prologue }) =>
    applyPrologue(
      x,
      {
        ...prologue,
        norm: norm === undefined ? undefined : { groups: norm || undefined, epsilon: 1e-5, gain, bias },
        transform: factors && { factors, rotation },
      },
      padding,
    ),
  convolve: ({ x, weight, window, ...after }) => convolve(x, weight, window, after),
  matmul: ({ a, b, turned }) => (turned ? matmul(turn(a), turn(b)) : matmul(a, b)),
  attention: ({ q, k, v, ...settings }) => attention(q, k, v, settings),
  self_attention: ({ x, heads }) => binary('mul', attention(...x.chunk(3), { heads }), x.chunk(3)[0]),
  cross_attention: ({ x, context, heads }) =>
    binary('add', attention(x, ...context.chunk(2), { heads }), attention(x, x, x, { heads })),
  given_grids: ({ x, steps, zeros, bits, group }) =>
    roundValues(x, {
      bits,
      width: x.length(-1),
      groupSize: group,
      steps: binary('add', binary('mul', steps, 0.02), 0.15),
      zeros: unary('round', binary('add', zeros, 2 ** (bits - 1))),
    }),
  fitted_grids: ({ x, bits, group, offset }) =>
    roundValues(binary('add', x, offset), { bits, width: x.length(-1), groupSize: group }),
  // Rounding makes several maxima equal.
  reduce: ({ x, kind, axes }) => reduce(kind, channelsFirst(kind === 'max' ? unary('round', x) : x), axes),
  softmax: ({ x }) => softmax(turn(x)),
  resample: ({ x, axis, positions }) => resample(x, axis, positions),
  pad: ({ x }) => padded(x, [1, 2, 0], [1, 0, 2], 0.5, [1, 3, 1]),
  pool: ({ x, kind, window }) => pool(kind, x, window),
  lookup: ({ table, ids }) => lookup(table, Tensor.of(ids.flat(), [ids.length, ids[0].length])),
  concat: ({ a, b, axis }) => concat([a, b.permute([2, 1, 0]), a], axis),
  map_values: ({ a, b, c }) =>
    mapValues([a, b, c], (x, y, z) => (z > 0 ? Math.sin(x) * Math.exp(y) : Math.log(y + 3) + Math.floor(x))),
};

const CASES = JSON.parse(REFERENCE.metadata.cases).map(([name, shapes, settings], index) => {
  const inputs = Object.fromEntries(Object.entries(shapes).map(([key, shape], seed) => [key, drawn(seed, shape)]));
  const forward = () => FUNCTIONS[name]({ ...inputs, ...settings });
  return { name, index, inputs, forward, title: JSON.stringify({ ...shapes, ...settings }) };
});

for (const name of Object.keys(FUNCTIONS)) {
  test(`${name} has PyTorch's gradients, with the same bits on every kernel`, (t) => {
    for (const { index, inputs, forward, title } of CASES.filter((each) => each.name === name)) {
      const parameters = Object.values(inputs);
      const found = [toArray(forward()), ...gradientArrays(parameters, forward)];
      for (const [at, expected] of recordedDigests(String(index)).entries()) {
        const error = relativeError(digest(found[at]), expected);
        t.true(error < 2e-5, `${['the output', ...Object.keys(inputs)][at]} of ${title} is off by ${error}`);
      }
      const everywhere = onEveryKernel(() => concatenated(gradientArrays(parameters, forward, { blockBytes: 0 })));
      t.is(relativeError(everywhere, concatenated(found.slice(1))), 0, title);
    }
  });
}

test('a gradient does not depend on which other inputs have one', (t) => {
  for (const { inputs, forward, title } of CASES) {
    const together = gradientArrays(Object.values(inputs), forward);
    for (const [at, input] of Object.values(inputs).entries()) {
      t.true(relativeError(gradientArrays([input], forward)[0], together[at]) < 1e-6, title);
    }
  }
});

test('a learned step gets the gradient of LSQ', (t) => {
  const [x, steps] = [Tensor.of([0.26, 0.9, -1]), Tensor.of([0.1, 0.1, 0.1])];
  const round = () => roundValues(x, { bits: 4, width: 1, steps, zeros: Tensor.of([8, 8, 8]) });
  const { gradients } = gradientsOf([x, steps], () => total(round()));
  t.true(relativeError(round().data, [0.3, 0.7, -0.8]) < 1e-6);
  t.deepEqual([...gradients[0].data], [1, 0, 0]);
  t.true(relativeError(gradients[1].data, [0.4, 7, -8]) < 1e-6);
});

const dot = (a, b) => a.reduce((sum, value, index) => sum + value * b[index], 0);

test("a convolution's gradients are its adjoints, for any window", (t) => {
  const pair = (most) => fc.tuple(between(1, most), between(1, most));
  const padding = fc.tuple(between(0, 3), between(0, 3), between(0, 3), between(0, 3));
  const windows = fc.record({ kernel: pair(3), stride: pair(3), dilation: pair(2), padding });
  const shapes = fc.tuple(between(1, 2), between(5, 9), between(5, 9), between(1, 20));
  forAll(fc.tuple(windows, shapes, between(1, 70), seeds), ([window, shape, columns, seed]) => {
    const shapes = [shape, [columns, window.kernel[0] * window.kernel[1] * shape[3]]];
    const [x, weight, otherX, otherWeight] = [...shapes, ...shapes].map((each, at) => randomTensor(each, seed + at));
    const [forX, forWeight] = gradientArrays([x, weight], () => convolve(x, weight, window));
    const expected = [convolve(otherX, weight, window), convolve(x, otherWeight, window)].map((y) => lossOf(y).data[0]);
    const found = [dot(forX, otherX.data), dot(forWeight, otherWeight.data)];
    t.true(relativeError(found, expected, Math.sqrt(dot(forX, forX))) < 1e-4);
  });
});

test('the gradients of norms and attention are the slopes of their outputs, at any size', (t) => {
  const sizes = fc.tuple(between(1, 2), between(2, 90), between(1, 3), between(3, 24));
  forAll(
    fc.tuple(sizes, fc.boolean(), fc.boolean(), seeds),
    ([[batch, tokens, heads, size], grouped, causal, seed]) => {
      const [x, direction] = [0, 1].map((at) => randomTensor([batch, tokens, 3 * heads * size], seed + at));
      const prologue = { norm: { groups: grouped ? heads : undefined, epsilon: 1e-5 }, activation: 'silu' };
      const forward = (input) => attention(...applyPrologue(input, prologue).chunk(3), { heads, causal });
      const lossAt = (by) => lossOf(forward(binary('add', x, binary('mul', direction, by)))).data[0];
      const [gradient] = gradientArrays([x], () => forward(x));
      const slope = (lossAt(0.01) - lossAt(-0.01)) / 0.02;
      t.true(relativeError([dot(gradient, direction.data)], [slope], Math.sqrt(dot(gradient, gradient))) < 5e-3);
    },
    30,
  );
});

for (const [name, settings] of Object.entries({
  adam: { rate: 0.01 },
  adamw: { rate: 0.02, beta1: 0.8, beta2: 0.95, epsilon: 1e-6, decay: 0.1 },
})) {
  test(`${name} takes the steps of torch.optim, for gradients from 1 down to 1e-9`, (t) => {
    const values = onEveryKernel(() => {
      const optimizer = new Adam(drawn(0, [37]));
      for (let step = 1; step <= 20; step++) {
        optimizer.update(Tensor.of(drawn(step, [37]).data.map((value, at) => value * 10 ** (-at / 4))), settings);
      }
      return optimizer.values.data;
    });
    t.true(relativeError(values, toFloat32(REFERENCE.tensors.get(name))) < 2e-6);
  });
}

test('attention with a bias or a mask has the slope of its output as its gradient', (t) => {
  const sizes = fc.tuple(between(1, 2), between(2, 40), between(1, 3), between(3, 24));
  forAll(
    fc.tuple(sizes, fc.boolean(), fc.boolean(), seeds),
    ([[batch, tokens, heads, size], biased, causal, seed]) => {
      const [x, direction] = [0, 1].map((at) => randomTensor([batch, tokens, 3 * heads * size], seed + at));
      const shown = Array.from({ length: batch * tokens }, (_, at) => Number(at % tokens === 0 || at % 3 === 1));
      const bias = biased ? randomTensor([heads, tokens, tokens], seed + 2) : undefined;
      const forward = (input) =>
        attention(...input.chunk(3), { heads, causal, bias, mask: Tensor.of(shown, [batch, tokens]) });
      const lossAt = (by) => lossOf(forward(binary('add', x, binary('mul', direction, by)))).data[0];
      const [gradient] = gradientArrays([x], () => forward(x));
      const slope = (lossAt(0.01) - lossAt(-0.01)) / 0.02;
      t.true(relativeError([dot(gradient, direction.data)], [slope], Math.sqrt(dot(gradient, gradient))) < 5e-3);
    },
    20,
  );
});
