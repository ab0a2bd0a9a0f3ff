// A model that draws many times: the work of a pipeline, without its thread.

import { imageAt } from '../../formats/images/batch.js';
import { encodeGrid } from '../../formats/images/codec.js';
import { withPngSettings } from '../../formats/images/png-settings.js';
import { dropIdleMemory } from '../../tensor/memory.js';
import { checkBackend, type PreparedRun, withBackend } from '../backends.js';
import { beginDrawing } from '../generate.js';
import { Job } from '../job.js';
import { type Model, takesPrompts } from '../loading/model.js';
import { locateModel } from '../loading/model-files.js';
import { readEdit } from '../sampling/edit.js';
import { keepPromptEncoder } from '../sampling/prompts.js';
import { type MadeFor, planRun, type Run } from '../sampling/run.js';
import { prepareDecoder } from '../sampling/sample-images.js';
import { withSettledSeed } from '../sampling/seed.js';
import type { PipelineGenerateOptions, PipelineGenerateResult, PipelineOptions } from './pipeline-types.js';

export interface LoadedModel {
  readonly warnings: string[];
  generate(options: PipelineGenerateOptions): Promise<PipelineGenerateResult>;
}

async function keepLoaded(ready: PreparedRun, loadedWith: PipelineOptions, loading: Job): Promise<LoadedModel> {
  const { model, madeFor } = ready;
  const { signal: _signal, onProgress: _onProgress, ...defaults } = loadedWith;
  const engine = await ready.engine();
  await prepareDecoder(model, loading);
  const encode = await keepPromptEncoder(model, loading);
  let lastShape = '';
  return {
    warnings: loading.warnings,
    async generate(given) {
      const { options, job, onPlanned, draw } = beginDrawing({ ...defaults, ...given });
      checkBackend(options);
      const run = planRun(model, options, madeFor, await readEdit(options, job));
      for (const warning of run.warnings) job.warn(warning);
      onPlanned(model, run);
      // The pool would otherwise keep blocks for every size that was ever asked for.
      const shape = JSON.stringify([run.shape, run.batch]);
      if (shape !== lastShape) dropIdleMemory();
      lastShape = shape;
      const prepared = {
        ...ready,
        run,
        engine: async () => ({ ...engine, encode, encoded: await encode(run.prompts, job) }),
      };
      if (!given.png) return draw(prepared);
      const pngs: Buffer[] = [];
      const result = await draw(prepared, async (images, records) => {
        for (const [at, record] of records.entries())
          pngs.push(withPngSettings(await encodeGrid(imageAt(images, at)), record));
      });
      return { ...result, pngs };
    },
  };
}

/** Loads all of a model's weights, and keeps them for as long as `use` runs. */
export async function withLoadedModel(
  options: PipelineOptions,
  use: (model: LoadedModel) => Promise<void>,
): Promise<void> {
  const job = new Job(options);
  checkBackend(options);
  const counted = { count: 1, ...withSettledSeed(options) };
  // The defaults are checked now, although the prompts are yet to come.
  const plan = (model: Model, madeFor?: MadeFor): Run => ({
    ...planRun(model, { ...(takesPrompts(model) && { prompt: '' }), ...counted }, madeFor),
    prompts: [],
  });
  const files = await locateModel(options, job);
  await withBackend(files, counted, { job, plan }, async (ready) => use(await keepLoaded(ready, options, job)));
}
