// Rotary positions (Su et al., 2021) over frames, rows and columns, each of which turns its own share of a head.
import { binary } from '../../tensor/elementwise.js';
import { dense, reshape } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { type Shape, sizeOf, Tensor } from '../../tensor/tensor.js';

const BASE = 10000;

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
  private readonly ofFirst: Tensor;
  private readonly ofSecond: Tensor;

  /** `grid` counts the tokens along time, height and width. */
  constructor(
    readonly grid: Shape,
    headSize: number,
  ) {
    const [tokens, half, spatial] = [sizeOf(grid), headSize / 2, Math.floor(headSize / 6)];
    const waves = [half - 2 * spatial, spatial, spatial].flatMap((count, axis) =>
      Array.from({ length: count }, (_, index) => ({ axis, frequency: BASE ** (-index / count) })),
    );
    const [first, second] = [new Float32Array(tokens * headSize), new Float32Array(tokens * headSize)];
    for (let token = 0; token < tokens; token++) {
      const place = [Math.floor(token / (grid[1] * grid[2])), Math.floor(token / grid[2]) % grid[1], token % grid[2]];
      for (const [index, { axis, frequency }] of waves.entries()) {
        const [at, angle] = [token * headSize + index, place[axis] * frequency];
        first[at] = second[at + half] = Math.cos(angle);
        first[at + half] = Math.sin(angle);
        second[at] = -first[at + half];
      }
    }
    this.ofFirst = Tensor.of(first, [tokens, 1, 2, half]);
    this.ofSecond = Tensor.of(second, [tokens, 1, 2, half]);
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
}
