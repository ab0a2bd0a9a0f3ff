import { cpSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import type { ExecutionContext } from 'ava';
import { Similarity } from '../../eval/similarity.js';
import { concatBatches } from '../../formats/images/batch.js';
import { openImages } from '../../formats/images/source.js';
import { readSafetensors, writeSafetensors } from '../../formats/weights/safetensors.js';
import { type GenerateOptions, generate, type ImageBatch, type RecipeSource } from '../../index.js';
import { packagePath } from '../../paths.js';
import { tempFolder } from '../formats/support.js';
import { seededWeight } from '../models/support.js';

// Importing this file keeps a test, and the processes that it starts, away from the user's caches and from the Hub.
const home = mkdtempSync(join(tmpdir(), 'diffquant-home-'));
process.on('exit', () => rmSync(home, { recursive: true, force: true }));
process.env.DIFFQUANT_CACHE = join(home, 'cache');
process.env.HF_HOME = join(home, 'huggingface');
process.env.HF_HUB_CACHE = join(home, 'hub');
process.env.HF_HUB_OFFLINE = '1';
for (const name of ['HF_TOKEN', 'HUGGING_FACE_HUB_TOKEN', 'HF_TOKEN_PATH']) delete process.env[name];

/** Calibrates as `w4a8` does, on less data. */
export const QUICK_GPTQ = {
  name: 'quick',
  weightBits: 4,
  activationBits: 8,
  passes: [{ method: 'gptq' }],
  calibration: { trajectories: 4, steps: 3 },
} satisfies RecipeSource;

/** One thread by default, because test files run side by side. */
export async function draw(options: GenerateOptions): Promise<ImageBatch> {
  return (await generate({ threads: 1, ...options })).images as ImageBatch;
}

export async function readImages(...paths: string[]): Promise<ImageBatch> {
  const batches: ImageBatch[] = [];
  for (const path of paths) for await (const batch of (await openImages(path)).batches(64)) batches.push(batch);
  return concatBatches(batches);
}

export function assertPsnr(t: ExecutionContext, a: ImageBatch, b: ImageBatch, least: number): void {
  const { psnr } = new Similarity().add(a, b).means();
  t.true(psnr >= least, `${psnr.toFixed(1)} dB, where ${least} is needed`);
}

/** No value is more than 1/255 away. */
export function assertWithinOneLevel(t: ExecutionContext, a: ImageBatch, b: ImageBatch, name = ''): void {
  t.deepEqual([a.count, a.height, a.width, a.channels], [b.count, b.height, b.width, b.channels]);
  const largest = a.pixels.reduce((most, value, at) => Math.max(most, Math.abs(value - b.pixels[at])), 0);
  t.true(largest <= 1, `${name} differs by ${largest}/255`);
}

export function copyFolder(t: ExecutionContext, source: string): string {
  const copy = join(tempFolder(t), basename(source));
  cpSync(source, copy, { recursive: true });
  return copy;
}

export function bundled(name: string): string {
  return packagePath('assets', name);
}

export function tinyPipeline(name: string): string {
  return packagePath('test', 'fixtures', 'pipelines', name);
}

/** A copy of a tiny pipeline, with the large weight that Z-Image's fixture leaves out. */
export function wholePipeline(t: ExecutionContext, name: string): string {
  const copy = copyFolder(t, tinyPipeline(name));
  if (name !== 'z-image') return copy;
  const [file, time] = [join('transformer', 'diffusion_pytorch_model.safetensors'), 't_embedder.mlp.0.weight'];
  const { tensors } = readSafetensors(join(tinyPipeline(name), file));
  writeSafetensors(join(copy, file), tensors.set(time, seededWeight(time, [1024, 256])));
  return copy;
}

const OPTIONAL_RUNTIME: string = 'onnxruntime-node';

export function hasOnnxRuntime(): Promise<boolean> {
  return import(OPTIONAL_RUNTIME).then(
    () => true,
    () => false,
  );
}
