// Runs one of our contenders, as peers/worker.py runs a peer. Usage: worker.ts WORKLOAD PRECISION THREADS
// `--baseline` starts this file in another checkout, so keep its place and its arguments.
import { writeSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { readSafetensors } from '../formats/weights/safetensors.js';
import { toFloat32 } from '../formats/weights/stored-tensor.js';
import { generate } from '../index.js';
import { startProfile } from '../kernels/profile.js';
import { configure } from '../kernels/runtime.js';
import { evaluate } from '../models/evaluate.js';
import type { Vae } from '../models/vae/vae.js';
import { Job } from '../pipelines/job.js';
import { openModel } from '../pipelines/loading/model.js';
import { locateModel } from '../pipelines/loading/model-files.js';
import { loadDenoiser } from '../quant/saved-model.js';
import { Tensor } from '../tensor/tensor.js';
import { relativeError } from './timing.js';
import { IMAGES, ourModel, STEPS, WORKLOADS, workFolder } from './workloads.js';

const REPLIES = 3;

const [name, precision, threadCount] = process.argv.slice(2);
const [model, threads] = [ourModel(name, precision), Number(threadCount)];
const { tensors } = readSafetensors(join(workFolder(name), 'reference.safetensors'));
const { sample, timesteps, labels, context, latents, output } = Object.fromEntries(
  [...tensors].map(([key, stored]) => [key, Tensor.of(toFloat32(stored), stored.shape)]),
);

async function openJob(): Promise<() => Promise<Float32Array>> {
  configure({ threads });
  if (name === 'fashion-dit') {
    return async () => {
      const { images } = await generate({ model, count: IMAGES, steps: STEPS, threads });
      return new Float32Array(images?.pixels ?? []).map((pixel) => pixel / 127.5 - 1);
    };
  }
  if (latents) {
    const loading = new Job({ threads });
    const vae = openModel(await locateModel({ model }, loading), loading).vae as Vae;
    return async () => evaluate(vae.layers, () => vae.decode(latents));
  }
  const { network } = loadDenoiser(join(model, WORKLOADS[name].part));
  return async () =>
    evaluate(network.layers, () => network.forward({ sample, timesteps, conditioning: { labels, context } }));
}

const job = await openJob();
let macs: number | undefined;
for await (const _ of createInterface({ input: process.stdin })) {
  // The first run is never timed, so it can count the work.
  const stopProfile = macs === undefined ? startProfile() : undefined;
  const began = performance.now();
  const values = await job();
  const seconds = (performance.now() - began) / 1000;
  macs ??= stopProfile?.().reduce((total, row) => total + row.macs, 0);
  writeSync(REPLIES, `${JSON.stringify({ seconds, error: relativeError(values, output.data), macs })}\n`);
}
