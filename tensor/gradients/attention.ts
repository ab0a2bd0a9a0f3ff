import { native } from '../../kernels/runtime.js';
import { attentionArguments } from '../attention.js';
import { binary, copyInto } from '../elementwise.js';
import { dense, reshape, transposed } from '../layout.js';
import { scope } from '../memory.js';
import { reduce, softmax } from '../reduction.js';
import { matmul } from '../spatial/convolve.js';
import { sameShape, Tensor } from '../tensor.js';
import type { OperationOf } from '../trace.js';
import type { Flow } from './flow.js';

/** Added to the score of a key that is not to be seen. */
const HIDDEN = -1e30;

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

/** The kernel's gradient knows no bias or mask, so such attention goes back a head at a time, through its scores. */
function biasedBackward({ q, k, v, settings }: OperationOf<'attention'>, flow: Flow): void {
  const { bias, mask, causal } = settings;
  if (bias && flow.wants(bias)) throw new RangeError("attention's bias has no gradient");
  const [{ batch, heads, queries, keys, headSize, scale }] = attentionArguments(q, k, v, settings);
  const gradients = [q, k, v].map(({ shape }) => Tensor.empty(shape));
  const split = (x: Tensor): Tensor => reshape(x, [batch, -1, heads, headSize]).permute([0, 2, 1, 3]);
  const parts = [q, k, v, flow.gradient, ...gradients].map(split);
  const isLater = (at: number): boolean => at % keys > Math.floor(at / keys);
  const addends = [
    bias,
    mask && reshape(binary('mul', binary('sub', mask, 1), -HIDDEN), [-1, 1, 1, keys]),
    causal &&
      Tensor.of(
        Float32Array.from({ length: queries * keys }, (_, at) => (isLater(at) ? HIDDEN : 0)),
        [queries, keys],
      ),
  ].flatMap((addend) => (addend ? addend.expand([batch, heads, queries, keys]) : []));
  for (let index = 0; index < batch * heads; index++) {
    const own = (x: Tensor): Tensor => {
      const { data, shape, strides } = x.narrow(0, Math.floor(index / heads), 1).narrow(1, index % heads, 1);
      return new Tensor(data, shape.slice(2), strides.slice(2));
    };
    const [query, key, value, gradient, forQ, forK, forV] = parts.map(own);
    scope(() => {
      const scores = binary('mul', matmul(query, transposed(key)), scale);
      const weights = softmax(addends.reduce((sum, addend) => binary('add', sum, own(addend)), scores));
      const forWeights = matmul(gradient, transposed(value));
      const centred = binary('sub', forWeights, reduce('sum', binary('mul', forWeights, weights), [-1]));
      const forScores = binary('mul', binary('mul', weights, centred), scale);
      copyInto(forQ, matmul(forScores, key));
      copyInto(forK, matmul(transposed(forScores), query));
      copyInto(forV, matmul(transposed(weights), gradient));
    });
  }
  for (const [index, input] of [q, k, v].entries()) flow.give(input, () => gradients[index]);
}

export function attentionBackward(operation: OperationOf<'attention'>, flow: Flow): void {
  const { q, k, v, settings } = operation;
  if (settings.bias || settings.mask) {
    biasedBackward(operation, flow);
    return;
  }
  const whole = [q, k, v].every(flow.wants) ? joined(q, k, v) : undefined;
  const inputs = whole ? [whole] : [q, k, v];
  const gradients = inputs.map(({ shape }) => Tensor.empty(shape));
  const [forQ, forK, forV] = whole ? gradients[0].chunk(3) : gradients;
  const [sizes, ...arrays] = attentionArguments(q, k, v, settings);
  const options = { outStride: inputs[0].length(-1), ...sizes };
  native().attentionGradient(options, ...arrays, dense(flow.gradient).data, forQ.data, forK.data, forV.data);
  for (const [index, input] of inputs.entries()) flow.give(input, () => gradients[index]);
}
