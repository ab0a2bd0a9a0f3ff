// Measures a change of a layer's weights by what it does to the layer's output on the calibration inputs.
import { UserError } from '../../errors.js';
import { binary } from '../../tensor/elementwise.js';
import { concat, lasting, reshape, toArray } from '../../tensor/layout.js';
import { choleskyInPlace } from '../../tensor/linalg/gram.js';
import { scope } from '../../tensor/memory.js';
import { total } from '../../tensor/reduction.js';
import { matmul } from '../../tensor/spatial/convolve.js';
import { Tensor } from '../../tensor/tensor.js';
import type { MomentBlock } from '../calibration/hessian.js';
import { transformWeight } from '../layer/input-transform.js';
import type { LayerState } from '../layer/layer-state.js';

/** Moments in float32 are not positive definite to less than this share of their mean. */
const LEAST_DAMPING = 1e-6;

/** Takes rows of weights M for the plain input to M · S, where S · Sᵀ = H. Its sum of squares is then tr(M · H · Mᵀ). */
export type Whitener = (weights: Tensor) => Tensor;

export function squaredNorm(x: Tensor): number {
  return scope(() => total(binary('mul', x, x)).data[0]);
}

/** The damping is raised until there is a factor. */
function choleskyFactor({ data, shape }: Tensor, damping: number): Tensor | undefined {
  const [size] = shape;
  let mean = 0;
  for (let at = 0; at < size; at++) mean += data[at * (size + 1)] / size;
  for (let share = damping; share <= Math.max(1, damping); share = Math.max(10 * share, LEAST_DAMPING)) {
    const factor = Tensor.of(data.slice(), shape);
    for (let at = 0; at < size; at++) factor.data[at * (size + 1)] += mean === 0 ? 1 : share * mean;
    if (!choleskyInPlace(factor)) continue;
    for (let row = 0; row < size; row++) factor.data.fill(0, row * size + row + 1, (row + 1) * size);
    return factor;
  }
  return undefined;
}

function columnsOf(matrix: Tensor, columns: Int32Array): Tensor {
  const [rows, depth] = matrix.shape;
  if (columns.length === depth) return matrix;
  const picked = Tensor.empty([rows, columns.length]);
  for (let row = 0, at = 0; row < rows; row++) {
    for (const column of columns) picked.data[at++] = matrix.data[row * depth + column];
  }
  return picked;
}

/** `blocks` are the moments of the input after the layer's transform. `damping` is a share of their diagonal's mean. */
export function whitenerOf(state: LayerState, blocks: readonly MomentBlock[], damping: number): Whitener {
  const { definition } = state;
  const factors = blocks.map(({ gram }) => {
    const factor = choleskyFactor(gram, damping);
    if (!factor) throw new UserError(`the inputs of ${definition.name} overflow; exclude that layer`);
    return factor;
  });
  return (weights) =>
    scope(() => {
      const values = transformWeight(toArray(weights), definition, state);
      const transformed = reshape(Tensor.of(values), [weights.length(0), -1]);
      const parts = blocks.map(({ columns }, index) => matmul(columnsOf(transformed, columns), factors[index]));
      return lasting(concat(parts, 1));
    });
}
