import { binary } from '../../tensor/elementwise.js';
import { channelsFirst, channelsLast, concat } from '../../tensor/layout.js';
import { chain, detach } from '../../tensor/memory.js';
import type { Prologue } from '../../tensor/prologue.js';
import type { Tensor } from '../../tensor/tensor.js';
import { atLevel, type PerLevel } from '../config.js';
import type { Layer } from '../layer.js';
import type { Parameters } from '../parameters.js';
import type { StepReuse } from '../step-reuse.js';
import {
  type BlockStyle,
  type Conditions,
  downsampler,
  type ImageBlock,
  middleBlocks,
  present,
  ResnetBlock,
  runBlocks,
  SAME_3X3,
  upsampler,
} from './blocks.js';

export type UNetPath = 'down' | 'mid' | 'up';

/** Builds the attention that follows a residual block, if that place has any. Levels count from the finest. */
export type AttentionAt = (parameters: Parameters, path: UNetPath, level: number) => ImageBlock | undefined;

export interface UNetShape {
  readonly inputs: number;
  readonly outputs: number;
  readonly widths: readonly number[];
  readonly layersPerBlock: PerLevel;
  /** Maps the input from [0, 1] to [-1, 1] first. */
  readonly centerInput: boolean;
  readonly downsamplePadding: number;
  readonly style: BlockStyle;
  /** Left out for a UNet with no middle block. */
  readonly midStyle?: BlockStyle;
  readonly attentionAt: AttentionAt;
  /** For clips: builds the attention along time, which follows the other. */
  readonly motionAt?: AttentionAt;
}

/** Blocks that run in turn, between two uses of the stack of skip connections. */
type Run = ImageBlock[];

/** The contracting and expanding paths that diffusers' UNets share. */
export class UNetBody {
  private readonly centerInput: boolean;
  private readonly convIn: Layer;
  private readonly down: Run[] = [];
  private readonly mid: Run = [];
  private readonly up: Run[] = [];
  private readonly beforeOut: Prologue;
  private readonly convOut: Layer;

  constructor(root: Parameters, shape: UNetShape) {
    const { widths, layersPerBlock, style, midStyle, attentionAt, motionAt } = shape;
    const attentions = (block: Parameters, index: number, path: UNetPath, level: number): ImageBlock[] =>
      present(
        attentionAt(block.at('attentions', index), path, level),
        motionAt?.(block.at('motion_modules', index), path, level),
      );
    const deepest = widths.length - 1;
    this.centerInput = shape.centerInput;
    this.convIn = root.conv('conv_in', shape.inputs, widths[0], SAME_3X3, { role: 'first' });
    const skipWidths = [widths[0]];
    for (const [level, width] of widths.entries()) {
      const block = root.at('down_blocks', level);
      for (let index = 0; index < atLevel(layersPerBlock, level); index++) {
        const resnet = new ResnetBlock(block.at('resnets', index), skipWidths[skipWidths.length - 1], width, style);
        this.down.push([resnet, ...attentions(block, index, 'down', level)]);
        skipWidths.push(width);
      }
      if (level === deepest) break;
      this.down.push([downsampler(block, width, shape.downsamplePadding)]);
      skipWidths.push(width);
    }
    let current = widths[deepest];
    if (midStyle)
      this.mid = middleBlocks(root, current, midStyle, () => attentions(root.at('mid_block'), 0, 'mid', deepest));
    for (let level = deepest; level >= 0; level--) {
      const block = root.at('up_blocks', deepest - level);
      const last = atLevel(layersPerBlock, level);
      for (let index = 0; index <= last; index++) {
        const resnet = new ResnetBlock(
          block.at('resnets', index),
          current + (skipWidths.pop() ?? 0),
          widths[level],
          style,
        );
        current = widths[level];
        const run = [resnet, ...attentions(block, index, 'up', level)];
        this.up.push(present(...run, index === last && level > 0 ? upsampler(block, current) : undefined));
      }
    }
    this.beforeOut = { norm: root.norm('conv_norm_out', current, style.epsilon, style.groups), activation: 'silu' };
    this.convOut = root.conv('conv_out', current, shape.outputs, SAME_3X3, { role: 'last' });
  }

  /** Channels first, in and out. A step that reuses runs only the outermost skip connection and the blocks that it joins. */
  forward(sample: Tensor, conditions: Conditions, reuse?: StepReuse): Tensor {
    const input = this.centerInput ? binary('sub', binary('mul', sample, 2), 1) : sample;
    const { foreseen, keep } = reuse?.take(this) ?? {};
    const [down, up] = foreseen ? [[], this.up.slice(-1)] : [this.down, this.up];
    const skips = [this.convIn.forward(channelsLast(input))];
    for (const run of down) skips.push(runBlocks(skips[skips.length - 1], run, conditions));
    const middle = foreseen ?? runBlocks(skips[skips.length - 1], this.mid, conditions);
    const releases = skips.reverse().map(detach);
    let x: Tensor;
    try {
      x = chain(middle, up, (previous, run) => {
        const index = up.indexOf(run);
        if (!foreseen && index === up.length - 1) keep?.(previous);
        const y = runBlocks(concat([previous, skips[index]], -1), run, { ...conditions, nextSkip: skips[index + 1] });
        releases[index]();
        return y;
      });
    } finally {
      // Calibration skips steps, and ends a pass early.
      for (const release of releases) release();
    }
    return channelsFirst(this.convOut.forward(x, { before: this.beforeOut }));
  }
}
