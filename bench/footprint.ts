// Measures the size, load time and memory of DiT-XL/2 at W4A8, and whether memory grows with the number of images.
// Run "npm run bench:models -- dit-xl faces64" first, which makes the models.
import { join } from 'node:path';
import { evaluate } from '../models/evaluate.js';
import { bytesOnDisk } from '../pipelines/loading/file-identity.js';
import { withScratchFolder } from '../pipelines/scratch.js';
import { loadDenoiser } from '../quant/saved-model.js';
import { Generator } from '../tensor/random.js';
import { Tensor } from '../tensor/tensor.js';
import { peakMemoryOf } from './peak-memory.js';
import { describeMachine, duration, markdownTable } from './timing.js';
import { ourModel, STEPS } from './workloads.js';

const megabytes = (bytes: number): string => `${(bytes / 1e6).toFixed(0)} MB`;

function peakOfGenerate(model: string, count: number, steps: number): Promise<string> {
  return withScratchFolder(async (folder) => {
    const flags = ['-m', model, '-n', String(count), '--steps', String(steps), '-o', join(folder, 'images.npz')];
    return megabytes(await peakMemoryOf(['generate', ...flags]));
  });
}

function measureDenoiser(folder: string): string[][] {
  const began = performance.now();
  const { network } = loadDenoiser(folder);
  for (const layer of network.layers) layer.kernel.prepare?.();
  const loading = (performance.now() - began) / 1000;
  const sample = Tensor.of(new Generator(0).normal(2 * 4 * 32 * 32), [2, 4, 32, 32]);
  const input = { sample, timesteps: Tensor.of([500, 500]), conditioning: { labels: Tensor.of([207, 1000]) } };
  for (let step = 0; step < STEPS; step++) evaluate(network.layers, () => network.forward(input));
  return [
    ['DiT-XL/2 denoiser on disk', megabytes(bytesOnDisk(folder))],
    ['Loading and packing it', duration(loading)],
    [`Peak memory over ${STEPS} guided steps`, megabytes(1024 * process.resourceUsage().maxRSS)],
  ];
}

const dit = ourModel('dit-xl', 'w4a8');
// These come first: they warm the file cache.
const rows = [['Peak memory of `generate` with DiT-XL/2 and its float VAE', await peakOfGenerate(dit, 1, 2)]];
for (const [name, steps] of [
  ['fashion-dit', STEPS],
  ['faces64', 1],
] as const) {
  const model = ourModel(name, 'w4a8');
  const peaks = [await peakOfGenerate(model, 100, steps), await peakOfGenerate(model, 1000, steps)];
  rows.push([`Peak memory of \`generate\` with ${name}, 100 and 1,000 images`, peaks.join(', ')]);
}
console.log(
  `${describeMachine()}\n\n${markdownTable(['At W4A8', ''], [...measureDenoiser(join(dit, 'transformer')), ...rows])}`,
);
