// Runs one of our video contenders, as peers/video.py runs PyTorch. Usage: worker.ts FOLDER PRECISION COPIES THREADS
// The clip is the reference's, that many times over.
import { writeSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { readSafetensors } from '../../formats/weights/safetensors.js';
import { toFloat32 } from '../../formats/weights/stored-tensor.js';
import { configure } from '../../kernels/runtime.js';
import { evaluate } from '../../models/evaluate.js';
import { loadDenoiser } from '../../quant/saved-model.js';
import { concat } from '../../tensor/layout.js';
import { Tensor } from '../../tensor/tensor.js';
import { relativeError } from '../timing.js';

const REPLIES = 3;

const [folder, precision, ...numbers] = process.argv.slice(2);
const [copies, threads] = numbers.map(Number);
configure({ threads });
const { tensors } = readSafetensors(join(folder, 'reference.safetensors'));
const { sample, timesteps, context, output } = Object.fromEntries(
  [...tensors].map(([key, stored]) => [key, Tensor.of(toFloat32(stored), stored.shape)]),
);
const input = { sample: concat(Array(copies).fill(sample), 2), timesteps, conditioning: { context } };
const { network } = loadDenoiser(join(folder, precision));
for (const layer of network.layers) layer.kernel.prepare?.();

for await (const _ of createInterface({ input: process.stdin })) {
  const [began, before] = [performance.now(), process.cpuUsage()];
  const values = evaluate(network.layers, () => network.forward(input));
  const seconds = (performance.now() - began) / 1000;
  const { user, system } = process.cpuUsage(before);
  const error = copies === 1 ? relativeError(values, output.data) : undefined;
  writeSync(REPLIES, `${JSON.stringify({ seconds, cpuSeconds: (user + system) / 1e6, error })}\n`);
}
