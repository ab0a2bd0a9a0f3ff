import { z } from 'zod';
import { BUNDLED_EXTRACTORS } from '../../eval/extractors/extractor.js';
import { fileError } from '../../formats/file-errors.js';
import { parseWith, readJson } from '../../formats/files.js';
import { COMPANION_FOLDERS, COMPONENT_FOLDERS, DENOISER_FOLDERS } from '../../models/families.js';
import type { PipelineConfig } from '../../models/family.js';
import { EXPORTED_VAE_FOLDERS } from './other-vae.js';

const RUN_PARTS = [...DENOISER_FOLDERS, 'scheduler', ...COMPONENT_FOLDERS, ...COMPANION_FOLDERS];
/** They screen finished images, and have no part in making them. */
const UNUSED_PARTS = ['safety_checker', 'feature_extractor'];

const count = z.int().min(1).optional();
const DATASETS = [...BUNDLED_EXTRACTORS, 'fashion-video'];

const upscaleSchema = z.strictObject({
  scale: z.int().min(1).max(16),
  timestep: z.int().min(0),
  prompt: z.string().optional(),
});

const indexSchema = z.looseObject({
  id2label: z.record(z.string().regex(/^\d+$/), z.string()).nullish(),
  // diffusers skips keys that start with an underscore.
  _diffquant: z
    .object({
      steps: count,
      cfgScale: z.number().optional(),
      dataset: z.enum(DATASETS).optional(),
      frames: count,
      height: count,
      width: count,
      fps: z.number().positive().optional(),
      upscale: upscaleSchema.optional(),
    })
    .optional(),
});

export interface ModelIndex {
  /** The whole file, for the keys that only a family reads. */
  readonly config: PipelineConfig;
  /** Each class's names, the usual one first. */
  readonly classNames: ReadonlyMap<number, readonly string[]>;
  /** The parts that the index says the model has. */
  readonly parts: readonly string[];
  /** The Hub id or the folder that diffusers loaded it from, before it saved it here. */
  readonly savedFrom?: string;
  /** The scheduler class that diffusers would load, whatever the scheduler's own file says. */
  readonly schedulerClass?: string;
  /** Whether the pipeline makes a DDIM scheduler of any that it is given. */
  readonly forcesDdim?: boolean;
  readonly steps?: number;
  readonly cfgScale?: number;
  /** The bundled extractor and test-set statistics that suit the model. */
  readonly dataset?: string;
  /** The usual size, in pixels. */
  readonly frames?: number;
  readonly height?: number;
  readonly width?: number;
  readonly fps?: number;
  /** Present for a one-step upscaler. */
  readonly upscale?: z.output<typeof upscaleSchema>;
}

export function readModelIndex(path: string | undefined): ModelIndex {
  if (path === undefined) return { config: {}, classNames: new Map(), parts: [] };
  const index = parseWith(indexSchema, readJson(path), path);
  const parts = Object.entries(index)
    .filter(([key, value]) => !key.startsWith('_') && Array.isArray(value) && typeof value[1] === 'string')
    .map(([key]) => key);
  if (/ImageToVideo/.test(String(index._class_name))) {
    throw fileError(path, 'image-to-video is not supported; use a text-to-video (T2V) model');
  }
  const foreign = parts.find(
    (part) => !RUN_PARTS.includes(part) && ![...UNUSED_PARTS, ...EXPORTED_VAE_FOLDERS].includes(part),
  );
  if (foreign) throw fileError(path, `the part "${foreign}" is not supported; supported: ${RUN_PARTS.join(', ')}`);
  const classNames = Object.entries(index.id2label ?? {}).map(
    ([id, names]) => [Number(id), names.split(',').map((name) => name.trim())] as const,
  );
  const schedulerClass = parts.includes('scheduler') ? (index.scheduler as string[])[1] : undefined;
  const forcesDdim = index._class_name === 'DDIMPipeline';
  const savedFrom = typeof index._name_or_path === 'string' ? index._name_or_path : undefined;
  return {
    config: index,
    classNames: new Map(classNames),
    parts,
    savedFrom,
    schedulerClass,
    forcesDdim,
    ...index._diffquant,
  };
}
