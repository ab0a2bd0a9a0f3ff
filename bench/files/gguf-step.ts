// Times a step of FLUX.2-klein in Q4_0. gguf-step.py does the same for stable-diffusion.cpp, on the same files.
// Usage: npx tsx bench/files/gguf-step.ts GGUF_FOLDER PIPELINE_FOLDER SIDE THREADS
// "write-gguf.py klein" fills the first folder. The second gives the VAE and the tokenizer.
import { join } from 'node:path';
import { evaluateIn } from '../../models/evaluate.js';
import { Job } from '../../pipelines/job.js';
import { openModel, prepareLayers } from '../../pipelines/loading/model.js';
import { locateModel } from '../../pipelines/loading/model-files.js';
import { encodePrompts } from '../../pipelines/sampling/prompts.js';
import { Tensor } from '../../tensor/tensor.js';

const STEPS = 2;
const PROMPT = 'a red fox';

async function timed<Result>(task: string, work: () => Result | Promise<Result>): Promise<Result> {
  const [began, usage] = [performance.now(), process.cpuUsage()];
  const result = await work();
  const { user, system } = process.cpuUsage(usage);
  console.log(
    `${task}: ${((performance.now() - began) / 1000).toFixed(2)} s, ${((user + system) / 1e6).toFixed(2)} s of CPU`,
  );
  return result;
}

const [folder, config, side, threads] = process.argv.slice(2);
const job = new Job({ threads: Number(threads) });
const options = { model: join(folder, 'klein-Q4_0.gguf'), textEncoder: join(folder, 'qwen3-Q4_0.gguf'), config };
const model = openModel(await locateModel(options, job), job);
const { network } = model.denoiser;
const conditioning = (await timed('text', () => encodePrompts(model, [PROMPT], job))).get(PROMPT);
await timed('loading', () => prepareLayers(network.layers, 'Loading', job));
const shape = [1, network.input.channels, Number(side) / 16, Number(side) / 16];
const sample = Tensor.of(
  Float32Array.from({ length: shape[1] * shape[2] * shape[3] }, (_, at) => Math.sin(at)),
  shape,
);
const step = (): Tensor => network.forward({ sample, timesteps: Tensor.of([500]), conditioning });
for (let count = 0; count < STEPS; count++) await timed('step', () => evaluateIn('The step', network.layers, step));
console.log(`peak memory: ${(process.resourceUsage().maxRSS / 1e6).toFixed(1)} GB`);
