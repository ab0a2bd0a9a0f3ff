// The blocks of FLUX, in which a prompt's tokens and an image's attend to each other: first with weights of their own
// (Esser et al., 2024), then with shared ones. Both lie in one [batch, tokens, width] tensor, the prompt first.
import { concat, reshape } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { applyPrologue, type Norm } from '../../tensor/prologue.js';
import { applyEpilogue } from '../../tensor/spatial/convolve.js';
import { type Shape, sameShape, type Tensor } from '../../tensor/tensor.js';
import type { Fusion, Layer } from '../layer.js';
import type { Parameters } from '../parameters.js';
import { gridPlaces, type HeadNorm, Rotary, type RotaryAxes } from './rotary.js';
import { type BranchForward, SkippableModule } from './skippable.js';

const STREAMS = [
  { inputs: 'add_qkv_proj', joins: ['add_q_proj', 'add_k_proj', 'add_v_proj'], norm: 'norm_added', out: 'to_add_out' },
  { inputs: 'to_qkv', joins: ['to_q', 'to_k', 'to_v'], norm: 'norm', out: 'to_out.0' },
];

/** Where FLUX.2 puts a reference picture on the first axis. */
const REFERENCE_TIME = 10;

export const AFTER_SILU = { before: { activation: 'silu' } } as const;

/** Where the tokens of the call that is under way lie. The tables are kept until the sizes change. */
export class JointSequence {
  private sizes: Shape = [0, 0, 0, 0, 0];
  private tables?: Rotary;

  /** An image's rows and columns are axes 1 and 2. */
  constructor(
    private readonly axes: RotaryAxes,
    private readonly placeOfWord: (index: number) => Shape,
  ) {}

  get rotary(): Rotary {
    const [words, rows, columns, ...reference] = this.sizes;
    this.tables ??= Rotary.at(
      [
        ...Array.from({ length: words }, (_, index) => this.placeOfWord(index)),
        ...gridPlaces([1, rows, columns]),
        ...gridPlaces(reference).map((place) => [REFERENCE_TIME, ...place]),
      ],
      this.axes,
    );
    return this.tables;
  }

  /** The first token and the number of tokens of the prompt, and of the image with its reference. */
  get spans(): [number, number][] {
    const [words, rows, columns, referenceRows, referenceColumns] = this.sizes;
    return [
      [0, words],
      [words, rows * columns + referenceRows * referenceColumns],
    ];
  }

  /** From the prompt's tokens and pictures of [batch, rows, columns, width]. */
  join(text: Tensor, image: Tensor, reference?: Tensor): Tensor {
    const [batch, rows, columns, width] = image.shape;
    const sizes = [text.length(1), rows, columns, ...(reference?.shape.slice(1, 3) ?? [0, 0])];
    if (!sameShape(sizes, this.sizes)) [this.sizes, this.tables] = [sizes, undefined];
    const pictures = reference ? [image, reference] : [image];
    return concat([text, ...pictures.map((picture) => reshape(picture, [batch, -1, width]))], 1);
  }

  split(x: Tensor): Tensor[] {
    return this.spans.map(([first, count]) => x.narrow(1, first, count));
  }

  /** The image's tokens, as [batch, rows, columns, width]. */
  imageOf(x: Tensor): Tensor {
    const [words, rows, columns] = this.sizes;
    return reshape(x.narrow(1, words, rows * columns), [x.length(0), rows, columns, -1]);
  }
}

/** What all the blocks of one network share. */
export interface JointStyle {
  readonly width: number;
  readonly heads: number;
  readonly bias: boolean;
  readonly norm: Norm;
  readonly sequence: JointSequence;
}

/** The work around a module, from its shift, scale and gate side by side. */
export function modulated(x: Tensor, modulation: Tensor, { norm }: JointStyle): Fusion {
  const [shift, scale, gate] = modulation.chunk(3);
  return { before: { norm, scale, shift }, after: { gate, residual: x } };
}

function headNorms(parameters: Parameters, name: string, { width, heads, norm }: JointStyle): HeadNorm[] {
  return ['q', 'k'].map((part) => ({
    gain: parameters.tensor(`${name}_${part}.weight`, [width / heads]),
    epsilon: norm.epsilon,
  }));
}

function positioned(qkv: Tensor, norms: readonly HeadNorm[], rotary: Rotary): Tensor[] {
  return qkv.chunk(3).map((part, index) => (index < 2 ? rotary.turnHeads(part, norms[index], 'adjacent') : part));
}

/** A single-stream block's attention, from the queries, keys and values of all tokens side by side. */
export function singleStreamAttention(parameters: Parameters, style: JointStyle): (qkv: Tensor) => Tensor {
  const norms = headNorms(parameters, 'norm', style);
  return (qkv) =>
    scope(() => {
      const [q, k, v] = positioned(qkv, norms, style.sequence.rotary);
      return parameters.attend(q, k, v, { heads: style.heads });
    });
}

export class DoubleStreamBlock {
  /** Attention, then the prompt's feed-forward module and the image's. */
  readonly branches: readonly SkippableModule[];
  private readonly own: Parameters;
  private readonly inputs: Layer[];
  private readonly norms: HeadNorm[][];
  private readonly outputs: Layer[];

  constructor(
    parameters: Parameters,
    private readonly style: JointStyle,
    feedForward: (parameters: Parameters) => BranchForward,
  ) {
    const [own, { width, bias, sequence }] = [parameters.at('attn'), style];
    this.own = own;
    this.inputs = STREAMS.map(({ inputs, joins }) =>
      own.linear(inputs, width, 3 * width, { role: 'attention-input', joins, bias }),
    );
    this.norms = STREAMS.map(({ norm }) => headNorms(own, norm, style));
    this.outputs = STREAMS.map(({ out }) => own.linear(out, width, width, { role: 'attention-output', bias }));
    const attention: BranchForward = (x, { before, after = {} }) =>
      applyEpilogue(concat(this.attend(sequence.split(applyPrologue(x, before)), [{}, {}]), 1), after);
    this.branches = [
      new SkippableModule(`${parameters.prefix}attn`, width, attention),
      ...['ff_context', 'ff'].map(
        (name) => new SkippableModule(parameters.prefix + name, width, feedForward(parameters.at(name))),
      ),
    ];
  }

  /** `modulations` are the prompt's and the image's, each [batch, 6 * width]. */
  forward(x: Tensor, modulations: readonly Tensor[]): Tensor {
    const { style } = this;
    const [attention, ...feedForward] = this.branches;
    const around = (streams: Tensor[], module: number): Fusion[] =>
      streams.map((tokens, stream) => modulated(tokens, modulations[stream].chunk(2)[module], style));
    const streams = style.sequence.split(x);
    const isGated = attention.forward !== attention.compute;
    const attended = scope(() =>
      isGated ? this.attendThroughGate(streams, around(streams, 0)) : this.attend(streams, around(streams, 0)),
    );
    const fed = around(attended, 1).map((fusion, at) => scope(() => feedForward[at].forward(attended[at], fusion)));
    return concat(fed, 1);
  }

  private attend(streams: readonly Tensor[], fusions: readonly Fusion[]): Tensor[] {
    const { sequence, heads } = this.style;
    const [q, k, v] = scope(() => {
      const parts = sequence.spans.map(([first, count], stream) => {
        const qkv = this.inputs[stream].forward(streams[stream], { before: fusions[stream].before });
        return positioned(qkv, this.norms[stream], sequence.rotary.narrow(first, count));
      });
      return parts[0].map((text, index) => concat([text, parts[1][index]], 1));
    });
    return sequence
      .split(this.own.attend(q, k, v, { heads }))
      .map((mixed, stream) => this.outputs[stream].forward(mixed, { after: fusions[stream].after }));
  }

  /** A gate takes one input and keeps one output, so each stream's own modulation stays outside it. */
  private attendThroughGate(streams: readonly Tensor[], fusions: readonly Fusion[]): Tensor[] {
    const inputs = streams.map((tokens, stream) => applyPrologue(tokens, fusions[stream].before));
    return this.style.sequence
      .split(this.branches[0].forward(concat(inputs, 1), {}))
      .map((output, stream) => applyEpilogue(output, fusions[stream].after ?? {}));
  }
}

/** The last layers: from all tokens and the condition to [batch, outputs, rows, columns]. */
export function jointHead(
  root: Parameters,
  outputs: number,
  { width, bias, norm, sequence }: JointStyle,
): (x: Tensor, condition: Tensor) => Tensor {
  const modulation = root.linear('norm_out.linear', width, 2 * width, { role: 'modulation', bias });
  const projection = root.linear('proj_out', width, outputs, { role: 'last', bias });
  return (x, condition) => {
    const [scale, shift] = modulation.forward(condition, AFTER_SILU).chunk(2);
    return projection.forward(sequence.imageOf(x), { before: { norm, scale, shift } }).permute([0, 3, 1, 2]);
  };
}
