import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { readJson } from '../../formats/text.js';
import { quantize } from '../../index.js';
import { refusal, tempFolder } from '../formats/support.js';
import { assertPsnr, copyFolder, draw, QUICK_GPTQ, tinyPipeline } from './support.js';

test('a model whose sampler we lack is quantized, and runs once another is named', async (t) => {
  const model = copyFolder(t, tinyPipeline('sd1'));
  const changes = {
    'scheduler/scheduler_config.json': { _class_name: 'SASolverScheduler', algorithm_type: 'data_prediction' },
    'model_index.json': { scheduler: ['diffusers', 'SASolverScheduler'] },
  };
  for (const [name, keys] of Object.entries(changes)) {
    writeFileSync(join(model, name), JSON.stringify({ ...(readJson(join(model, name)) as object), ...keys }));
  }
  const options = { prompt: 'a red fox', steps: 3, seed: 1 };
  await t.throwsAsync(draw({ model, ...options }), refusal(/SASolverScheduler.*name a sampler/));
  const named = { ...options, sampler: 'euler' };
  const expected = await draw({ model: tinyPipeline('sd1'), ...named });
  t.deepEqual(await draw({ model, ...named }), expected);
  const recipe = { ...QUICK_GPTQ, weightBits: 8 };
  const { output } = await quantize({ model, recipe, output: join(tempFolder(t), 'model'), threads: 1 });
  assertPsnr(t, await draw({ model: output, ...named }), expected, 20);
});
