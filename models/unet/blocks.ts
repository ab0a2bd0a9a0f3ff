import { type Activation, binary, copy } from '../../tensor/elementwise.js';
import { reshape } from '../../tensor/layout.js';
import { chain } from '../../tensor/memory.js';
import { applyPrologue, type Norm } from '../../tensor/prologue.js';
import { squareWindow } from '../../tensor/spatial/window.js';
import type { Tensor } from '../../tensor/tensor.js';
import { SelfAttention } from '../blocks/self-attention.js';
import type { Layer } from '../layer.js';
import type { Parameters } from '../parameters.js';

export const SAME_3X3 = squareWindow(3, 1, 1);

/** What a UNet's blocks are conditioned on. */
export interface Conditions {
  /** [batch, width] */
  readonly time?: Tensor;
  /** [batch, tokens, width] */
  readonly context?: Tensor;
  /** For clips: so many images in a row share each row of `time` and `context`. */
  readonly frames?: number;
  /** The skip connection that the result will be joined to, whose size an upsampler must meet. */
  readonly nextSkip?: Tensor;
  /** Is given a block's input as soon as the block has no more use for it. */
  readonly onSpent?: (input: Tensor) => void;
}

/** Maps one channels-last image to another. */
export interface ImageBlock {
  forward(x: Tensor, conditions: Conditions): Tensor;
}

export function present(...blocks: (ImageBlock | undefined)[]): ImageBlock[] {
  return blocks.filter((block) => block !== undefined);
}

export function runBlocks(x: Tensor, blocks: readonly ImageBlock[], conditions: Conditions = {}): Tensor {
  return chain(x, blocks, (y, block) => block.forward(y, conditions));
}

export interface BlockStyle {
  readonly groups: number;
  readonly epsilon: number;
  readonly activation: Activation;
  /** The width of the time embedding, if there is one. */
  readonly timeWidth?: number;
  /** Whether time modulates the second norm, rather than being added before it. */
  readonly scaleShift?: boolean;
  /** Divides the block's output. */
  readonly outputScale?: number;
}

function rescaled(x: Tensor, outputScale = 1): Tensor {
  return outputScale === 1 ? x : binary('div', x, outputScale);
}

function forEachFrame(rows: Tensor, frames: number): Tensor {
  const [clips, width] = rows.shape;
  return reshape(copy(reshape(rows, [clips, 1, width]).expand([clips, frames, width])), [-1, width]);
}

export class ResnetBlock implements ImageBlock {
  private readonly timeProjection?: Layer;
  private readonly norm1: Norm;
  private readonly conv1: Layer;
  private readonly shortcut?: Layer;
  private readonly norm2: Norm;
  private readonly conv2: Layer;

  constructor(
    parameters: Parameters,
    inputs: number,
    outputs: number,
    private readonly style: BlockStyle,
  ) {
    const { groups, epsilon, timeWidth, scaleShift } = style;
    if (timeWidth) {
      const projected = scaleShift ? 2 * outputs : outputs;
      this.timeProjection = parameters.linear('time_emb_proj', timeWidth, projected, { role: 'modulation' });
    }
    this.norm1 = parameters.norm('norm1', inputs, epsilon, groups);
    this.conv1 = parameters.conv('conv1', inputs, outputs, SAME_3X3);
    if (inputs !== outputs) this.shortcut = parameters.linear('conv_shortcut', inputs, outputs, { role: 'shortcut' });
    this.norm2 = parameters.norm('norm2', outputs, epsilon, groups);
    this.conv2 = parameters.conv('conv2', outputs, outputs, SAME_3X3);
  }

  forward(x: Tensor, { time, frames, onSpent }: Conditions): Tensor {
    const { activation, scaleShift, outputScale } = this.style;
    const ofSample = time && this.timeProjection?.forward(time, { before: { activation } });
    const projected = ofSample && frames ? forEachFrame(ofSample, frames) : ofSample;
    const [scale, shift] = projected && scaleShift ? projected.chunk(2) : [];
    const hidden = this.conv1.forward(x, {
      before: { norm: this.norm1, activation },
      after: { shift: scaleShift ? undefined : projected },
    });
    const residual = this.shortcut?.forward(x) ?? x;
    if (residual !== x) onSpent?.(x);
    const out = this.conv2.forward(hidden, {
      before: { norm: this.norm2, scale, shift, activation },
      after: { residual },
    });
    return rescaled(out, outputScale);
  }
}

/** Self-attention over the pixels. A style with 0 groups has no norm. */
export class AttentionBlock implements ImageBlock {
  private readonly norm?: Norm;
  private readonly attention: SelfAttention;

  constructor(
    parameters: Parameters,
    channels: number,
    heads: number,
    private readonly style: BlockStyle,
  ) {
    if (style.groups) this.norm = parameters.norm('group_norm', channels, style.epsilon, style.groups);
    this.attention = new SelfAttention(parameters, channels, heads);
  }

  forward(x: Tensor): Tensor {
    const out = this.attention.forward(x, { before: { norm: this.norm }, after: { residual: x } });
    return rescaled(out, this.style.outputScale);
  }
}

/** Two residual blocks, with whatever `attentionAt` builds between them. */
export function middleBlocks(
  parameters: Parameters,
  channels: number,
  style: BlockStyle,
  attentionAt: (parameters: Parameters) => ImageBlock | ImageBlock[] | undefined,
): ImageBlock[] {
  const resnet = (index: number): ImageBlock =>
    new ResnetBlock(parameters.at('mid_block.resnets', index), channels, channels, style);
  return present(resnet(0), ...[attentionAt(parameters.at('mid_block.attentions.0'))].flat(), resnet(1));
}

/** Halves the size. With a padding of 0, diffusers pads the bottom and right edges only. */
export function downsampler(parameters: Parameters, channels: number, padding: number): ImageBlock {
  const window = padding ? squareWindow(3, 2, padding) : { ...squareWindow(3, 2), padding: [0, 0, 1, 1] as const };
  const conv = parameters.conv('downsamplers.0.conv', channels, channels, window);
  return { forward: (x) => conv.forward(x) };
}

export function upsampler(parameters: Parameters, channels: number): ImageBlock {
  const conv = parameters.conv('upsamplers.0.conv', channels, channels, SAME_3X3, { upsamples: true });
  return {
    forward(x, { nextSkip }) {
      const [, height, width] = nextSkip?.shape ?? x.shape.map((length) => 2 * length);
      if (height === 2 * x.length(1) && width === 2 * x.length(2)) return conv.forward(x, { before: { upsample: 2 } });
      // Nearest-neighbour resizing from n to 2n - 1 is doubling without the last line.
      return conv.forward(applyPrologue(x, { upsample: 2 }).narrow(1, 0, height).narrow(2, 0, width));
    },
  };
}
