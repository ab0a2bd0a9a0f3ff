import type { ImageBatch } from '../../formats/images/batch.js';
import type { GenerateOptions, GenerateResult } from '../generate.js';
import type { JobOptions } from '../job.js';
import type { LongRunOptions } from '../long-runs/long-run.js';
import type { EditOptions } from '../sampling/edit.js';
import type { SamplingOptions } from '../sampling/run.js';
import type { WidthOptions } from '../sampling/weight-bits.js';

/**
 * What to load. The sampling options are what a recipe calibrates for, and the defaults of each call. `signal` and
 * `onProgress` apply only to the loading.
 */
export type PipelineOptions = Omit<GenerateOptions, keyof LongRunOptions | keyof EditOptions | 'output' | 'profile'>;

export interface PipelineGenerateOptions
  extends JobOptions,
    SamplingOptions,
    EditOptions,
    WidthOptions,
    Pick<GenerateOptions, 'captions' | 'output' | 'profile'> {
  /** Also returns each image as the bytes of a PNG file. */
  readonly png?: boolean;
}

export interface PipelineGenerateResult extends Omit<GenerateResult, 'state' | 'shard'> {
  /** With `png`: a file for each image, which records its settings. A clip gives its frames side by side. */
  readonly pngs?: Buffer[];
}

type WithoutOutput = PipelineGenerateOptions & { readonly output?: undefined };
type WithImages = PipelineGenerateResult & { readonly images: ImageBatch };

/** A model that stays loaded, on a thread of its own. While it is idle, it does not keep the process alive. */
export interface Pipeline {
  /** Those of the loading. */
  readonly warnings: readonly string[];
  /** Calls run one at a time, in order. One that fails or is aborted does not affect the others. */
  generate(options: WithoutOutput & { readonly png: true }): Promise<WithImages & { readonly pngs: Buffer[] }>;
  generate(options?: WithoutOutput): Promise<WithImages>;
  generate(options?: PipelineGenerateOptions): Promise<PipelineGenerateResult>;
  /** Refuses new calls, lets the earlier ones finish, and frees the model. */
  dispose(): Promise<void>;
}
