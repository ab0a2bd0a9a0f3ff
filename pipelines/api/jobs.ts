// The jobs as programs get them. The command line calls the same jobs bare, since it checks and names its own flags.
import type { ImageBatch } from '../../formats/images/batch.js';
import { compare as compareJob } from '../compare.js';
import { exportOnnx as exportJob } from '../export.js';
import { fid as fidJob } from '../fid.js';
import { type GenerateOptions, type GenerateResult, generate as generateJob } from '../generate.js';
import { inspect as inspectJob } from '../inspect.js';
import type { JobOptions } from '../job.js';
import { quantize as quantizeJob } from '../quantize.js';
import { stats as statsJob } from '../stats.js';
import { upscale as upscaleJob } from '../upscale.js';
import { worker as workerJob } from '../worker.js';
import { unknownOptions } from './check-options.js';
import type { FunctionName } from './option-lists.js';
import { nameOptionsIn, withOptionNames } from './option-names.js';

function forPrograms<Job extends (options: never) => Promise<object>>(name: FunctionName, job: Job): Job {
  const run = async (options: JobOptions = {}): Promise<object> => {
    const unreported = unknownOptions(name, options);
    try {
      const result = await job(options as never);
      if (!('warnings' in result && Array.isArray(result.warnings))) return result;
      const warnings = result.warnings.map((warning) => withOptionNames(warning, name, options));
      return { ...result, warnings: [...unreported.splice(0), ...warnings] };
    } catch (error) {
      throw error === options.signal?.reason ? error : nameOptionsIn(error, name, options);
    } finally {
      // A misspelt option may be why a job failed.
      for (const warning of unreported) process.emitWarning(warning, { code: 'UNKNOWN_OPTION' });
    }
  };
  return Object.defineProperty(run, 'name', { value: name }) as unknown as Job;
}

interface Generate {
  (
    options?: GenerateOptions & { output?: undefined; shard?: undefined },
  ): Promise<GenerateResult & { images: ImageBatch }>;
  (options?: GenerateOptions): Promise<GenerateResult>;
}

/** Samples images from a float or quantized model. A long run that is killed resumes where it was. */
export const generate = forPrograms('generate', generateJob) as Generate;
/** Quantizes a model, and saves it as a folder. */
export const quantize = forPrograms('quantize', quantizeJob);
/** Measures recipes and quantized folders against their float model. */
export const compare = forPrograms('compare', compareJob);
/** The scores of a set of images, or of its statistics, against a reference. */
export const fid = forPrograms('fid', fidJob);
/** Saves the feature statistics of images, for later scores. */
export const stats = forPrograms('stats', statsJob);
/** Enlarges pictures with a float or quantized super-resolution network. */
export const upscale = forPrograms('upscale', upscaleJob);
/** Describes a model and its layers. */
export const inspect = forPrograms('inspect', inspectJob);
/** Writes a float or quantized model as ONNX. */
export const exportOnnx = forPrograms('exportOnnx', exportJob);
/** Samples for the runs in a queue. */
export const worker = forPrograms('worker', workerJob);
