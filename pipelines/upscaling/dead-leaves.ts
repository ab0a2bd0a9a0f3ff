// Pictures to calibrate on when the user gives none. Discs that hide one another, with radii that follow a power law,
// have the edges and the spectrum of photographs (the dead leaves model: Lee, Mumford and Huang, 2001).

import { toArray } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { Generator } from '../../tensor/random.js';
import { resizeBicubic } from '../../tensor/spatial/image-resize.js';
import { Tensor } from '../../tensor/tensor.js';

/** Drawn this much larger and then shrunk, as the inputs that upscalers are trained on are. */
const OVERSAMPLING = 3;
const PIXELS_PER_LEAF = 12;
const DRAWS_PER_LEAF = 9;

/** [1, height, width, 3] in 0..1. Each seed has its own grain, contrast and palette. */
export function deadLeaves(height: number, width: number, seed: number): Tensor {
  const random = new Generator(seed);
  const [rows, columns] = [OVERSAMPLING * height, OVERSAMPLING * width];
  const [grain, liveliness, colourfulness, brightness, ...tint] = random.uniform(7);
  const [smallest, largest] = [1.5 * 16 ** grain, Math.max(rows, columns, 48)];
  const contrast = 0.3 + 0.9 * liveliness;
  const [canvas, covered] = [new Float32Array(rows * columns * 3).fill(brightness), new Uint8Array(rows * columns)];
  // From the top leaf down, so that each pixel is painted once.
  for (let leaf = 0, bare = covered.length; leaf < covered.length / PIXELS_PER_LEAF && bare > 0; leaf++) {
    const [size, down, across, tone, slopeY, slopeX, ...hue] = random.uniform(DRAWS_PER_LEAF);
    const radius = (size / largest ** 2 + (1 - size) / smallest ** 2) ** -0.5;
    const [centreY, centreX] = [down * rows, across * columns];
    const grey = 0.25 + 0.4 * brightness + contrast * (tone - 0.5);
    const colour = hue.map((own, channel) => grey + 0.5 * colourfulness * (own + tint[channel] - 1));
    for (let y = Math.max(0, Math.ceil(centreY - radius)); y < Math.min(rows, centreY + radius); y++) {
      const reach = Math.sqrt(radius ** 2 - (y - centreY) ** 2);
      for (let x = Math.max(0, Math.ceil(centreX - reach)); x < Math.min(columns, centreX + reach); x++) {
        if (covered[y * columns + x]) continue;
        covered[y * columns + x] = 1;
        bare--;
        const shade = (0.3 * ((slopeY - 0.5) * (y - centreY) + (slopeX - 0.5) * (x - centreX))) / radius;
        for (let channel = 0; channel < 3; channel++) canvas[(y * columns + x) * 3 + channel] = colour[channel] + shade;
      }
    }
  }
  const small = scope(() => toArray(resizeBicubic(Tensor.of(canvas, [1, rows, columns, 3]), height, width)));
  return Tensor.of(
    small.map((value) => Math.round(255 * Math.max(0, Math.min(1, value))) / 255),
    [1, height, width, 3],
  );
}
