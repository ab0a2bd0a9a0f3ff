// 4-bit floats (E2M1), with a scale for each block of channels: NVFP4 and MXFP4.
import { FP4_RULES } from '../../kernels/binding.js';
import { native } from '../../kernels/runtime.js';
import { dense } from '../layout.js';
import { Tensor } from '../tensor.js';

export type Fp4Rule = (typeof FP4_RULES)[number];

export interface Fp4Values {
  readonly values: Tensor;
  /** One for each sample. */
  readonly tensorScales: Float32Array;
}

export function fp4BlockSize(rule: Fp4Rule): number {
  return rule === 'mx' ? 32 : 16;
}

/** The largest code times the largest block's scale. 256 leaves that block room for a scale half as large again. */
function reachOf(rule: Fp4Rule): number {
  return rule === 'mx' ? 0 : 6 * (rule === 'six' ? 448 : 256);
}

/**
 * Rounds each sample of [batch, ..., channels], under a tensor scale of its own unless one is given. `blockScales`
 * receives the scale of each block of each row, of which the last may be short.
 */
export function roundFp4(
  x: Tensor,
  rule: Fp4Rule,
  { tensorScale, blockScales }: { tensorScale?: number; blockScales?: Float32Array } = {},
): Fp4Values {
  const [batch, channels] = [x.length(0), x.length(-1)];
  const [values, tensorScales] = [Tensor.empty(x.shape), new Float32Array(batch).fill(tensorScale ?? 1)];
  const reach = tensorScale === undefined ? reachOf(rule) : 0;
  const options = { batch, pixels: x.size / (batch * channels), channels, rule: FP4_RULES.indexOf(rule), reach };
  native().roundFp4(options, dense(x).data, values.data, tensorScales, blockScales);
  return { values, tensorScales };
}
