// The options of each function, for run time. An option that is added to a type and not here does not compile.
import type { CalibrationOptions } from '../calibration/calibrate.js';
import type { CompareOptions } from '../compare.js';
import type { ExportOptions } from '../export.js';
import type { FidOptions } from '../fid.js';
import type { GenerateOptions } from '../generate.js';
import type { InspectOptions } from '../inspect.js';
import type { QuantizeOptions } from '../quantize.js';
import type { StatsOptions } from '../stats.js';
import type { UpscaleOptions } from '../upscale.js';
import type { WorkerOptions } from '../worker.js';
import type { PipelineGenerateOptions, PipelineOptions } from './pipeline-types.js';

export type Kind = 'string' | 'number' | 'bigint' | 'boolean' | 'function' | 'object' | 'signal' | 'strings';

/** Each option, with the kinds of value that it takes. */
export type OptionList<Options = Record<string, unknown>> = Readonly<Record<keyof Options, readonly Kind[]>>;

const STRING = ['string'] as const;
const NUMBER = ['number'] as const;
const BOOLEAN = ['boolean'] as const;
const STRING_OR_OBJECT = ['string', 'object'] as const;

const JOB = { threads: NUMBER, signal: ['signal'], onProgress: ['function'] } as const;
const LOCATION = { ...JOB, model: STRING, revision: STRING };
const PLAIN_MODEL = { ...LOCATION, convention: STRING };
const ADDED_PARTS = { motionAdapter: STRING, vae: STRING };
const ADD_ONS = { lora: ['string', 'strings'], embedding: ['string', 'strings'] } as const;
const PARTS = { config: STRING, denoiser: STRING, textEncoder: ['string', 'strings'] } as const;
const MODEL = { ...PLAIN_MODEL, ...PARTS, ...ADDED_PARTS, ...ADD_ONS, base: STRING };
const PROCEDURE = { steps: NUMBER, sampler: STRING, cfgScale: NUMBER, width: NUMBER, height: NUMBER, frames: NUMBER };
const CALIBRATION = {
  ...PROCEDURE,
  prompts: STRING,
  iterations: NUMBER,
  timeBudget: NUMBER,
  lazyRatio: NUMBER,
  maxSize: NUMBER,
  maxLatency: NUMBER,
  minPsnr: NUMBER,
} satisfies OptionList<CalibrationOptions>;
const QUANTIZING = { ...CALIBRATION, recipe: STRING_OR_OBJECT };
const SAMPLING = {
  ...PROCEDURE,
  count: NUMBER,
  class: ['number', 'string'],
  prompt: ['string', 'strings'],
  captions: STRING,
  negativePrompt: STRING,
  clipSkip: NUMBER,
  weightedPrompts: BOOLEAN,
  fps: NUMBER,
  eta: NUMBER,
  reuse: NUMBER,
  spacing: STRING,
  karras: BOOLEAN,
  schedule: STRING,
  seed: ['number', 'bigint', 'string'],
  batch: NUMBER,
} as const;
const LONG_RUN = { state: STRING, shard: STRING, queue: STRING };
const FEATURES = { features: STRING, inceptionWeights: STRING, resize: STRING, videoFeatures: STRING };
const DRAWING = { ...JOB, ...SAMPLING, weightBits: NUMBER };
const EDITING = { image: STRING_OR_OBJECT, mask: STRING_OR_OBJECT, strength: NUMBER };
const RESULTS = { output: STRING, profile: BOOLEAN };
const LOADING = { ...MODEL, ...QUANTIZING, ...DRAWING, backend: STRING, provider: STRING };

export const OPTION_LISTS = {
  loadPipeline: LOADING satisfies OptionList<PipelineOptions>,
  'pipeline.generate': {
    ...DRAWING,
    ...EDITING,
    ...RESULTS,
    png: BOOLEAN,
  } satisfies OptionList<PipelineGenerateOptions>,
  generate: { ...LOADING, ...EDITING, ...RESULTS, ...LONG_RUN } satisfies OptionList<GenerateOptions>,
  quantize: {
    ...MODEL,
    ...QUANTIZING,
    calibration: STRING_OR_OBJECT,
    check: BOOLEAN,
    output: STRING,
  } satisfies OptionList<QuantizeOptions>,
  compare: {
    ...MODEL,
    ...SAMPLING,
    ...CALIBRATION,
    ...FEATURES,
    ...LONG_RUN,
    recipes: ['object'],
    quantized: ['strings'],
    reference: STRING_OR_OBJECT,
    output: STRING,
    csv: STRING,
  } satisfies OptionList<CompareOptions>,
  fid: {
    ...JOB,
    ...FEATURES,
    a: STRING_OR_OBJECT,
    b: STRING_OR_OBJECT,
    kid: BOOLEAN,
    precisionRecall: BOOLEAN,
  } satisfies OptionList<FidOptions>,
  stats: {
    ...JOB,
    ...FEATURES,
    images: STRING_OR_OBJECT,
    output: STRING,
    keepFeatures: BOOLEAN,
  } satisfies OptionList<StatsOptions>,
  upscale: {
    ...PLAIN_MODEL,
    images: STRING_OR_OBJECT,
    output: STRING,
    recipe: STRING_OR_OBJECT,
    calibration: STRING_OR_OBJECT,
    reference: STRING_OR_OBJECT,
    tile: NUMBER,
  } satisfies OptionList<UpscaleOptions>,
  inspect: { ...LOCATION, ...ADDED_PARTS, config: STRING } satisfies OptionList<InspectOptions>,
  exportOnnx: {
    ...PLAIN_MODEL,
    ...QUANTIZING,
    ...PARTS,
    vae: STRING,
    output: STRING,
    form: STRING,
  } satisfies OptionList<ExportOptions>,
  worker: {
    ...PLAIN_MODEL,
    ...ADDED_PARTS,
    ...PARTS,
    ...ADD_ONS,
    queue: STRING,
    idle: NUMBER,
    lease: NUMBER,
  } satisfies OptionList<WorkerOptions>,
};

export type FunctionName = keyof typeof OPTION_LISTS;

export function takesOption(name: FunctionName, option: string): boolean {
  return Object.hasOwn(OPTION_LISTS[name], option);
}
