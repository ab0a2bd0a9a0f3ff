// Holds a config's keys to what test/reference/options.py saw them do in diffusers and transformers.
import { readFileSync } from 'node:fs';
import { UserError } from '../errors.js';
import { packagePath } from '../paths.js';

const SAMPLED_VALUES = 4;
const TOLERANCE = 1e-4;

export interface Effects {
  readonly plain: number[];
  /** For each change: that the result is the same, some values of another, or null where there is none. */
  readonly effects: ('same' | number[] | null)[];
}

export function readOptions<Contents>(name: string): Contents {
  return JSON.parse(readFileSync(packagePath('test', 'fixtures', 'options', `${name}.json`), 'utf8'));
}

/** Mirrors `sampled` in test/reference/options.py. */
function sampled(values: Float32Array): number[] {
  return Array.from(
    { length: SAMPLED_VALUES },
    (_, i) => values[Math.floor(((i + 1) * values.length) / SAMPLED_VALUES) - 1],
  );
}

/** The changes that give another result than the reference, or that are refused without cause or without their name. */
export async function mishandled(
  changes: readonly object[],
  { plain, effects }: Effects,
  run: (change: object) => Float32Array | Promise<Float32Array>,
): Promise<string[]> {
  const faults: string[] = [];
  for (const [at, change] of changes.entries()) {
    const effect = effects[at];
    if (effect === null) continue;
    const expected = effect === 'same' ? plain : effect;
    try {
      const actual = sampled(await run(change));
      const isClose = (value: number, i: number): boolean =>
        Math.abs(value - actual[i]) < TOLERANCE * (1 + Math.abs(value));
      if (!expected.every(isClose)) faults.push(`${JSON.stringify(change)} gives ${actual}, not ${expected}`);
    } catch (error) {
      const isNamed = error instanceof UserError && Object.keys(change).some((key) => error.message.includes(key));
      if (effect === 'same' || !isNamed) faults.push(`${JSON.stringify(change)}: ${error}`);
    }
  }
  return faults;
}
