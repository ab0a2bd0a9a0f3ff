import pLimit, { type LimitFunction } from 'p-limit';
import { UserError } from '../../errors.js';
import { messageOf, oneLine } from '../../formats/file-errors.js';
import { trimHeap } from '../../kernels/runtime.js';
import type { JobOptions } from '../job.js';
import { checkOptions, definedOptions } from './check-options.js';
import { ModelThread } from './model-thread.js';
import type { FunctionName } from './option-lists.js';
import { nameOptionsIn, withOptionNames } from './option-names.js';
import type { Pipeline, PipelineGenerateOptions, PipelineGenerateResult, PipelineOptions } from './pipeline-types.js';

/** Checks the options, and parts those that stay on this thread from a copy of the rest, which later changes cannot reach. */
function takeOptions<Options extends JobOptions>(name: FunctionName, given: Options): [JobOptions, Options] {
  checkOptions(name, given);
  const { signal, onProgress, ...rest } = given;
  signal?.throwIfAborted();
  try {
    return [{ signal, onProgress }, structuredClone(definedOptions(rest)) as Options];
  } catch (error) {
    throw new UserError(oneLine(`\`recipe\` must be plain data: ${messageOf(error)}`));
  }
}

/** A call that is aborted while it waits rejects at once, and not when its turn comes. */
function inTurn<Result>(queue: LimitFunction, { signal }: JobOptions, run: () => Promise<Result>): Promise<Result> {
  return new Promise((resolve, reject) => {
    const leave = (): void => reject(signal?.reason);
    signal?.addEventListener('abort', leave, { once: true });
    queue(() => {
      signal?.removeEventListener('abort', leave);
      return run();
    }).then(resolve, reject);
  });
}

function asBuffer({ buffer, byteOffset, byteLength }: Uint8Array): Buffer {
  return Buffer.from(buffer, byteOffset, byteLength);
}

function pipelineOn(thread: ModelThread, loadedWith: PipelineOptions, warnings: readonly string[]): Pipeline {
  const queue = pLimit(1);
  let disposal: Promise<void> | undefined;
  async function generate(given: PipelineGenerateOptions = {}): Promise<PipelineGenerateResult> {
    if (disposal) throw new UserError('The pipeline is disposed of; load the model again', { code: 'PIPELINE_CLOSED' });
    const name = 'pipeline.generate';
    const [control, options] = takeOptions(name, given);
    const texts = [loadedWith, options];
    const isWritten = ({ output }: PipelineGenerateResult): boolean => output !== undefined;
    const result = await inTurn(queue, control, () =>
      thread.request({ kind: 'generate', options }, control, isWritten),
    ).catch((error) => {
      throw error === control.signal?.reason ? error : nameOptionsIn(error, name, texts);
    });
    return {
      ...result,
      ...(result.pngs && { pngs: result.pngs.map(asBuffer) }),
      warnings: result.warnings.map((warning) => withOptionNames(warning, name, texts)),
    };
  }
  return {
    warnings: warnings.map((warning) => withOptionNames(warning, 'loadPipeline', loadedWith)),
    generate: generate as Pipeline['generate'],
    dispose() {
      disposal ??= queue(() => thread.close().then(trimHeap));
      return disposal;
    },
  };
}

/** Loads a model, and quantizes it if there is a recipe, on a thread where it stays until it is disposed of. */
export async function loadPipeline(given: PipelineOptions = {}): Promise<Pipeline> {
  const [control, options] = takeOptions('loadPipeline', given);
  const thread = new ModelThread();
  try {
    return pipelineOn(thread, options, await thread.request<string[]>({ kind: 'load', options }, control));
  } catch (error) {
    await thread.close();
    throw error === control.signal?.reason ? error : nameOptionsIn(error, 'loadPipeline', options);
  }
}
