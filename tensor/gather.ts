import { native } from '../kernels/runtime.js';
import { dense } from './layout.js';
import { Tensor } from './tensor.js';
import { listener, record } from './trace.js';

declare module './trace.js' {
  interface Operations {
    gather: { x: Tensor; terms: Terms };
  }
}

/** A term is a factor times a source channel. The output's channels come first, in order; the rest are added to theirs. */
export interface Terms {
  readonly sources: Int32Array;
  readonly factors: Float32Array;
  /** For each of the last terms, the channel that it is added to. */
  readonly targets: Int32Array;
}

/** The output channel of every term. */
export function slotsOf({ sources, targets }: Omit<Terms, 'factors'>): Int32Array {
  const slots = sources.map((_, term) => term);
  slots.set(targets, sources.length - targets.length);
  return slots;
}

/** Multiplies the last axis by a sparse matrix. */
export function gather(x: Tensor, terms: Terms): Tensor {
  if (listener) return record({ op: 'gather', x, terms }, () => gather(x, terms));
  const { sources, factors, targets } = terms;
  const [channels, width] = [x.length(-1), sources.length - targets.length];
  const out = Tensor.empty(x.shape.with(-1, width));
  const options = { rows: x.size / channels, channels, width, terms: sources.length };
  native().gather(options, dense(x).data, sources, factors, targets, out.data);
  return out;
}

/** The transposed matrix, which leads back to `channels` channels. */
export function transposedTerms(terms: Terms, channels: number): Terms {
  const first = new Int32Array(channels).fill(-1);
  const later: number[] = [];
  for (const [term, source] of terms.sources.entries()) {
    if (first[source] < 0) first[source] = term;
    else later.push(term);
  }
  const [order, slots] = [[...first, ...later], slotsOf(terms)];
  return {
    sources: Int32Array.from(order, (term) => slots[term] ?? 0),
    factors: Float32Array.from(order, (term) => terms.factors[term] ?? 0),
    targets: Int32Array.from(later, (term) => terms.sources[term]),
  };
}
