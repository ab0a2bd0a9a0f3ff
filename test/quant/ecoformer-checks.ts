// The checks of EcoFormer, and hashed attention's way through the jobs.
import test from 'ava';
import fc from 'fast-check';
import { storedFloats } from '../../formats/weights/stored-tensor.js';
import { attentionOf } from '../../models/blocks/self-attention.js';
import { bitLoss, firstResidual, learnProjection } from '../../quant/fitting/hash-learning.js';
import {
  byHead,
  hashedAttention,
  isHashed,
  kernelFeatures,
  linearAttention,
  readHash,
  signsOf,
  unitLength,
  withoutKeys,
} from '../../quant/layer/extensions/hashed-attention.js';
import { readLayer, storedSize } from '../../quant/layer/quantized-layer.js';
import { fixedSimulation, simulatedKernel } from '../../quant/layer/simulated-kernel.js';
import { learnedSigns } from '../../quant/methods/ecoformer.js';
import { exportDenoiser } from '../../quant/onnx-export.js';
import { applyQuantization } from '../../quant/quantization.js';
import { gradientsOf } from '../../tensor/gradients/tape.js';
import { toArray, transposed } from '../../tensor/layout.js';
import { dequantize } from '../../tensor/quantized/integer-matrix.js';
import { Generator } from '../../tensor/random.js';
import { reduce, total } from '../../tensor/reduction.js';
import { matmul } from '../../tensor/spatial/convolve.js';
import { Tensor } from '../../tensor/tensor.js';
import { sumOf } from '../../tensor/values.js';
import { ramp, refusal } from '../formats/support.js';
import { between, forAll, randomTensor, relativeError, seeds } from '../numbers.js';
import { squaredDistance, squares } from './one-layer.js';
import { checkRoundTrip } from './round-trip.js';
import { MODELS, near, quick, trained } from './training/support.js';

const dot = (a, b) => sumOf(ramp(a.length), (at) => a[at] * b[at]);
const rowsOf = (values, width) =>
  ramp(values.length / width).map((row) => [...values.slice(row * width, (row + 1) * width)]);

/** Over rows of numbers, with every pair of tokens. */
function quadratic(codes, values) {
  let offset = 1;
  while (offset <= codes[0].length) offset *= 2;
  return codes.map((own) => {
    const weights = codes.map((other) => dot(own, other) + offset);
    return values[0].map(
      (_, at) =>
        dot(
          weights,
          values.map((value) => value[at]),
        ) / sumOf(weights, Number),
    );
  });
}

const randomHash = (heads, supports, size, bits) => ({
  supports: unitLength(randomTensor([heads, supports, size], 2)),
  bandwidths: Tensor.of(ramp(heads).map((head) => 0.8 + head / 2)),
  projection: randomTensor([heads, supports, bits], 3),
});

test('the worked example’s outputs', (t) => {
  const output = linearAttention(Tensor.of([1, 1, 1, -1, -1, -1], [1, 3, 2]), Tensor.of([1, 2, 4], [1, 3, 1]));
  near(t, toArray(output), [11 / 6, 16 / 7, 17 / 6]);
});

test('the linear form is the quadratic one, keeps a constant, and reads centred features', (t) => {
  forAll(
    fc.tuple(between(1, 9), between(1, 17), seeds),
    ([tokens, bits, seed]) => {
      const [codes, values] = [signsOf(randomTensor([1, tokens, bits], seed)), randomTensor([1, tokens, 3], seed + 1)];
      near(
        t,
        toArray(linearAttention(codes, values)),
        quadratic(rowsOf(codes.data, bits), rowsOf(values.data, 3)).flat(),
      );
      const constant = Array(tokens).fill(2.5);
      near(t, toArray(linearAttention(codes, Tensor.of(constant, [1, tokens, 1]))), constant);
    },
    20,
  );
  const features = kernelFeatures(byHead(randomTensor([3, 7, 8], 1), 2), randomHash(2, 5, 4, 6));
  near(t, toArray(reduce('sum', features, [2])), Array(30).fill(0));
});

test('each head of each sample hashes and mixes its own tokens', (t) => {
  const [projected, hash] = [randomTensor([2, 2, 3, 16], 1), randomHash(2, 5, 4, 6)];
  const [tokens, output] = [rowsOf(projected.data, 16), rowsOf(toArray(hashedAttention(projected, hash)), 8)];
  for (const [sample, head] of [
    [0, 1],
    [1, 0],
  ]) {
    const own = (rows, start) => rows.slice(6 * sample, 6 * sample + 6).map((row) => row.slice(start, start + 4));
    const supports = rowsOf(toArray(hash.supports.narrow(0, head, 1)), 4);
    const likeness = own(tokens, 4 * head).map((query) => {
      const unit = query.map((value) => value / Math.sqrt(squares(query)));
      return supports.map((support) =>
        Math.exp(-squaredDistance(support, unit) / (2 * hash.bandwidths.data[head] ** 2)),
      );
    });
    const columns = rowsOf(toArray(transposed(hash.projection).narrow(0, head, 1)), 5);
    const codes = likeness
      .map((row) => row.map((value, at) => value - sumOf(likeness, (other) => other[at]) / 6))
      .map((row) => columns.map((column) => Math.sign(dot(row, column))));
    near(t, own(output, 4 * head).flat(), quadratic(codes, own(tokens, 8 + 4 * head)).flat());
  }
});

test('at 16 bits and 64 tokens, no token weighs more than 1/22 or three times another', (t) => {
  const opposed = Tensor.of(
    ramp(64 * 16).map((at) => (at < 16 ? 1 : -1)),
    [1, 64, 16],
  );
  const weights = toArray(
    linearAttention(
      opposed,
      Tensor.of(
        ramp(64 * 64).map((at) => Number(at % 65 === 0)),
        [1, 64, 64],
      ),
    ),
  );
  near(t, [Math.max(...weights), weights[0] / weights[1]], [1 / 22, 3]);
});

test('a bit’s loss is the squared distance but for a constant, and its gradient is a hard tanh’s', (t) => {
  const [features, column] = [randomTensor([6, 3], 1).data, Float32Array.of(2.1, -1.2, 2.7)];
  const residual = firstResidual(randomTensor([6, 6], 2).data, 2, 4);
  const values = rowsOf(features, 3).map((row) => dot(row, column));
  const codes = values.map(Math.sign);
  const { loss, gradient } = bitLoss([{ features, residual }], column);
  near(
    t,
    36 + 2 * loss + squares(residual),
    squaredDistance(
      codes.flatMap((a) => codes.map((b) => a * b)),
      residual,
    ),
  );
  const learned = Tensor.of(column, [3, 1]);
  const { gradients } = gradientsOf([learned], () => {
    const signs = learnedSigns(matmul(Tensor.of(features, [6, 3]), learned));
    return total(
      matmul(
        transposed(signs),
        matmul(
          Tensor.of(
            residual.map((value) => -value),
            [6, 6],
          ),
          signs,
        ),
      ),
    );
  });
  t.true(values.some((value) => Math.abs(value) > 1) && gradient.some(Boolean));
  near(t, gradient, toArray(gradients[0]), 1e-4);
});

test('labels mark each row’s extremes, and a learned hash fits them better than a random one', (t) => {
  t.deepEqual([...firstResidual(Float32Array.of(3, 2, 1, 1, 2, 3, 1, 3, 2), 10, 2)], [2, -1, -2, -1, 0, 2, -2, 2, 0]);
  const missed = (steps) => {
    const features = randomTensor([24, 12], 1, 0.2);
    const telling = features.narrow(1, 0, 2);
    const sample = {
      features: features.data,
      residual: firstResidual(toArray(matmul(telling, transposed(telling))), 6, 4),
    };
    learnProjection([sample], { supports: 12, bits: 4, steps }, new Generator(0));
    return squares(sample.residual);
  };
  t.true(missed(100) < 0.7 * missed(0));
});

const HASHING = { method: 'ecoformer', options: { bits: 4, supports: 5, hashSteps: 2 } };

for (const [family, include] of [
  ['DiT', ['*.0.attn1.*']],
  ['UNet', ['mid_block.attentions.0.*']],
]) {
  test.serial(`a ${family} drops its keys’ weights for a hash, and is saved and loaded`, async (t) => {
    const model = await trained(MODELS[family], quick(['rtn', HASHING], { weightBits: 8, activationBits: 8, include }));
    const { network, quantization } = model;
    const hashed = network.layers.find(({ name }) => quantization.layers.has(name));
    const [stored, { heads, mix }, width] = [
      quantization.layers.get(hashed.name),
      attentionOf(hashed),
      hashed.definition.inputs,
    ];
    t.is(mix, undefined);
    t.is(storedSize(stored), 2 * width * (width + 4) + 2 * 5 * (width + 4 * heads) + 4 * heads);
    const [narrow, [, rest]] = [withoutKeys(hashed.definition), readHash(hashed.definition, heads, stored)];
    const float = [...hashed.definition.readWeight()].toSpliced(width * width, width * width);
    t.true(relativeError(dequantize(readLayer(narrow, rest).integers), float) < 0.05);

    await checkRoundTrip(t, model, ({ name, definition }) => {
      const [own, layer] = isHashed(quantization.layers.get(name))
        ? [narrow, rest]
        : [definition, quantization.layers.get(name)];
      return simulatedKernel(own, fixedSimulation(own, readLayer(own, layer)));
    });
    t.throws(() => exportDenoiser(model), refusal(/Hashed attention .* cannot be exported/));
    const tensors = new Map([...stored.tensors, ['bandwidths', storedFloats(new Float32Array(heads), [heads])]]);
    const layers = new Map([[hashed.name, { ...stored, tensors }]]);
    t.throws(() => applyQuantization(network, { layers }), refusal(/damaged: .* bandwidth/));
  });
}

test('a recipe that cannot be hashed is refused', async (t) => {
  const refused = (recipe, message) => t.throwsAsync(trained(MODELS.DiT, recipe), refusal(message));
  await refused(quick(['rtn', HASHING, 'distill']), /distill cannot follow ecoformer/);
  await refused(quick(['rtn', HASHING], { include: ['*.ff.*'] }), /finds none/);
  await refused(quick(['kv', 'rtn', HASHING]), /no keys for kv/);
  await refused(quick(['paretoq', HASHING]), /needs weights on the plain grid/);
});
