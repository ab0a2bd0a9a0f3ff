// Learns a head's hash one bit at a time, so that tokens which attend to each other get like codes (supervised hashing with
// kernels: Liu, Wang, Ji, Jiang and Chang, 2012).
import { Adam } from '../../tensor/adam.js';
import type { Generator } from '../../tensor/random.js';
import { Tensor } from '../../tensor/tensor.js';
import { largestOf } from '../../tensor/values.js';

const RATE = 0.1;

/** One input's tokens, as one head sees them. */
export interface HashSample {
  /** G: [tokens, supports] */
  readonly features: Float32Array;
  /** R: [tokens, tokens] and symmetric. It is what the bits so far leave of bits · Y. */
  readonly residual: Float32Array;
}

/** bits · Y, where Y marks each row's `pairs` highest scores with 1 and its lowest with −1, and is then made symmetric. */
export function firstResidual(scores: Float32Array, pairs: number, bits: number): Float32Array {
  const [tokens, residual] = [Math.sqrt(scores.length), new Float32Array(scores.length)];
  const count = Math.min(pairs, Math.floor(tokens / 2));
  for (let row = 0; row < tokens; row++) {
    for (const [place, column] of largestOf(scores.subarray(row * tokens, (row + 1) * tokens), tokens).entries()) {
      const label = place < count ? 1 : place >= tokens - count ? -1 : 0;
      residual[row * tokens + column] += (label * bits) / 2;
      residual[column * tokens + row] += (label * bits) / 2;
    }
  }
  return residual;
}

function timesVector(matrix: Float32Array, vector: Float32Array): Float32Array {
  const [width, product] = [vector.length, new Float32Array(matrix.length / vector.length)];
  for (let row = 0; row < product.length; row++) {
    let sum = 0;
    for (let at = 0; at < width; at++) sum += matrix[row * width + at] * vector[at];
    product[row] = sum;
  }
  return product;
}

function signs(values: Float32Array): Float32Array {
  for (let at = 0; at < values.length; at++) values[at] = values[at] < 0 ? -1 : 1;
  return values;
}

/** −cᵀ·R·c over the samples, for c = sign(G · column), and its gradient through a hard tanh. */
export function bitLoss(
  samples: readonly HashSample[],
  column: Float32Array,
): { loss: number; gradient: Float32Array } {
  const [width, gradient] = [column.length, new Float32Array(column.length)];
  let loss = 0;
  for (const { features, residual } of samples) {
    const values = timesVector(features, column);
    const codes = signs(values.slice());
    const pulls = timesVector(residual, codes);
    for (let token = 0; token < codes.length; token++) {
      loss -= codes[token] * pulls[token];
      const pull = Math.abs(values[token]) <= 1 ? 2 * pulls[token] : 0;
      for (let at = 0; at < width; at++) gradient[at] -= pull * features[token * width + at];
    }
  }
  return { loss, gradient };
}

function learnBit(samples: readonly HashSample[], column: Float32Array, steps: number): Float32Array {
  const adam = new Adam(Tensor.of(column));
  let best = { column, loss: Infinity };
  for (let step = 0; step <= steps; step++) {
    const { loss, gradient } = bitLoss(samples, column);
    if (loss < best.loss) best = { column: column.slice(), loss };
    adam.update(Tensor.of(gradient), { rate: RATE });
  }
  return best.column;
}

/** Gives A, as [supports, bits], and leaves in each residual what its codes miss. With no `steps` A is random. */
export function learnProjection(
  samples: readonly HashSample[],
  { supports, bits, steps }: { supports: number; bits: number; steps: number },
  random: Generator,
): Float32Array {
  const projection = new Float32Array(supports * bits);
  for (let bit = 0; bit < bits; bit++) {
    const column = learnBit(samples, random.normal(supports), steps);
    for (const [support, value] of column.entries()) projection[support * bits + bit] = value;
    for (const { features, residual } of samples) {
      const codes = signs(timesVector(features, column));
      for (let at = 0; at < residual.length; at++)
        residual[at] -= codes[Math.floor(at / codes.length)] * codes[at % codes.length];
    }
  }
  return projection;
}
