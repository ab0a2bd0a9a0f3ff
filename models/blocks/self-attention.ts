import type { AttentionSettings } from '../../tensor/attention.js';
import type { Tensor } from '../../tensor/tensor.js';
import type { Fusion, Layer } from '../layer.js';
import type { Parameters } from '../parameters.js';

export interface SelfAttentionOptions {
  /** Whether the queries, keys and values have a bias. True by default. */
  readonly bias?: boolean;
  readonly causal?: boolean;
  /** The checkpoint's names for the projections, where they are not diffusers'. */
  readonly names?: { readonly inputs: readonly [string, string, string]; readonly output: string };
}

const DIFFUSERS_NAMES = { inputs: ['to_q', 'to_k', 'to_v'], output: 'to_out.0' } as const;

const modules = new WeakMap<Layer, SelfAttention>();

/** The module whose queries, keys and values a layer gives, if there is one. */
export function attentionOf(layer: Layer): SelfAttention | undefined {
  return modules.get(layer);
}

export class SelfAttention {
  /** Takes the place of softmax attention, on whatever the first layer's kernel gives. */
  mix?: (projected: Tensor) => Tensor;
  private readonly toQkv: Layer;
  private readonly toOut: Layer;
  private readonly settings: AttentionSettings;

  constructor(
    private readonly parameters: Parameters,
    width: number,
    heads: number,
    options: SelfAttentionOptions = {},
  ) {
    const { bias, causal, names = DIFFUSERS_NAMES } = options;
    parameters.checkDivides(heads, 'attention heads', width);
    this.settings = { heads, causal };
    this.toQkv = parameters.linear('to_qkv', width, 3 * width, {
      role: 'attention-input',
      joins: names.inputs,
      bias,
      attention: { gives: 'qkv', heads },
    });
    this.toOut = parameters.linear(names.output, width, width, { role: 'attention-output' });
    modules.set(this.toQkv, this);
  }

  get heads(): number {
    return this.settings.heads;
  }

  /** Over all the axes of [batch, ..., width] between the first and the last. */
  forward(x: Tensor, { before, after }: Fusion): Tensor {
    const projected = this.toQkv.forward(x, { before });
    if (this.mix) return this.toOut.forward(this.mix(projected), { after });
    const [q, k, v] = projected.chunk(3);
    return this.toOut.forward(this.parameters.attend(q, k, v, this.settings), { after });
  }
}
