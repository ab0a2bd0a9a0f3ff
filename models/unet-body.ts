import { channelsFirst, channelsLast, concat } from '../tensor/layout.js';
import { chain, release, scope } from '../tensor/memory.js';
import type { Prologue } from '../tensor/stage.js';
import type { Tensor } from '../tensor/tensor.js';
import type { Layer } from './layer.js';
import type { Parameters } from './parameters.js';
import {
  type BlockStyle,
  type Conditions,
  downsampler,
  type ImageBlock,
  ResnetBlock,
  SAME_3X3,
  upsampler,
} from './unet-blocks.js';

/** Builds the attention that follows a residual block, if that place has any. Levels count from the finest. */
export type AttentionAt = (
  parameters: Parameters,
  path: 'down' | 'mid' | 'up',
  level: number,
) => ImageBlock | undefined;

export interface UNetShape {
  readonly inputs: number;
  readonly outputs: number;
  readonly widths: readonly number[];
  readonly layersPerBlock: number;
  readonly downsamplePadding: number;
  readonly style: BlockStyle;
  /** Left out for a UNet with no middle block. */
  readonly midStyle?: BlockStyle;
  readonly attentionAt: AttentionAt;
}

/** Blocks that run in turn, between two uses of the stack of skip connections. */
type Run = ImageBlock[];

function present(...blocks: (ImageBlock | undefined)[]): Run {
  return blocks.filter((block) => block !== undefined);
}

/** The contracting and expanding paths that diffusers' UNets share. */
export class UNetBody {
  private readonly convIn: Layer;
  private readonly down: Run[] = [];
  private readonly mid: Run = [];
  private readonly up: Run[] = [];
  private readonly beforeOut: Prologue;
  private readonly convOut: Layer;

  constructor(root: Parameters, shape: UNetShape) {
    const { widths, layersPerBlock, style, midStyle, attentionAt } = shape;
    const deepest = widths.length - 1;
    this.convIn = root.conv('conv_in', shape.inputs, widths[0], SAME_3X3, { role: 'first' });
    const skipWidths = [widths[0]];
    for (const [level, width] of widths.entries()) {
      const block = root.at('down_blocks', level);
      for (let index = 0; index < layersPerBlock; index++) {
        const resnet = new ResnetBlock(block.at('resnets', index), skipWidths[skipWidths.length - 1], width, style);
        this.down.push(present(resnet, attentionAt(block.at('attentions', index), 'down', level)));
        skipWidths.push(width);
      }
      if (level === deepest) break;
      this.down.push([downsampler(block, width, shape.downsamplePadding)]);
      skipWidths.push(width);
    }
    let current = widths[deepest];
    if (midStyle) {
      const resnet = (index: number): ImageBlock =>
        new ResnetBlock(root.at('mid_block.resnets', index), current, current, midStyle);
      this.mid = present(resnet(0), attentionAt(root.at('mid_block.attentions.0'), 'mid', deepest), resnet(1));
    }
    for (let level = deepest; level >= 0; level--) {
      const block = root.at('up_blocks', deepest - level);
      for (let index = 0; index <= layersPerBlock; index++) {
        const resnet = new ResnetBlock(
          block.at('resnets', index),
          current + (skipWidths.pop() ?? 0),
          widths[level],
          style,
        );
        current = widths[level];
        const attention = attentionAt(block.at('attentions', index), 'up', level);
        this.up.push(
          present(resnet, attention, index === layersPerBlock && level > 0 ? upsampler(block, current) : undefined),
        );
      }
    }
    this.beforeOut = { norm: root.norm('conv_norm_out', current, style.epsilon, style.groups), activation: 'silu' };
    this.convOut = root.conv('conv_out', current, shape.outputs, SAME_3X3, { role: 'last' });
  }

  /** Channels first, in and out. */
  forward(sample: Tensor, conditions: Conditions): Tensor {
    const through = (x: Tensor, run: Run): Tensor => chain(x, run, (y, block) => block.forward(y, conditions));
    const skips = [this.convIn.forward(channelsLast(sample))];
    for (const run of this.down) skips.push(through(skips[skips.length - 1], run));
    let x = through(skips[skips.length - 1], this.mid);
    for (const [index, skip] of skips.reverse().entries()) {
      const previous = x;
      x = scope(() => through(concat([previous, skip], -1), this.up[index]));
      release(previous);
      release(skip);
    }
    return channelsFirst(this.convOut.forward(x, { before: this.beforeOut }));
  }
}
