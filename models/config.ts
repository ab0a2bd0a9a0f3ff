import { z } from 'zod';
import { parseWith, withoutDefaulted } from '../formats/schema.js';
import type { Activation } from '../tensor/elementwise.js';

const LARGEST_WIDTH = 2 ** 20;
const MOST_BLOCKS = 1024;

const ACTIVATION_NAMES = {
  silu: 'silu',
  swish: 'silu',
  relu: 'relu',
  gelu: 'gelu',
  'gelu-approximate': 'geluTanh',
  gelu_new: 'geluTanh',
  gelu_pytorch_tanh: 'geluTanh',
  quick_gelu: 'quickGelu',
} as const satisfies Record<string, Activation>;

type ActivationName = keyof typeof ACTIVATION_NAMES;

export const width = z.int().min(1).max(LARGEST_WIDTH);
export const blockCount = z.int().min(1).max(MOST_BLOCKS);
export const sampleSize = z.union([width.transform((side): [number, number] => [side, side]), z.tuple([width, width])]);

/** How many of a head's channels each axis of position turns. */
export function rotaryWidths(fallback: number[]): z.ZodType<number[]> {
  return z.array(width.multipleOf(2)).length(fallback.length).default(fallback);
}

/** One value for all of a UNet's levels, or a list with one for each. */
export type PerLevel = number | readonly number[];

export function perLevel(value: z.ZodType<number>): z.ZodType<PerLevel> {
  return z.union([value, z.array(value)]);
}

export function atLevel(option: PerLevel, level: number): number {
  return typeof option === 'number' ? option : option[level];
}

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

/** A switch. Python reads a null as false, and old configs hold some. */
export function flag(fallback: boolean): z.ZodType<boolean> {
  return z.boolean().nullable().default(fallback).transform(Boolean);
}

/** A switch that we run only when it is off. */
export const switchedOff = only(false, null);

const unquantized = z.object({
  quantization_config: z.null('another tool has quantized these weights; use the original model').optional(),
});

/**
 * diffusers and transformers pass over a key that the class does not take, such as a trainer's settings, and so do we.
 * A schema must therefore list every key that can change the network's output, and need list no other.
 */
export function parseConfig<Schema extends z.ZodType>(
  schema: Schema,
  config: unknown,
  origin: string,
): z.output<Schema> {
  parseWith(unquantized, config, origin);
  return parseWith(schema, withoutDefaulted(config as object), origin);
}

/** Every list among the options `keys` must have one entry for each of `block_out_channels`. */
export function oneEntryPerLevel<const Key extends string>(
  ...keys: Key[]
): (
  config: Partial<Record<NoInfer<Key>, unknown>> & { block_out_channels: number[] },
  context: z.RefinementCtx,
) => void {
  return (config, context) => {
    const levels = config.block_out_channels.length;
    for (const key of keys) {
      const value = config[key];
      if (Array.isArray(value) && value.length !== levels) {
        context.addIssue({
          code: 'custom',
          path: [key],
          message: `it needs ${levels} entries, as block_out_channels has`,
        });
      }
    }
  };
}
