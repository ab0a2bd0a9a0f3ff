// EcoFormer (Liu, Pan, He, Cai and Zhuang, 2022): softmax self-attention gives way to linear attention on binary codes,
// from a hash that is learned to keep which tokens attend to each other. The network is then trained to make up for it.
import { z } from 'zod';
import { attentionOf, type SelfAttention } from '../../models/blocks/self-attention.js';
import { intercepting, Layer, type LayerDefinition, type LayerKernel, withKernels } from '../../models/layer.js';
import type { DenoiserInput, Network } from '../../models/network.js';
import { binary, unary } from '../../tensor/elementwise.js';
import { withoutGradient } from '../../tensor/gradients/tape.js';
import { concat, lasting, reshape, toArray, transposed } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { codesOf, fromCodes } from '../../tensor/quantized/integer-matrix.js';
import { Generator } from '../../tensor/random.js';
import { reduce } from '../../tensor/reduction.js';
import { matmul } from '../../tensor/spatial/convolve.js';
import { Tensor } from '../../tensor/tensor.js';
import { concatenated, largestOf } from '../../tensor/values.js';
import { firstResidual, learnProjection } from '../fitting/hash-learning.js';
import {
  byHead,
  type Hash,
  type HashKernel,
  hashedAttention,
  kernelFeatures,
  signsOf,
  storeHash,
  timesEachHead,
  unitLength,
  withoutKeyRows,
  withoutKeys,
} from '../layer/extensions/hashed-attention.js';
import { finiteWeight } from '../layer/layer-state.js';
import { type QuantizedLayer, readLayer, storeLayer } from '../layer/quantized-layer.js';
import { weightMatrix } from '../layer/simulated-kernel.js';
import type { TrainingContext } from '../training/context.js';
import { withGradients } from '../training/custom-gradient.js';
import { distillationOptions, distilled, gridsForm } from '../training/distillation.js';
import { gather, plainExamples, type Sample, samplesOf, shuffled } from '../training/examples.js';
import type { NetworkMethod } from '../training/method.js';
import { Student } from '../training/student.js';
import { typicalStep } from '../training/trainable/formats.js';
import { latentForm, meanStep, needsPlainGrid } from '../training/trainable/weights.js';
import { asHalves } from '../weights/whole-numbers.js';

/** The hash is learned on this many inputs, from all along the trajectories, and on at most this many tokens of each. */
const [HASH_INPUTS, HASH_TOKENS] = [16, 64];
/** For a head whose queries all point one way. */
const NARROWEST_BANDWIDTH = 0.05;
const SCALE_RATE = 0.001;
/** The width of the grid whose steps `rate` is measured in, since the change of attention is as large at any width. */
const RATE_BITS = 4;

const options = distillationOptions.extend({
  /** Of a token's code. */
  bits: z.int().min(1).max(256).default(16),
  /** The queries that the hash compares each query with. */
  supports: z.int().min(1).max(1024).default(25),
  /** How many of a token's highest scores, and of its lowest, the codes should reflect. */
  pairs: z
    .int()
    .min(1)
    .max(HASH_TOKENS / 2)
    .default(10),
  /** Of Adam, for each bit. With 0 the hash is random. */
  hashSteps: z.int().min(0).max(10_000).default(100),
  /** Of the weights, in steps of a 4-bit grid. */
  rate: z.number().positive().default(0.03),
});

type Options = z.output<typeof options>;

/** Each is [heads, inputs, tokens, head size]. */
type Seen = readonly [queries: Tensor, keys: Tensor];

function moduleOf(layer: Layer): SelfAttention {
  return attentionOf(layer) as SelfAttention;
}

/** What the float model's modules are given. */
async function observe(training: TrainingContext, layers: readonly Layer[]): Promise<Map<Layer, Seen>> {
  const examples = await plainExamples(training.trajectories('training', 0, training.batch), training);
  const seen = new Map(layers.map((layer) => [layer, [] as Tensor[]]));
  const show = (sample: Sample): Tensor =>
    intercepting(
      layers,
      (layer, kernel, x, fusion) => {
        const projected = kernel.forward(x, fusion);
        const tokens = reshape(projected, [projected.length(0), -1, projected.length(-1)]).narrow(0, 0, 1);
        const picked = largestOf(new Generator(seen.get(layer)?.length ?? 0).uniform(tokens.length(1)), HASH_TOKENS);
        const rows = picked.map((token) => tokens.narrow(1, token, 1));
        seen.get(layer)?.push(lasting(concat(rows, 1)));
        return projected;
      },
      () => training.network.forward(gather([sample]).input),
    );
  for (const sample of shuffled(samplesOf(examples), 0).slice(0, HASH_INPUTS)) {
    scope(() => void show(sample));
    await training.context.pause();
  }
  return new Map(
    [...seen].map(([layer, inputs]) => {
      const [queries, keys] = concat(inputs, 0).chunk(3);
      return [layer, [byHead(queries, moduleOf(layer).heads), byHead(keys, moduleOf(layer).heads)]];
    }),
  );
}

/** Random queries are the supports, and σ is the mean distance of a query from them. */
function drawKernel(queries: Tensor, count: number, random: Generator): HashKernel {
  const [heads, size] = [queries.length(0), queries.length(-1)];
  const all = reshape(unitLength(queries), [heads, -1, size]);
  const order = largestOf(random.uniform(all.length(1)), count);
  const drawn = Array.from({ length: count }, (_, at) => all.narrow(1, order[at % order.length], 1));
  const supports = Tensor.of(asHalves(toArray(concat(drawn, 1))), [heads, count, size]);
  const squares = binary('mul', binary('sub', timesEachHead(all, transposed(supports)), 1), -2);
  const distances = reshape(unary('sqrt', binary('max', squares, 0)), [heads, -1]);
  const means = binary('div', reduce('sum', distances, [1]), distances.length(1));
  return { supports, bandwidths: Tensor.of(toArray(binary('max', means, NARROWEST_BANDWIDTH))) };
}

function learnHash([queries, keys]: Seen, { bits, supports, pairs, hashSteps }: Options, random: Generator): Hash {
  const [heads, inputs] = queries.shape;
  const kernel = drawKernel(queries, supports, random);
  const features = kernelFeatures(queries, kernel);
  const projections = Array.from({ length: heads }, (_, head) => {
    const samples = Array.from({ length: inputs }, (_, input) => {
      const own = (x: Tensor): Tensor => reshape(x.narrow(0, head, 1).narrow(1, input, 1), x.shape.slice(2));
      const scores = toArray(matmul(own(queries), transposed(own(keys))));
      return { features: toArray(own(features)), residual: firstResidual(scores, pairs, bits) };
    });
    return learnProjection(samples, { supports, bits, steps: hashSteps }, random);
  });
  return { ...kernel, projection: Tensor.of(asHalves(concatenated(projections)), [heads, supports, bits]) };
}

function storedWithoutKeys(definition: LayerDefinition, stored: QuantizedLayer): QuantizedLayer {
  const parts = readLayer(definition, stored);
  const { integers, lowRank, bias } = parts;
  const { rows } = integers.grid;
  const kept = (values: ArrayLike<number>): Float32Array =>
    withoutKeyRows(Tensor.of(values, [rows, values.length / rows])).data;
  const steps = { scales: kept(integers.scales), multipliers: Int8Array.from(kept(integers.multipliers)) };
  return storeLayer({
    ...parts,
    integers: fromCodes(Int8Array.from(kept(codesOf(integers))), { ...integers.grid, rows: (2 * rows) / 3 }, steps),
    lowRank: lowRank && { left: withoutKeyRows(lowRank.left), right: lowRank.right },
    bias: bias && withoutKeyRows(bias),
  });
}

/** Its gradient is a hard tanh's. */
export function learnedSigns(x: Tensor): Tensor {
  return withGradients(
    withoutGradient(() => signsOf(x)),
    [binary('min', binary('max', x, -1), 1)],
  );
}

/** The network as the student has it, with narrower layers in place of the hashed ones. The teacher is left as it is. */
function hashedNetwork(network: Network, hashes: ReadonlyMap<Layer, Hash>): Network {
  const layers = network.layers.map((layer) => (hashes.has(layer) ? new Layer(withoutKeys(layer.definition)) : layer));
  const detours = new Map<Layer, LayerKernel>();
  for (const layer of hashes.keys()) {
    const narrow = layers[network.layers.indexOf(layer)];
    detours.set(layer, { differentiable: true, forward: (x, fusion) => narrow.forward(x, fusion) });
  }
  const forward = (input: DenoiserInput): Tensor => {
    for (const [layer, hash] of hashes)
      moduleOf(layer).mix = (projected) => hashedAttention(projected, hash, learnedSigns);
    try {
      return withKernels(detours, () => network.forward(input));
    } finally {
      for (const layer of hashes.keys()) moduleOf(layer).mix = undefined;
    }
  };
  return { ...network, layers, forward };
}

export const ecoformer: NetworkMethod<Options> = {
  kind: 'network',
  options,
  comesLast: true,
  whyUnsupported(subject) {
    if (subject.earlier.includes('kv')) return 'has no keys for kv to round; leave that out';
    return subject.chosen.some(attentionOf)
      ? needsPlainGrid(subject)
      : "needs the quantized to_qkv of a DiT's or a UNet's self-attention, and finds none";
  },

  async learn(training, settings) {
    const [hashes, stored, random] = [new Map<Layer, Hash>(), new Map(training.quantization.layers), new Generator(0)];
    for (const [layer, seen] of await observe(training, training.chosen.filter(attentionOf))) {
      hashes.set(
        layer,
        scope(() => learnHash(seen, settings, random)),
      );
      stored.set(layer.name, storedWithoutKeys(layer.definition, stored.get(layer.name) as QuantizedLayer));
      await training.context.pause();
    }
    const network = hashedNetwork(training.network, hashes);
    const chosen = network.layers.filter((_, index) => training.chosen.includes(training.network.layers[index]));
    const quantization = { ...training.quantization, layers: stored };
    const student = new Student({ ...training, network, chosen, quantization }, (definition, parts) => {
      const step = typicalStep(weightMatrix(definition, finiteWeight(definition)), RATE_BITS);
      const rates = { rate: (settings.rate * step) / (meanStep(parts.integers) || 1), scaleRate: SCALE_RATE };
      return { weights: latentForm(definition, parts, rates), inputs: gridsForm(definition, parts, SCALE_RATE) };
    });
    const trained = await distilled(training, student, settings);
    const layers = new Map(trained.layers);
    for (const [{ name }, hash] of hashes) layers.set(name, storeHash(layers.get(name) as QuantizedLayer, hash));
    return { ...trained, layers };
  },
};
