// Z-Image's block, with an RMS norm on both sides of each module. A sample with a shorter prompt than the others of its
// batch ends in rows of zeros, which attention leaves out and which stay zero, since no layer here has a bias.
import { binary, unary } from '../../tensor/elementwise.js';
import { concat } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { rmsNorm } from '../../tensor/rms-norm.js';
import { applyEpilogue } from '../../tensor/spatial/convolve.js';
import { Tensor } from '../../tensor/tensor.js';
import { swigluFeedForward } from '../blocks/feed-forward.js';
import type { HeadNorm, Rotary } from '../blocks/rotary.js';
import { type BranchForward, SkippableModule } from '../blocks/skippable.js';
import type { Layer } from '../layer.js';
import type { Parameters } from '../parameters.js';

const HEAD_EPSILON = 1e-5;

export interface BlockStyle {
  readonly width: number;
  readonly heads: number;
  readonly epsilon: number;
  readonly normsHeads: boolean;
}

/** The tokens of one sample that count. */
export interface Sequence {
  readonly tokens: number;
  readonly rotary: Rotary;
}

/** One batch from samples of [1, any number of tokens, width], with zeros after the shorter ones. */
export function filledTo(samples: readonly Tensor[], tokens: number): Tensor {
  const filled = samples.map((x) =>
    x.length(1) === tokens ? x : concat([x, Tensor.zeros([1, tokens - x.length(1), x.length(2)])], 1),
  );
  return filled.length === 1 ? filled[0] : concat(filled, 0);
}

export class Block {
  readonly feedForward: SkippableModule;
  private readonly modulation?: Layer;
  private readonly toQkv: Layer;
  private readonly headNorms: HeadNorm[];
  private readonly toOut: Layer;
  /** Before and after attention, then before and after the feed-forward module. */
  private readonly gains: Tensor[];

  /** Without `conditionWidth`, it does not depend on the timestep. */
  constructor(
    private readonly parameters: Parameters,
    private readonly style: BlockStyle,
    conditionWidth?: number,
  ) {
    const [{ width, heads }, own] = [style, parameters.at('attention')];
    if (conditionWidth)
      this.modulation = parameters.linear('adaLN_modulation.0', conditionWidth, 4 * width, { role: 'modulation' });
    this.gains = ['attention_norm1', 'attention_norm2', 'ffn_norm1', 'ffn_norm2'].map((name) =>
      parameters.tensor(`${name}.weight`, [width]),
    );
    const joins = ['to_q', 'to_k', 'to_v'];
    this.toQkv = own.linear('to_qkv', width, 3 * width, { role: 'attention-input', joins, bias: false });
    this.headNorms = (style.normsHeads ? ['norm_q', 'norm_k'] : []).map((name) => ({
      gain: own.tensor(`${name}.weight`, [width / heads]),
      epsilon: HEAD_EPSILON,
    }));
    this.toOut = own.linear('to_out.0', width, width, { role: 'attention-output', bias: false });
    const [hidden, options] = [Math.floor((width / 3) * 8), { role: 'feed-forward', bias: false } as const];
    const expand = parameters.at('feed_forward').linear('w13', width, 2 * hidden, { ...options, joins: ['w1', 'w3'] });
    const contract = parameters.linear('feed_forward.w2', hidden, width, options);
    this.feedForward = new SkippableModule(
      `${parameters.prefix}feed_forward`,
      width,
      swigluFeedForward(expand, contract),
    );
  }

  forward(x: Tensor, sequences: readonly Sequence[], condition?: Tensor): Tensor {
    const modulation = condition && this.modulation?.forward(condition).chunk(2);
    const attend: BranchForward = (input, { before }) =>
      this.toOut.forward(scope(() => this.attend(this.toQkv.forward(input, { before }), sequences)));
    const attended = this.around(x, attend, this.gains.slice(0, 2), modulation?.[0]);
    return this.around(attended, this.feedForward.forward, this.gains.slice(2), modulation?.[1]);
  }

  private around(x: Tensor, module: BranchForward, [first, second]: readonly Tensor[], modulation?: Tensor): Tensor {
    const [{ epsilon }, [scale, gate] = []] = [this.style, modulation?.chunk(2)];
    return scope(() => {
      const output = rmsNorm(module(rmsNorm(x, first, epsilon), { before: { scale } }), second, epsilon);
      return gate ? applyEpilogue(output, { gate: unary('tanh', gate), residual: x }) : binary('add', x, output);
    });
  }

  private attend(qkv: Tensor, sequences: readonly Sequence[]): Tensor {
    const mixed = sequences.map(({ tokens, rotary }, at) =>
      scope(() => {
        const parts = qkv.narrow(0, at, 1).narrow(1, 0, tokens).chunk(3);
        const [q, k] = [0, 1].map((part) => rotary.turnHeads(parts[part], this.headNorms[part], 'adjacent'));
        return this.parameters.attend(q, k, parts[2], { heads: this.style.heads });
      }),
    );
    return filledTo(mixed, qkv.length(1));
  }
}
