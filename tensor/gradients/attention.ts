import { native } from '../../kernels/runtime.js';
import { attentionArguments } from '../attention.js';
import { dense } from '../layout.js';
import { sameShape, Tensor } from '../tensor.js';
import type { OperationOf } from '../trace.js';
import type { Flow } from './flow.js';

/** The tensor whose three chunks these are, if there is one. Its gradient is then written in one go. */
function joined(q: Tensor, k: Tensor, v: Tensor): Tensor | undefined {
  const width = q.length(-1);
  const isChunk = ({ data, shape, strides }: Tensor, index: number): boolean =>
    data.buffer === q.data.buffer &&
    data.byteOffset === q.data.byteOffset + index * width * data.BYTES_PER_ELEMENT &&
    sameShape(shape, q.shape) &&
    sameShape(strides, whole.strides);
  const whole = new Tensor(q.data, q.shape.with(-1, 3 * width));
  return [q, k, v].every(isChunk) ? whole : undefined;
}

export function attentionBackward({ q, k, v, settings }: OperationOf<'attention'>, flow: Flow): void {
  if (settings.bias || settings.mask) throw new RangeError('attention with a bias or a mask has no gradient');
  const whole = [q, k, v].every(flow.wants) ? joined(q, k, v) : undefined;
  const inputs = whole ? [whole] : [q, k, v];
  const gradients = inputs.map(({ shape }) => Tensor.empty(shape));
  const [forQ, forK, forV] = whole ? gradients[0].chunk(3) : gradients;
  const [sizes, ...arrays] = attentionArguments(q, k, v, settings);
  const options = { outStride: inputs[0].length(-1), ...sizes };
  native().attentionGradient(options, ...arrays, dense(flow.gradient).data, forQ.data, forK.data, forV.data);
  for (const [index, input] of inputs.entries()) flow.give(input, () => gradients[index]);
}
