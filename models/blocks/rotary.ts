// Rotary positions (Su et al., 2021) along several axes, each of which turns its own share of a head.
import { binary, copyInto } from '../../tensor/elementwise.js';
import { dense, reshape } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { rmsNorm } from '../../tensor/rms-norm.js';
import { type Shape, sizeOf, Tensor } from '../../tensor/tensor.js';
import { listener } from '../../tensor/trace.js';

/** Normalizing and turning take seven passes, so they go over pieces of this many values, which stay in cache. */
const PIECE = 2 ** 17;

export interface RotaryAxes {
  /** How many of a head's pairs of channels each axis turns. */
  readonly pairs: readonly number[];
  readonly base: number;
}

/** An RMS norm over each head, with one gain for all of them. */
export interface HeadNorm {
  readonly gain: Tensor;
  readonly epsilon: number;
}

/** The place of each token of a grid, in row-major order. */
export function gridPlaces(grid: Shape): number[][] {
  return Array.from({ length: sizeOf(grid) }, (_, token) =>
    grid.map((length, axis) => Math.floor(token / sizeOf(grid.slice(axis + 1))) % length),
  );
}

/**
 * Reorders each head of [..., heads * headSize] from pairs to all their first members, then all their second. The
 * kernels then read whole runs, and attention is the same as long as queries and keys agree.
 */
export function splitPairs(x: Tensor, headSize: number): Tensor {
  const pairs = reshape(x, [-1, x.length(-1) / headSize, headSize / 2, 2]);
  return reshape(dense(pairs.permute([0, 1, 3, 2])), x.shape);
}

export class Rotary {
  /** [tokens, 1, 2, headSize / 2]: what a pair's first member gives to both, and what its second does. */
  private constructor(
    private readonly ofFirst: Tensor,
    private readonly ofSecond: Tensor,
  ) {}

  /** For tokens at these places. An axis that a place leaves out is at 0. */
  static at(places: readonly Shape[], { pairs, base }: RotaryAxes): Rotary {
    const waves = pairs.flatMap((count, axis) =>
      Array.from({ length: count }, (_, index) => ({ axis, frequency: base ** (-index / count) })),
    );
    const [half, shape] = [waves.length, [places.length, 1, 2, waves.length]];
    const [first, second] = [new Float32Array(sizeOf(shape)), new Float32Array(sizeOf(shape))];
    for (const [token, place] of places.entries()) {
      for (const [index, { axis, frequency }] of waves.entries()) {
        const [at, angle] = [token * 2 * half + index, (place[axis] ?? 0) * frequency];
        first[at] = second[at + half] = Math.cos(angle);
        first[at + half] = Math.sin(angle);
        second[at] = -first[at + half];
      }
    }
    return new Rotary(Tensor.of(first, shape), Tensor.of(second, shape));
  }

  /** For a run of its tokens. */
  narrow(first: number, count: number): Rotary {
    return new Rotary(this.ofFirst.narrow(0, first, count), this.ofSecond.narrow(0, first, count));
  }

  /** Turns [batch, tokens, heads * headSize], whose pairs are split. */
  turn(x: Tensor): Tensor {
    return scope(() => {
      const pairs = reshape(x, [x.length(0), x.length(1), -1, 2, this.ofFirst.length(-1)]);
      const fromFirst = binary('mul', pairs.narrow(3, 0, 1), this.ofFirst);
      const fromSecond = binary('mul', pairs.narrow(3, 1, 1), this.ofSecond);
      return reshape(binary('add', fromFirst, fromSecond), x.shape);
    });
  }

  /** Normalizes each head first. `pairs` says where the two members of a pair lie in `x` and in the gain. */
  turnHeads(x: Tensor, norm: HeadNorm | undefined, pairs: 'adjacent' | 'split'): Tensor {
    const [tokens, atOnce] = [x.length(1), Math.ceil((PIECE * x.length(1)) / x.size)];
    if (listener || tokens <= atOnce) return this.turnAll(x, norm, pairs);
    const out = Tensor.empty(x.shape);
    for (let first = 0; first < tokens; first += atOnce) {
      const count = Math.min(atOnce, tokens - first);
      const [from, to] = [x, out].map((whole) => whole.narrow(1, first, count));
      scope(() => copyInto(to, this.narrow(first, count).turnAll(from, norm, pairs)));
    }
    return out;
  }

  private turnAll(x: Tensor, norm: HeadNorm | undefined, pairs: 'adjacent' | 'split'): Tensor {
    const headSize = 2 * this.ofFirst.length(-1);
    const split = (values: Tensor): Tensor => (pairs === 'split' ? values : splitPairs(values, headSize));
    return scope(() => {
      if (!norm) return this.turn(split(x));
      const heads = reshape(split(x), [x.length(0), x.length(1), -1, headSize]);
      return this.turn(reshape(rmsNorm(heads, split(norm.gain), norm.epsilon), x.shape));
    });
  }
}
