// The sizes that PixArt was trained at, which diffusers' pipelines draw at whatever they are asked for.
import { leastBy, roundHalfEven } from '../../tensor/values.js';
import type { LatentLayout } from '../family.js';

/** The sides of the published models' latents. diffusers has no sizes for others. */
const TRAINED_SIDES = [32, 64, 128, 256];

/** Each height with its widths, in sixteenths of the square's side. */
const SIZES: Readonly<Record<number, readonly number[]>> = {
  8: [32, 29],
  9: [28, 27, 26],
  10: [25, 24],
  11: [23, 22, 21],
  12: [21, 20],
  13: [19, 18],
  14: [18, 17],
  15: [17, 16],
  16: [16, 15],
  17: [15, 14],
  18: [14, 13],
  19: [13],
  20: [12],
  21: [12],
  22: [11],
  23: [11],
  24: [10],
  25: [10],
  27: [9],
  32: [8],
};
/** What the model of 2048 pixels has besides. */
const MORE_SIZES: typeof SIZES = { 8: [31, 30], 26: [9], 28: [9], 29: [8], 30: [8], 31: [8] };

export function trainedSizes(side: number): LatentLayout['nearestTrained'] {
  if (!TRAINED_SIDES.includes(side)) return undefined;
  const sizes = (side === 256 ? [SIZES, MORE_SIZES] : [SIZES])
    .flatMap((table) => Object.entries(table))
    .flatMap(([height, widths]) =>
      widths.map((width) => ({ height: (Number(height) * side) / 16, width: (width * side) / 16 })),
    )
    // diffusers knows each by its ratio to two decimals, and lists them in rising order.
    .map((size) => ({ size, ratio: roundHalfEven((100 * size.height) / size.width) / 100 }))
    .sort((a, b) => a.ratio - b.ratio);
  return (wanted) => leastBy(sizes, ({ ratio }) => Math.abs(ratio - wanted)).size;
}
