import { z } from 'zod';
import { parseWith } from '../formats/files.js';
import type { Activation } from '../tensor/elementwise.js';

const LARGEST_WIDTH = 2 ** 20;
const MOST_BLOCKS = 1024;

const ACTIVATION_NAMES = {
  silu: 'silu',
  swish: 'silu',
  relu: 'relu',
  gelu: 'gelu',
  'gelu-approximate': 'geluTanh',
} as const satisfies Record<string, Activation>;

type ActivationName = keyof typeof ACTIVATION_NAMES;

export const width = z.int().min(1).max(LARGEST_WIDTH);
export const blockCount = z.int().min(1).max(MOST_BLOCKS);
export const sampleSize = z.union([width.transform((side): [number, number] => [side, side]), z.tuple([width, width])]);

export function activationOption(names: readonly ActivationName[], fallback: ActivationName): z.ZodType<Activation> {
  return z
    .enum(names)
    .default(fallback)
    .transform((name) => ACTIVATION_NAMES[name]);
}

/** An option that we run only at these values, the first of which is diffusers' default. */
export function only(...values: (string | number | boolean | null)[]): z.ZodType {
  return z.literal(values).optional();
}

/** An option that changes nothing at inference. */
export const ignored = z.unknown().optional();

/** Keys that start with an underscore are diffusers' bookkeeping. Any other unknown key is refused by name. */
export function parseConfig<Schema extends z.ZodType>(
  schema: Schema,
  config: object,
  origin: string,
): z.output<Schema> {
  return parseWith(schema, Object.fromEntries(Object.entries(config).filter(([key]) => !key.startsWith('_'))), origin);
}
