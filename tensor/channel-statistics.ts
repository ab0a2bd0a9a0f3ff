// What each sample's channels hold, over all its pixels or tokens.
import { native } from '../kernels/runtime.js';
import { dense } from './layout.js';
import { Tensor } from './tensor.js';

export interface SnapSettings {
  /** Whether to take out each channel's mean. */
  readonly centred: boolean;
  /** [points, channels], rising down each column. Without it nothing is rounded. */
  readonly codebook?: Tensor;
  /** Whether to undo the normalization afterwards. */
  readonly decode?: boolean;
}

export interface Snapped {
  readonly values: Tensor;
  /** [batch, channels] */
  readonly centres: Tensor;
  readonly spreads: Tensor;
}

function sizesOf(x: Tensor): { batch: number; pixels: number; channels: number } {
  const [batch, channels] = [x.length(0), x.length(-1)];
  return { batch, pixels: x.size / (batch * channels), channels };
}

/** Takes each channel to (x - centre) / spread, which fills ±1, and then to its nearest point; a tie goes to the lower. */
export function snapChannels(x: Tensor, { centred, codebook, decode }: SnapSettings): Snapped {
  const sizes = sizesOf(x);
  const [values, centres, spreads] = [x.shape, ...Array(2).fill([sizes.batch, sizes.channels])].map(Tensor.empty);
  const options = { ...sizes, points: codebook?.length(0) ?? 0, centred: centred ? 1 : 0, decode: decode ? 1 : 0 };
  const points = codebook ? dense(codebook).data : new Float32Array(0);
  native().snap(options, dense(x).data, points, values.data, centres.data, spreads.data);
  return { values, centres, spreads };
}

/** [batch, groups]: the magnitude that `share` of a group's values do not exceed. It is fast only for a share near 1. */
export function magnitudeQuantiles(x: Tensor, groupSize: number, share: number): Tensor {
  const sizes = sizesOf(x);
  const out = Tensor.empty([sizes.batch, Math.ceil(sizes.channels / groupSize)]);
  native().quantile({ ...sizes, groupSize, share }, dense(x).data, out.data);
  return out;
}

/** [batch, channels]: the sum of each sample's tokens, each after a layer norm without gain. */
export function normedSums(x: Tensor, epsilon: number): Tensor {
  const { batch, pixels: tokens, channels } = sizesOf(x);
  const out = Tensor.empty([batch, channels]);
  native().normedSums({ batch, tokens, channels, epsilon }, dense(x).data, out.data);
  return out;
}
