export { type ErrorCode, UserError } from './errors.js';
export type { ComparisonRow } from './eval/report/comparison.js';
export type { ImageBatch } from './formats/images/batch.js';
export type { ImageInput } from './formats/images/in-memory.js';
export type { ProfileRow } from './kernels/profile.js';
export { compare, exportOnnx, fid, generate, inspect, quantize, stats, upscale, worker } from './pipelines/api/jobs.js';
export { loadPipeline } from './pipelines/api/pipeline.js';
export type {
  Pipeline,
  PipelineGenerateOptions,
  PipelineGenerateResult,
  PipelineOptions,
} from './pipelines/api/pipeline-types.js';
export type { RecipeSource } from './pipelines/calibration/calibrate.js';
export type { CompareOptions, CompareResult } from './pipelines/compare.js';
export type { ExportOptions, ExportResult } from './pipelines/export.js';
export type { FidOptions, FidResult } from './pipelines/fid.js';
export type { GenerateOptions, GenerateResult } from './pipelines/generate.js';
export type { InspectOptions, InspectResult, LayerSummary } from './pipelines/inspect.js';
export type { Progress } from './pipelines/job.js';
export type { QuantizeOptions, QuantizeResult } from './pipelines/quantize.js';
export type { StatsOptions, StatsResult } from './pipelines/stats.js';
export type { UpscaledPicture, UpscaleOptions, UpscaleResult } from './pipelines/upscale.js';
export type { WorkerOptions, WorkerResult } from './pipelines/worker.js';
