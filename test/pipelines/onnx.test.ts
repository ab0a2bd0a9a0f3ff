import { copyFileSync } from 'node:fs';
import { join } from 'node:path';
import test, { type ExecutionContext } from 'ava';
import { Similarity } from '../../eval/similarity.js';
import { readOnnx, writeOnnx } from '../../formats/onnx.js';
import {
  type ExportOptions,
  type ExportResult,
  exportOnnx,
  generate,
  type ImageBatch,
  inspect,
  quantize,
} from '../../index.js';
import { refusal, tempFolder } from '../formats/support.js';
import { assertPsnr, draw, hasOnnxRuntime, QUICK_GPTQ, tinyPipeline } from './support.js';

const SMALL = { count: 3, steps: 4, threads: 1 };
const withRuntime = (await hasOnnxRuntime()) ? test.serial : test.serial.skip;

async function exported(t: ExecutionContext, options: Omit<ExportOptions, 'output'>): Promise<string> {
  return (await exportOnnx({ ...options, threads: 1, output: join(tempFolder(t), 'exported') })).output;
}

for (const [name, options] of Object.entries({
  'a class-conditioned': { model: 'fashion-dit', class: 'coat', cfgScale: 2 },
  'a text-conditioned': { model: tinyPipeline('sd1'), prompt: 'a fox' },
})) {
  test.serial(`${name} model draws the same after an export, and quantizes from there`, async (t) => {
    const model = await exported(t, { model: options.model });
    assertPsnr(t, await draw({ ...SMALL, ...options, model }), await draw({ ...SMALL, ...options }), 50);
    const recipe = { ...QUICK_GPTQ, calibration: { trajectories: 2, steps: 2 } };
    const unsaved = await draw({ ...SMALL, ...options, model, recipe });
    const { output } = await quantize({
      model,
      recipe,
      cfgScale: options.cfgScale,
      output: join(tempFolder(t), 'quantized'),
      threads: 1,
    });
    t.deepEqual(await draw({ ...SMALL, ...options, model: output, batch: 2 }), unsaved);
    t.like(await inspect({ model: output }), { family: 'onnx', recipe: 'quick', floatLayers: [] });
  });
}

test.serial('an .onnx file finds the scheduler of its folder, or warns of the one that it assumes', async (t) => {
  const file = join(await exported(t, { model: 'fashion-unet' }), 'unet', 'model.onnx');
  const expected = await draw({ ...SMALL, model: 'fashion-unet' });
  t.deepEqual((await generate({ ...SMALL, model: file })).warnings, []);
  const alone = join(tempFolder(t), 'denoiser.onnx');
  copyFileSync(file, alone);
  const { images, warnings } = await generate({ ...SMALL, model: alone });
  t.regex(warnings.join(), /assuming noise prediction/);
  assertPsnr(t, images as ImageBatch, expected, 50);

  const { output } = await quantize({ model: alone, recipe: 'rtn:w8a8', output: join(tempFolder(t), 'quantized') });
  const unsaved = await draw({ ...SMALL, model: alone, recipe: 'rtn:w8a8' });
  t.like(await generate({ ...SMALL, model: output }), { images: unsaved, warnings: [] });

  const foreign = readOnnx(file);
  foreign.graph.nodes[foreign.graph.nodes.length - 1].opType = 'Teleport';
  writeOnnx(alone, foreign);
  await t.throwsAsync(draw({ model: alone }), refusal(/^[^\n]*Teleport[^\n]*$/));
});

withRuntime('the onnx backend samples a model as it is, or after an export', async (t) => {
  const recipe = 'rtn:w4a8';
  assertPsnr(t, await draw({ ...SMALL, backend: 'onnx' }), await draw(SMALL), 50);
  const model = await exported(t, { recipe });
  const result = await generate({ ...SMALL, model, backend: 'onnx', provider: 'cpu' });
  t.like(result, { recipe, backend: 'onnx', images: await draw({ ...SMALL, recipe, backend: 'onnx' }) });
  // Activations that land on the edge between two codes round apart, so this is no closer than 8 bits allow.
  assertPsnr(t, result.images as ImageBatch, await draw({ ...SMALL, recipe }), 45);
  await t.throwsAsync(draw({ model, backend: 'onnx', provider: 'abacus' }), refusal(/provider "abacus"/));
});

test.serial('an export has the form that is asked for, and warns where 4-bit weights become bytes', async (t) => {
  const write = (options: Partial<ExportOptions>): Promise<ExportResult> =>
    exportOnnx({
      model: 'fashion-dit',
      recipe: 'rtn:w4a8',
      output: join(tempFolder(t), 'out'),
      threads: 1,
      ...options,
    });
  const [integer, qdq] = [await write({}), await write({ form: 'qdq' })];
  const domains = ({ output }: ExportResult): string[] =>
    Object.keys(readOnnx(join(output, 'transformer', 'model.onnx')).domainOpsets ?? {});
  t.deepEqual([domains(integer), domains(qdq), qdq.warnings], [[], ['com.microsoft'], []]);
  t.regex(integer.warnings.join(), /as bytes.*`form` qdq/);
  t.true(qdq.bytes < integer.bytes);
  await t.throwsAsync(write({ form: 'fast' as 'qdq' }), refusal(/form "fast"; choose integer or qdq/));
});

for (const model of ['fashion-dit', 'fashion-unet']) {
  for (const recipe of [undefined, 'rtn:w8a8', 'rtn:w4a8']) {
    withRuntime(`exported ${model} in ${recipe ?? 'float'} draws our images under ONNX Runtime`, async (t) => {
      const options = { model, recipe, count: 10, steps: 20 };
      const [theirs, ours] = [await draw({ ...options, backend: 'onnx' }), await draw(options)];
      t.log(`${new Similarity().add(theirs, ours).means().psnr.toFixed(1)} dB`);
      assertPsnr(t, theirs, ours, recipe ? 40 : 70);
    });
  }
}

withRuntime('the onnx backend exports for the size of its run, and an exported file refuses another', async (t) => {
  const [model, output] = [tinyPipeline('sd1'), join(tempFolder(t), 'exported')];
  const run = { prompt: 'a fox', steps: 1, width: 24, height: 40 };
  assertPsnr(t, await draw({ ...run, model, backend: 'onnx' }), await draw({ ...run, model }), 50);
  await exportOnnx({ model, output });
  await t.throwsAsync(draw({ ...run, model: output, backend: 'onnx' }), refusal(/one image size/));
});
