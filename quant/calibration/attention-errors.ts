// Judges a layer's queries, keys and values by what attention makes of them.
import type { LayerDefinition } from '../../models/layer.js';
import { attention } from '../../tensor/attention.js';
import { binary } from '../../tensor/elementwise.js';
import { lasting, reshape, toArray } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { reduce } from '../../tensor/reduction.js';
import type { Tensor } from '../../tensor/tensor.js';
import type { LayerInfo } from '../method.js';
import { InputSample } from './input-sample.js';

/** Undefined unless attention can be computed from the layer's output for one sample, and nothing else. */
export function ownHeads({ attention: layout }: LayerDefinition): number | undefined {
  return layout?.gives === 'qkv' && !layout.overFrames ? layout.heads : undefined;
}

/** Attention needs all of a sample's tokens. */
export function sampleForAttention(subject: LayerInfo): InputSample {
  return ownHeads(subject.definition) ? new InputSample(subject, true) : new InputSample(subject);
}

/** Gives the function that measures each head's squared error, for other outputs of the layer than the `exact` ones. */
export function headErrors(exact: Tensor, heads: number): (outputs: Tensor) => Float32Array {
  const attend = (outputs: Tensor): Tensor => {
    const [q, k, v] = outputs.chunk(3);
    return reshape(attention(q, k, v, { heads }), [-1, heads, q.length(-1) / heads]);
  };
  const target = scope(() => lasting(attend(exact)));
  return (outputs) =>
    scope(() => {
      const miss = binary('sub', attend(outputs), target);
      return toArray(reduce('sum', binary('mul', miss, miss), [0, 2]));
    });
}
