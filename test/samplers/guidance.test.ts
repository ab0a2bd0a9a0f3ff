import test from 'ava';
import { UserError } from '../../errors.js';
import { withGuidance } from '../../samplers/guidance.js';

const x = Float32Array.of(1, 2, 3, 4);

test('one call on the doubled batch gives uncond + w·(cond − uncond)', async (t) => {
  const calls: [number[], number][] = [];
  const paired = (input: Float32Array, timestep: number): Float32Array => {
    calls.push([[...input], timestep]);
    return Float32Array.of(2, 4, 6, 8, 1, 1, 2, 2);
  };
  t.deepEqual([...(await withGuidance(paired, { scale: 3, imageSize: 2 })(x, 9))], [4, 10, 14, 20]);
  t.deepEqual(calls, [[[1, 2, 3, 4, 1, 2, 3, 4], 9]]);
  t.deepEqual([...(await withGuidance(paired, { scale: 0, imageSize: 2 })(x, 9))], [1, 1, 2, 2]);
});

test('a learned variance is the conditional one, unguided', async (t) => {
  const paired = (): Float32Array => Float32Array.of(2, 4, 50, 51, 6, 8, 52, 53, 1, 1, 90, 91, 2, 2, 92, 93);
  t.deepEqual([...(await withGuidance(paired, { scale: 3, imageSize: 2 })(x, 0))], [4, 10, 50, 51, 14, 20, 52, 53]);
});

test('a scale that is not finite is refused', (t) => {
  t.throws(() => withGuidance((input) => input, { scale: NaN, imageSize: 2 }), { instanceOf: UserError });
});
