export type Term = readonly [weight: number, values: Float32Array];

/** The weighted sum of one to four arrays, in one pass and in float64, so that large weights can cancel. */
export function combine(...terms: Term[]): Float32Array {
  if (terms.length > 4) throw new RangeError(`combine takes at most 4 terms, not ${terms.length}`);
  const absent: Term = [0, terms[0][1]];
  const [[a, x], [b, y] = absent, [c, z] = absent, [d, w] = absent] = terms;
  const sum = new Float32Array(x.length);
  for (let i = 0; i < sum.length; i++) sum[i] = a * x[i] + b * y[i] + c * z[i] + d * w[i];
  return sum;
}
