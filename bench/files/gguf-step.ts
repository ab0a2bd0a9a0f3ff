// Times a step of FLUX.2-klein in Q4_0. gguf-step.py does the same for stable-diffusion.cpp, on the same files.
// Usage: npx tsx bench/files/gguf-step.ts GGUF_FOLDER SIDE THREADS, after "write-gguf.py klein GGUF_FOLDER"
import { join } from 'node:path';
import { evaluateIn } from '../../models/evaluate.js';
import { Job } from '../../pipelines/job.js';
import { prepareLayers } from '../../pipelines/loading/model.js';
import { locateModel } from '../../pipelines/loading/model-files.js';
import { loadDenoiser } from '../../quant/saved-model.js';
import { sizeOf, Tensor } from '../../tensor/tensor.js';

const STEPS = 2;
/** Both programs pad every prompt to this. */
const TEXT_TOKENS = 512;
const PIXELS_A_CELL = 16;

async function timed<Result>(task: string, work: () => Result | Promise<Result>): Promise<Result> {
  const [began, usage] = [performance.now(), process.cpuUsage()];
  const result = await work();
  const { user, system } = process.cpuUsage(usage);
  console.log(
    `${task}: ${((performance.now() - began) / 1000).toFixed(2)} s, ${((user + system) / 1e6).toFixed(2)} s of CPU`,
  );
  return result;
}

function waves(...shape: number[]): Tensor {
  return Tensor.of(
    Float32Array.from({ length: sizeOf(shape) }, (_, at) => Math.sin(at)),
    shape,
  );
}

const [folder, side, threads] = process.argv.slice(2);
const job = new Job({ threads: Number(threads) });
const files = await locateModel({ model: join(folder, 'klein-Q4_0.gguf') }, job);
const { network } = loadDenoiser(files.denoiser);
await timed('loading', () => prepareLayers(network.layers, 'Loading', job));
const cells = Number(side) / PIXELS_A_CELL;
const input = {
  sample: waves(1, network.input.channels, cells, cells),
  timesteps: Tensor.of([500]),
  conditioning: { context: waves(1, TEXT_TOKENS, 7680) },
};
for (let count = 0; count < STEPS; count++)
  await timed('step', () => evaluateIn('The step', network.layers, () => network.forward(input)));
console.log(`peak memory: ${(process.resourceUsage().maxRSS / 1e6).toFixed(1)} GB`);
