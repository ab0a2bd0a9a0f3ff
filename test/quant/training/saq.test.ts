// The checks of SAQ.

import test from 'ava';
import { midRiseLevels } from '../../../quant/methods/mid-rise.js';
import { SharpnessAware } from '../../../quant/methods/saq.js';
import { binary } from '../../../tensor/elementwise.js';
import { total } from '../../../tensor/reduction.js';
import { Tensor } from '../../../tensor/tensor.js';
import { clipped, gridFor, HALF } from './low-bit-support.js';
import { near } from './support.js';

test("saq's quantizer has no zero, and learns its clip", (t) => {
  const { values, mask, byAlpha } = clipped(midRiseLevels(gridFor(1, 4, 2)), [-1.5, -0.2, 0.1, 0.8], 1);
  near(t, values, [-1, -1 / 3, 1 / 3, 1], HALF);
  near(t, mask, [0, 1, 1, 1]);
  near(t, byAlpha, [-1, -2 / 15, 7 / 30, 0.2]);
});

/** L = ½(q₁² + 4q₂²) at (3, 1), with no rounding. */
function bowl(radius) {
  const [point, sideways, visited] = [Tensor.of([3, 1]), Tensor.of([0, 0]), []];
  const sharpness = new SharpnessAware({ radius, period: 4, reuse: 0.7 });
  const { weight } = sharpness.nudged({ weight: () => binary('mul', point, 1) });
  const loss = () => {
    const q = weight();
    visited.push([...q.data]);
    return total(binary('mul', binary('mul', q, q), Tensor.of([0.5, 2])));
  };
  const step = (iteration) => sharpness.gradients([point], [sideways], loss, iteration).gradients[0].data;
  return { step, sideways, visited };
}

test('saq adds the gradient from a step uphill, and then reuses its sideways part', (t) => {
  const { step, sideways, visited } = bowl(0.5);
  near(t, step(0), [6.3, 9.6]);
  near(t, sideways.data, [-0.576, 0.432]);
  near(t, 3 * sideways.data[0] + 4 * sideways.data[1], 0);
  near(t, step(1), [3.2, 10.1]);
  // The nudge is 0.5 long, and gone by the next iteration.
  near(t, visited.flat(), [3, 1, 3.3, 1.4, 3, 1]);
  const flat = bowl(0);
  near(t, [...flat.step(0), ...flat.step(1)], [6, 8, 6, 8]);
});
