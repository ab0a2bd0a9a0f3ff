// Seeds as other tools print them: up to 2^64 − 1, and −1 for a random one.
import { randomInt } from 'node:crypto';
import { UserError } from '../../errors.js';
import { oneLine } from '../../formats/file-errors.js';

export type Seed = number | bigint | string;

/** PyTorch's generator uses only so many of a seed's low bits. */
const USED_BITS = 32;
const LARGEST = 2n ** 64n - 1n;
const RANDOM = -1n;
/** Up to here, a seed plus the index of any image of a run is still exact in a number. */
const LARGEST_EXACT = BigInt(Number.MAX_SAFE_INTEGER - 100_000_000);

/** How a result or a picture's record gives a seed. */
export interface SeedRecord {
  /** For a seed that a number cannot hold, its low 32 bits, which give the same images. */
  readonly seed: number;
  /** Such a seed in full, in decimal. */
  readonly longSeed?: string;
}

function parseSeed(seed: Seed): bigint {
  if (typeof seed === 'number' && seed > Number.MAX_SAFE_INTEGER && seed < 2 ** 64) {
    throw new UserError('A seed from 2^53 up has lost its last digits as a number; give it as a bigint or a string');
  }
  const value = /^[+-]?\d{1,30}$/.test(String(seed)) ? BigInt(seed) : undefined;
  if (value !== undefined && value >= RANDOM && value <= LARGEST) return value;
  throw new UserError(
    oneLine(`The seed must be a whole number from 0 to ${LARGEST}, or -1 for a random one, not ${seed}`),
  );
}

/** Draws the seed if a random one is asked for. A job does this once, before it plans anything. */
export function withSettledSeed<
  Options extends { readonly seed?: Seed; readonly state?: string; readonly shard?: string },
>(options: Options): Options {
  if (parseSeed(options.seed ?? 0) !== RANDOM) return options;
  if (options.state !== undefined || options.shard !== undefined) {
    throw new UserError('A run with --state or --shard needs the same seed each time, so it cannot be -1');
  }
  return { ...options, seed: randomInt(2 ** USED_BITS) };
}

/** The seed of each image of a run. */
export function seedsFrom(seed: Seed = 0): (index: number) => SeedRecord {
  const first = parseSeed(seed);
  if (first === RANDOM) throw new UserError('A random seed must be drawn before a run is planned');
  if (first <= LARGEST_EXACT) return (index) => ({ seed: Number(first) + index });
  const low = Number(BigInt.asUintN(USED_BITS, first));
  return (index) => ({ seed: low + index, longSeed: String(BigInt.asUintN(64, first + BigInt(index))) });
}

export function seedRecord({ seed, longSeed }: SeedRecord): SeedRecord {
  return { seed, ...(longSeed && { longSeed }) };
}
