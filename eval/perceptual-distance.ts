function cosineDistance(a: Float32Array, b: Float32Array): number {
  const dot = (x: Float32Array, y: Float32Array): number => x.reduce((sum, value, i) => sum + value * y[i], 0);
  return 1 - dot(a, b) / Math.sqrt(dot(a, a) * dot(b, b));
}

/** The mean cosine distance between the features of `count` paired images or frames, which lie back to back. */
export function perceptualDistance(a: Float32Array, b: Float32Array, count: number): number {
  const width = a.length / count;
  let total = 0;
  for (let at = 0; at < a.length; at += width) {
    total += cosineDistance(a.subarray(at, at + width), b.subarray(at, at + width));
  }
  return total / count;
}
