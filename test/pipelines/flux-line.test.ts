import { renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test, { type ExecutionContext } from 'ava';
import { readJson } from '../../formats/files.js';
import { readSafetensors, writeSafetensors } from '../../formats/weights/safetensors.js';
import { type GenerateOptions, quantize } from '../../index.js';
import { tempFile, tempFolder } from '../formats/support.js';
import type { Weights } from '../models/support.js';
import { assertPsnr, assertWithinOneLevel, draw, readImages, tinyPipeline, wholePipeline } from './support.js';

const FAMILIES = ['klein', 'flux', 'z-image'];
const TRANSFORMER = 'transformer/diffusion_pytorch_model.safetensors';

interface Case {
  readonly name: string;
  readonly variant: string | null;
  readonly options: GenerateOptions;
  readonly images: string[];
}

function editJson(model: string, file: string, changes: object): void {
  writeFileSync(join(model, file), JSON.stringify({ ...(readJson(join(model, file)) as object), ...changes }));
}

function editWeights(model: string, file: string, edit: (weights: Weights) => void): void {
  const { tensors } = readSafetensors(join(model, file));
  edit(tensors);
  writeSafetensors(join(model, file), tensors);
}

/** A copy of a tiny pipeline, changed as test/reference/flux_line.py changes it. */
function modelOf(t: ExecutionContext, family: string, variant?: string | null): string {
  const model = join(tempFolder(t), variant ? `${family}-${variant}` : family);
  renameSync(wholePipeline(t, family), model);
  if (variant === 'base') editJson(model, 'model_index.json', { is_distilled: false });
  if (variant === 'schnell') {
    editWeights(model, TRANSFORMER, (all) => {
      for (const key of all.keys()) if (key.includes('guidance_embedder')) all.delete(key);
    });
    editJson(model, 'transformer/config.json', { guidance_embeds: false });
    editJson(model, 'scheduler/scheduler_config.json', { shift: 1, use_dynamic_shifting: false });
  }
  return model;
}

for (const family of FAMILIES) {
  for (const { name, variant, options, images } of readJson(join(tinyPipeline(family), 'cases.json')) as Case[]) {
    test.serial(`${family} gives diffusers' images: ${name}`, async (t) => {
      const model = modelOf(t, family, variant);
      const expected = await readImages(...images.map((image) => join(model, image)));
      assertWithinOneLevel(t, await draw({ ...options, model }), expected);
    });
  }
}

for (const family of FAMILIES) {
  test.serial(`${family} survives quantize, a save and a load at w4a8, in any batch`, async (t) => {
    const [model, output] = [modelOf(t, family), join(tempFolder(t), 'quantized')];
    const prompts = tempFile(t, 'prompts.txt', 'a fox\nan oil painting of a café at night, in the snow\n');
    const sampling = { steps: 2, width: 48, height: 32, ...(family !== 'flux' && { cfgScale: 1 }) };
    const options = { ...sampling, prompt: ['snow', 'the red fox '.repeat(5)], count: 2 };
    await quantize({ ...sampling, model, output, recipe: 'w4a8', prompts, threads: 1 });
    const saved = await draw({ ...options, model: output, batch: 1 });
    t.deepEqual(await draw({ ...options, model, recipe: 'w4a8', prompts, batch: 2 }), saved);
    const float = await draw({ ...options, model });
    t.notDeepEqual(saved, float);
    assertPsnr(t, saved, float, 22);
  });
}
