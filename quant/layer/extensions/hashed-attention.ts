// Self-attention on short ±1 codes of the queries, at a cost that is linear in the tokens. Keys are tied to queries, so the
// layer that projects to them stores and computes only queries and values.

import { UserError } from '../../../errors.js';
import { type StoredTensor, storedFloats, storedHalves } from '../../../formats/weights/stored-tensor.js';
import { attentionOf } from '../../../models/blocks/self-attention.js';
import type { Layer, LayerDefinition } from '../../../models/layer.js';
import { binary, binaryInto, unary } from '../../../tensor/elementwise.js';
import { concat, lasting, reshape, toArray, transposed } from '../../../tensor/layout.js';
import { scope } from '../../../tensor/memory.js';
import { reduce } from '../../../tensor/reduction.js';
import { matmul } from '../../../tensor/spatial/convolve.js';
import { Tensor } from '../../../tensor/tensor.js';
import { ANY, StoredParts } from '../stored-parts.js';

const ZERO = Tensor.of([0], []);
const SHORTEST_SQUARE = 1e-20;

/** A quantized layer, as far as a hash goes. */
interface Stored {
  readonly tensors: ReadonlyMap<string, StoredTensor>;
}

export interface HashKernel {
  /** [heads, supports, head size]: queries of length 1. */
  readonly supports: Tensor;
  /** [heads]: the Gaussian kernel's σ. */
  readonly bandwidths: Tensor;
}

export interface Hash extends HashKernel {
  /** [heads, supports, bits] */
  readonly projection: Tensor;
}

/** 0 counts as positive. A tape does not see it. */
export function signsOf(x: Tensor): Tensor {
  return binary('add', binary('mul', binaryInto(Tensor.empty(x.shape), 'less', x, ZERO), -2), 1);
}

/** [batch, ...tokens, heads * size] as [heads, batch, tokens, size]. */
export function byHead(x: Tensor, heads: number): Tensor {
  return reshape(x, [x.length(0), -1, heads, x.length(-1) / heads]).permute([2, 0, 1, 3]);
}

export function unitLength(x: Tensor): Tensor {
  return binary('div', x, unary('sqrt', binary('add', reduce('sum', binary('mul', x, x), [-1]), SHORTEST_SQUARE)));
}

/** Each head's tokens times that head's matrix. */
export function timesEachHead(tokens: Tensor, matrices: Tensor): Tensor {
  const product = matmul(reshape(tokens, [tokens.length(0), -1, tokens.length(-1)]), matrices);
  return reshape(product, tokens.shape.with(-1, matrices.length(-1)));
}

/** Each query's likeness to each support, less the mean over its sample's tokens. For unit vectors ‖a − q‖² = 2 − 2 a·q. */
export function kernelFeatures(queries: Tensor, { supports, bandwidths }: HashKernel): Tensor {
  const cosines = timesEachHead(unitLength(queries), transposed(supports));
  const variances = reshape(binary('mul', bandwidths, bandwidths), [-1, 1, 1, 1]);
  const likeness = unary('exp', binary('div', binary('sub', cosines, 1), variances));
  return binary('sub', likeness, binary('div', reduce('sum', likeness, [2]), likeness.length(2)));
}

/**
 * Over [stacks, tokens, bits] and [stacks, tokens, size]. Token i counts for token t by hₜ·hᵢ + C, where C is the least
 * power of two that keeps that positive.
 */
export function linearAttention(codes: Tensor, values: Tensor): Tensor {
  const offset = 2 ** Math.ceil(Math.log2(codes.length(2) + 1));
  const summary = matmul(transposed(codes), values);
  const sums = binary('add', matmul(codes, summary), binary('mul', reduce('sum', values, [1]), offset));
  const agreement = reduce('sum', binary('mul', codes, reduce('sum', codes, [1])), [2]);
  return binary('div', sums, binary('add', agreement, offset * codes.length(1)));
}

/** `projected` has the queries and then the values. Training gives a `sign` that has a gradient. */
export function hashedAttention(projected: Tensor, hash: Hash, sign = signsOf): Tensor {
  return scope(() => {
    const [queries, values] = projected.chunk(2).map((part) => byHead(part, hash.supports.length(0)));
    const codes = sign(timesEachHead(kernelFeatures(queries, hash), hash.projection));
    const stacked = (x: Tensor): Tensor => reshape(x, [-1, ...x.shape.slice(2)]);
    const mixed = reshape(linearAttention(stacked(codes), stacked(values)), values.shape);
    return reshape(mixed.permute([1, 2, 0, 3]), projected.shape.with(-1, projected.length(-1) / 2));
  });
}

/** The first and the last third of the rows. */
export function withoutKeyRows(rows: Tensor): Tensor {
  const third = rows.length(0) / 3;
  return scope(() => lasting(concat([rows.narrow(0, 0, third), rows.narrow(0, 2 * third, third)], 0)));
}

export function withoutKeys(definition: LayerDefinition): LayerDefinition {
  const { outputs, bias } = definition;
  return {
    ...definition,
    outputs: (2 * outputs) / 3,
    bias: bias && withoutKeyRows(bias),
    readWeight: () => withoutKeyRows(reshape(Tensor.of(definition.readWeight()), [outputs, -1])).data,
  };
}

export function isHashed({ tensors }: Stored): boolean {
  return tensors.has('supports');
}

/** The layer of the queries and values carries the hash. */
export function storeHash<Held extends Stored>(layer: Held, { supports, bandwidths, projection }: Hash): Held {
  const own: [string, StoredTensor][] = [
    ['supports', storedHalves(toArray(supports), supports.shape)],
    ['bandwidths', storedFloats(toArray(bandwidths), bandwidths.shape)],
    ['projection', storedHalves(toArray(projection), projection.shape)],
  ];
  return { ...layer, tensors: new Map([...layer.tensors, ...own]) };
}

/** Gives the hash, and the layer without it. */
export function readHash<Held extends Stored>(
  { name, outputs }: LayerDefinition,
  heads: number,
  layer: Held,
): [Hash, Held] {
  const parts = new StoredParts(name, layer.tensors);
  const read = (part: string, dtype: 'F16' | 'F32', shape: number[]): Tensor =>
    Tensor.of(parts.floats(part, dtype, shape), parts.take(part, dtype, shape).shape);
  const [hash, taken] = parts.taking(() => {
    const supports = read('supports', 'F16', [heads, ANY, outputs / 3 / heads]);
    const projection = read('projection', 'F16', [heads, supports.length(1), ANY]);
    return { supports, projection, bandwidths: read('bandwidths', 'F32', [heads]) };
  });
  if (hash.bandwidths.data.some((bandwidth) => bandwidth <= 0)) parts.refuse('has a bandwidth that is not positive');
  return [hash, { ...layer, tensors: new Map([...layer.tensors].filter(([part]) => !taken.has(part))) }];
}

/** Puts a layer's hash into its attention, and gives what is left for its kernel: the queries and the values. */
export function applyHash<Held extends Stored>(layer: Layer, stored: Held, onBase: boolean): [LayerDefinition, Held] {
  const attention = attentionOf(layer);
  if (!attention || onBase) throw new UserError(`the quantized model is damaged: ${layer.name} cannot have a hash`);
  const [hash, rest] = readHash(layer.definition, attention.heads, stored);
  attention.mix = (projected) => hashedAttention(projected, hash);
  return [withoutKeys(layer.definition), rest];
}
