// Draws whole pictures through a built checkout's public API, as peers/pictures.py does on a peer.
// Usage: picture-worker.ts WORKLOAD PRECISION CHECKOUT THREADS
import { mkdirSync, readdirSync, rmSync, symlinkSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { pathToFileURL } from 'node:url';
import { readSafetensors } from '../formats/weights/safetensors.js';
import { type StoredTensor, toFloat32 } from '../formats/weights/stored-tensor.js';
import type { ImageBatch } from '../index.js';
import { relativeError } from './timing.js';
import { ourModel, PROMPT, WORKLOADS, workFolder } from './workloads.js';

const REPLIES = 3;

const [name, precision, checkout, threads] = process.argv.slice(2);
const api: typeof import('../index.js') = await import(pathToFileURL(join(checkout, 'dist', 'index.js')).href);

/** Links to the model's parts, around the workload's own scheduler. */
function linkModel(): string {
  const [source, folder] = [ourModel(name, precision), join(workFolder(name), `links-${precision}`)];
  rmSync(folder, { recursive: true, force: true });
  mkdirSync(folder);
  for (const part of readdirSync(source).filter((each) => each !== 'model_index.json'))
    symlinkSync(join(part === 'scheduler' ? workFolder(name) : source, part), join(folder, part));
  return folder;
}

const settings = { model: linkModel(), threads: Number(threads), cfgScale: 1, width: 512, height: 512 };
const pipeline = 'loadPipeline' in api ? await api.loadPipeline(settings) : undefined;

/** A release without `loadPipeline` loads for each picture, so its own count is taken, which omits the text encoder. */
async function draw(prompt: string, steps?: number): Promise<{ images?: ImageBatch; seconds: number }> {
  if (!pipeline) return api.generate({ ...settings, prompt, steps });
  const began = performance.now();
  const { images } = await pipeline.generate({ prompt, steps });
  return { images, seconds: (performance.now() - began) / 1000 };
}

const { tensors } = readSafetensors(join(workFolder(name), 'reference.safetensors'));
const expected = toFloat32(tensors.get('output') as StoredTensor);
let runs = 0;
for await (const _ of createInterface({ input: process.stdin })) {
  // Spaces leave the tokens as they are, and keep a pipeline from answering with the prompt's earlier encoding.
  const { images, seconds } = await draw(PROMPT + ' '.repeat(runs), runs === 0 ? 1 : WORKLOADS[name].pictureSteps);
  const values = new Float32Array(images?.pixels ?? []).map((pixel) => pixel / 127.5 - 1);
  writeSync(REPLIES, `${JSON.stringify({ seconds, error: relativeError(values, expected) })}\n`);
  runs++;
}
