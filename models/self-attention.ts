import { attention } from '../tensor/attention.js';
import type { Tensor } from '../tensor/tensor.js';
import type { Fusion, Layer } from './layer.js';
import type { Parameters } from './parameters.js';

export class SelfAttention {
  private readonly toQkv: Layer;
  private readonly toOut: Layer;

  constructor(
    parameters: Parameters,
    width: number,
    private readonly heads: number,
    bias = true,
  ) {
    const joins = ['to_q', 'to_k', 'to_v'];
    this.toQkv = parameters.linear('to_qkv', width, 3 * width, { role: 'attention-input', joins, bias });
    this.toOut = parameters.linear('to_out.0', width, width, { role: 'attention-output' });
  }

  /** Over all the axes of [batch, ..., width] between the first and the last. */
  forward(x: Tensor, { before, after }: Fusion): Tensor {
    const [q, k, v] = this.toQkv.forward(x, { before }).chunk(3);
    return this.toOut.forward(attention(q, k, v, { heads: this.heads }), { after });
  }
}
