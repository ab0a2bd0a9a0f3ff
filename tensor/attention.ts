import type { Options } from '../kernels/binding.js';
import { native } from '../kernels/runtime.js';
import { dense, rowsOf } from './layout.js';
import { sameShape, Tensor } from './tensor.js';
import { listener, record } from './trace.js';

declare module './trace.js' {
  interface Operations {
    attention: { q: Tensor; k: Tensor; v: Tensor; settings: AttentionSettings };
  }
}

export interface AttentionSettings {
  readonly heads: number;
  /** Multiplies the scores; one over the square root of the head size by default. */
  readonly scale?: number;
  /** Hides later keys from each query. */
  readonly causal?: boolean;
  /** Added to the scores. It broadcasts to [batch, heads, queries, keys]. */
  readonly bias?: Tensor;
  /** [batch, keys]: 0 for a key that is padding. Each query must be left a key to see. */
  readonly mask?: Tensor;
  /** Rounds the queries, keys, values and softmax weights to 8 bits. A gradient is that of the float result. */
  readonly bits?: 8;
}

/** What the kernel and its gradient both take. */
export function attentionArguments(
  q: Tensor,
  k: Tensor,
  v: Tensor,
  { heads, scale, causal }: AttentionSettings,
): [Omit<Options<'attentionGradient'>, 'outStride'>, q: Float32Array, k: Float32Array, v: Float32Array] {
  const [batch, width] = [q.length(0), q.length(-1)];
  if (!sameShape(k.shape, v.shape) || k.length(0) !== batch || k.length(-1) !== width) {
    throw new RangeError(`attention cannot combine [${q.shape}], [${k.shape}] and [${v.shape}]`);
  }
  const [queries, keys, values] = [rowsOf(q), rowsOf(k), rowsOf(v)];
  const options = {
    batch,
    heads,
    queries: q.size / (batch * width),
    keys: k.size / (batch * width),
    headSize: width / heads,
    scale: scale ?? Math.sqrt(heads / width),
    causal: causal ? 1 : 0,
    qStride: queries.stride,
    kStride: keys.stride,
    vStride: values.stride,
  };
  return [options, queries.data, keys.data, values.data];
}

/** Multi-head attention over [batch, ...tokens, heads * headSize]. The three may be chunks of one tensor. */
export function attention(q: Tensor, k: Tensor, v: Tensor, settings: AttentionSettings): Tensor {
  if (listener) return record({ op: 'attention', q, k, v, settings }, () => attention(q, k, v, settings));
  const out = Tensor.empty(q.shape);
  const [sizes, ...arrays] = attentionArguments(q, k, v, settings);
  const { batch, heads, queries, keys } = sizes;
  const bias = settings.bias && dense(settings.bias.expand(settings.bias.shape.with(-1, keys)));
  const strides = bias?.expand([batch, heads, queries, keys]).strides ?? [0, 0, 0];
  const options = {
    rounded: settings.bits ? 1 : 0,
    biasSampleStride: strides[0],
    biasHeadStride: strides[1],
    biasQueryStride: strides[2],
    ...sizes,
  };
  native().attention(
    options,
    ...arrays,
    out.data,
    bias?.data,
    settings.mask && dense(settings.mask.expand([batch, keys])).data,
  );
  return out;
}
