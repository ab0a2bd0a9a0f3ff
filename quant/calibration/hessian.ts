import type { LayerDefinition } from '../../models/layer.js';
import { dense } from '../../tensor/layout.js';
import { addGram } from '../../tensor/linalg/gram.js';
import { discardPages, scope, withHugePages } from '../../tensor/memory.js';
import { isPointwise, outputShape, tapsOf, type Window } from '../../tensor/spatial/window.js';
import { Tensor } from '../../tensor/tensor.js';
import type { LayerInfo } from '../method.js';
import { EvenPicker } from './subsample.js';

const ROWS_PER_UPDATE = 1024;
/** Where a method has no option for them: the rows that moments are estimated from, and the columns in a block. */
export const [SAMPLED_ROWS, BLOCK_SIZE] = [16384, 2304];

/** A range of input channels, with all their taps. */
export interface ChannelRange {
  readonly start: number;
  readonly channels: number;
}

export interface MomentBlock {
  /** The weight column behind each row of `gram`. */
  readonly columns: Int32Array;
  /** The lower triangle of Σ xᵀx over those columns. */
  readonly gram: Tensor;
}

/** Cuts the channels into the fewest equal ranges of at most `widest` weight columns. */
export function channelRanges({ inputs, window }: LayerDefinition, widest: number): ChannelRange[] {
  const count = Math.ceil(inputs / Math.max(1, Math.floor(widest / tapsOf(window))));
  const edge = (index: number): number => Math.floor((inputs * index) / count);
  return Array.from({ length: count }, (_, index) => ({ start: edge(index), channels: edge(index + 1) - edge(index) }));
}

/** Where each output row's window starts in a dense input, in pixels, and where its taps lie from there. */
function windowOffsets(input: Tensor, window: Window): { rows: number; taps: number[]; start(row: number): number } {
  if (isPointwise(window)) return { rows: input.size / input.length(-1), taps: [0], start: (row) => row };
  const [batch, outH, outW] = outputShape(input.shape, window, 1);
  const [, height, width] = input.shape;
  const { kernel, stride, dilation } = window;
  return {
    rows: batch * outH * outW,
    taps: Array.from(
      { length: tapsOf(window) },
      (_, tap) => Math.floor(tap / kernel[1]) * dilation[0] * width + (tap % kernel[1]) * dilation[1],
    ),
    start: (row) =>
      (Math.floor(row / (outH * outW)) * height + (Math.floor(row / outW) % outH) * stride[0]) * width +
      (row % outW) * stride[1],
  };
}

/** The second moments of a layer's unfolded input, kept in diagonal blocks and estimated from a share of its rows. */
export class InputMoments {
  readonly blocks: readonly MomentBlock[];
  rows = 0;
  private readonly picker: EvenPicker;

  constructor(
    private readonly definition: LayerDefinition,
    private readonly ranges: readonly ChannelRange[],
    share: number,
  ) {
    this.picker = new EvenPicker(share);
    this.blocks = ranges.map(({ start, channels }) => {
      const size = channels * tapsOf(definition.window);
      const column = (index: number): number =>
        Math.floor(index / channels) * definition.inputs + start + (index % channels);
      return {
        columns: Int32Array.from({ length: size }, (_, index) => column(index)),
        gram: Tensor.of(withHugePages(new Float32Array(size * size)), [size, size]),
      };
    });
  }

  add(input: Tensor): void {
    const { data } = dense(input);
    const { rows, taps, start } = windowOffsets(input, this.definition.window);
    const pixels = this.picker.among(rows).map(start);
    this.rows += pixels.length;
    for (let first = 0; first < pixels.length; first += ROWS_PER_UPDATE) {
      for (const [index, range] of this.ranges.entries()) {
        scope(() =>
          addGram(
            this.blocks[index].gram,
            this.unfold(data, pixels.slice(first, first + ROWS_PER_UPDATE), taps, range),
          ),
        );
      }
    }
  }

  release(): void {
    for (const { gram } of this.blocks) discardPages(gram);
  }

  private unfold(data: Float32Array, pixels: number[], taps: number[], { start, channels }: ChannelRange): Tensor {
    const out = Tensor.empty([pixels.length, taps.length * channels]);
    let at = 0;
    for (const pixel of pixels) {
      for (const tap of taps) {
        const from = (pixel + tap) * this.definition.inputs + start;
        out.data.set(data.subarray(from, from + channels), at);
        at += channels;
      }
    }
    return out;
  }
}

export function usualMoments({ definition, rows }: LayerInfo): InputMoments {
  return new InputMoments(definition, channelRanges(definition, BLOCK_SIZE), Math.min(1, SAMPLED_ROWS / rows));
}
