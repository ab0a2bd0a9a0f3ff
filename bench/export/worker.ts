// Runs one export under ONNX Runtime, a step for each line that it reads. Usage: worker.ts FOLDER BATCH THREADS
import { writeSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { openRuntimeDenoiser } from '../../models/onnx/runtime-session.js';
import { Generator } from '../../tensor/random.js';
import { sizeOf, Tensor } from '../../tensor/tensor.js';

const REPLIES = 3;

const [folder, batch, threads] = [process.argv[2], Number(process.argv[3]), Number(process.argv[4])];
const denoise = await openRuntimeDenoiser(folder, { threads });
const shape = [batch, denoise.denoiser.input.channels, denoise.denoiser.input.height, denoise.denoiser.input.width];
const each = (value: number): Tensor => Tensor.of(Array(batch).fill(value));
const input = {
  sample: Tensor.of(new Generator(0).normal(sizeOf(shape)), shape),
  timesteps: each(200),
  conditioning: denoise.denoiser.classes ? { labels: each(0) } : undefined,
};
for await (const _ of createInterface({ input: process.stdin })) {
  const began = performance.now();
  await denoise(input);
  writeSync(REPLIES, `${JSON.stringify({ seconds: (performance.now() - began) / 1000 })}\n`);
}
