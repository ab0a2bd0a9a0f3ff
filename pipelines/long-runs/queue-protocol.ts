// What a coordinator and its workers put in Redis. Each side checks what it reads. docs/formats.md describes it.

import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { z } from 'zod';
import { parsing } from '../../formats/file-errors.js';
import { parseWith } from '../../formats/files.js';
import { addOnOptions } from '../loading/add-ons.js';
import { BUNDLED_MODELS, type ModelFiles } from '../loading/model-files.js';
import { partsGiven } from '../loading/parts.js';
import { settingsSchema } from './identity.js';

export const QUEUE_NAME = 'diffquant';
/**
 * BullMQ's scripts touch several keys, which a sharded server allows only under one hash tag. Any other server keeps
 * the plain prefix, where the tasks and workers of earlier builds are.
 */
export const TASK_PREFIXES = { plain: 'bull', sharded: `{${QUEUE_NAME}}` } as const;
/** Opens a result that is the message of a failure, and not a range. */
export const FAILURE = 'failure: ';
/** How long weights and results outlive the last process that cared for them. */
export const KEPT_SECONDS = 3600;

const LARGEST_RANGE = 4096;

const digestSchema = z.string().regex(/^[\da-f]{64}$/);

/** How to sample one row. Every task of that row refers to it. */
export const orderSchema = z.strictObject({
  release: z.string(),
  model: z.strictObject({
    name: z.string().min(1),
    revision: z.string().optional(),
    convention: z.literal('original').optional(),
    vae: z.string().min(1).optional(),
    config: z.string().min(1).optional(),
    denoiser: z.string().min(1).optional(),
    textEncoder: z.array(z.string().min(1)).optional(),
    lora: z.array(z.string()).optional(),
    embedding: z.array(z.string()).optional(),
    digest: digestSchema,
  }),
  /** The digest of a quantized denoiser that the queue holds, to run in place of the model's own. */
  weights: digestSchema.optional(),
  settings: settingsSchema,
});

export const taskSchema = z
  .strictObject({ order: digestSchema, first: z.int().min(0), end: z.int() })
  .refine(({ first, end }) => end > first && end - first <= LARGEST_RANGE, `expected 1 to ${LARGEST_RANGE} images`);

export type Order = z.output<typeof orderSchema>;

export function keyOf(kind: 'order' | 'results' | 'weights', digest: string): string {
  return `${QUEUE_NAME}:${kind}:${digest}`;
}

export function parseMessage<Schema extends z.ZodType>(schema: Schema, text: string, what: string): z.output<Schema> {
  return parseWith(
    schema,
    parsing(what, 'message', () => JSON.parse(text)),
    what,
  );
}

/** Names that find the model from another working folder. */
export function modelReference({
  name,
  convention,
  vae,
  parts = {},
  addOns,
}: ModelFiles): Omit<Order['model'], 'digest'> {
  const absolute = (idOrPath: string): string => (existsSync(idOrPath) ? resolve(idOrPath) : idOrPath);
  return {
    name: BUNDLED_MODELS.includes(name) ? name : absolute(name),
    convention,
    vae: vae && absolute(vae),
    ...partsGiven(parts, absolute),
    ...addOnOptions(addOns, absolute),
  };
}
