// DiffPro (Amin, Afroz, Gharami, Moghadampanah and Nikolopoulos): chooses each layer's precision and the timesteps
// together, under a budget. Its parts are in `planning/`.
import { z } from 'zod';
import { bitsSchema, groupSizeSchema } from '../layer/quantized-layer.js';
import type { PlannerMethod } from '../planning/method.js';
import { daq } from './daq.js';

const options = z.strictObject({
  /** The denoiser's bytes on disk. */
  maxSize: z.number().positive().optional(),
  /** Seconds for each image. */
  maxLatency: z.number().positive().optional(),
  /** Against the float model's images at its full step count. */
  minPsnr: z.number().positive().optional(),
  /** The share of `maxLatency` that is left unused, since the next measurement will differ. */
  latencyMargin: z.number().min(0).max(0.9).default(0.1),
  /** How the images are sampled that the budget speaks of. The defaults are the model's. */
  batch: z.int().min(1).optional(),
  cfgScale: z.number().optional(),
  width: z.int().min(1).optional(),
  height: z.int().min(1).optional(),

  search: z.enum(['measured', 'paper', 'uniform']).default('measured'),
  /** Whether the best uniform recipe is a finalist too. */
  fallback: z.boolean().default(true),
  weightBits: z.array(bitsSchema).min(1).default([2, 3, 4, 5, 6, 7, 8]),
  groupSizes: z.array(groupSizeSchema).min(1).default([64, 32, 128]),
  activationBits: z.array(bitsSchema).min(1).optional(),
  floatLayers: z.boolean().default(true),

  daq: z.enum(['auto', 'always', 'never']).default('auto'),
  daqOptions: daq.options.prefault({}),

  pruning: z.enum(['auto', 'drift', 'stride', 'none']).default('auto'),
  maxSteps: z.int().min(1).optional(),
  /** The share of the steps that pruning by drift keeps whatever their drift, and the end at which they are. */
  tail: z.number().min(0).max(1).default(0.2),
  tailEnd: z.enum(['noisy', 'clean']).default('noisy'),
});

export type DiffproOptions = z.output<typeof options>;

export const diffpro: PlannerMethod<DiffproOptions> = {
  kind: 'planner',
  options,
};
