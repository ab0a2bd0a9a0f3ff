// A low-rank branch that reads the means of runs of input channels, and gives each of its outputs to a run of channels.
// It computes as any other branch, with factors that repeat themselves, and is stored without the repeats.

import { z } from 'zod';
import type { StoredTensor } from '../../formats/weights/stored-tensor.js';
import { dense, reshape } from '../../tensor/layout.js';
import type { Tensor } from '../../tensor/tensor.js';

export const poolingSchema = z.int().min(1).max(64);

export interface LowRank {
  /** [outputs, rank] */
  readonly left: Tensor;
  /** [rank, taps * inputs] */
  readonly right: Tensor;
  /** What stands for exactly these factors in a file, where that is not float16. */
  readonly encoded?: ReadonlyMap<string, StoredTensor>;
}

export interface PooledBranch extends LowRank {
  /** The length of a run. */
  readonly pooling?: number;
}

/** Repeats each element of a matrix over a tile of `height` rows and `width` columns. */
export function overTiles(matrix: Tensor, height: number, width: number): Tensor {
  const [rows, columns] = matrix.shape;
  const tiles = reshape(matrix, [rows, 1, columns, 1]).expand([rows, height, columns, width]);
  return reshape(dense(tiles), [rows * height, columns * width]);
}

export function withRepeats({ left, right }: LowRank, pooling = 1): PooledBranch {
  if (pooling === 1) return { left, right };
  return { left: overTiles(left, pooling, 1), right: overTiles(right, 1, pooling), pooling };
}

export function withoutRepeats({ left, right, pooling = 1 }: PooledBranch): LowRank {
  const rank = right.length(0);
  return {
    left: reshape(reshape(left, [-1, pooling, rank]).narrow(1, 0, 1), [-1, rank]),
    right: reshape(reshape(right, [rank, -1, pooling]).narrow(2, 0, 1), [rank, -1]),
  };
}
