import { cpus } from 'node:os';
import { currentSettings } from '../kernels/runtime.js';

export function quantile(values: readonly number[], share: number): number {
  const sorted = values.toSorted((a, b) => a - b);
  const position = share * (sorted.length - 1);
  const [below, above] = [sorted[Math.floor(position)], sorted[Math.ceil(position)]];
  return below + (above - below) * (position % 1);
}

export function median(values: readonly number[]): number {
  return quantile(values, 0.5);
}

/** The interquartile range as a share of the median. */
export function spread(values: readonly number[]): string {
  return `${((100 * (quantile(values, 0.75) - quantile(values, 0.25))) / median(values)).toFixed(1)}%`;
}

export function duration(seconds: number): string {
  return seconds < 1 ? `${(1000 * seconds).toPrecision(3)} ms` : `${seconds.toPrecision(3)} s`;
}

/** The root-mean-square difference, as a share of the reference's root mean square. */
export function relativeError(actual: Float32Array, reference: Float32Array): number {
  if (actual.length !== reference.length) throw new RangeError(`${actual.length} values, not ${reference.length}`);
  let [error, energy] = [0, 0];
  for (let index = 0; index < reference.length; index++) {
    error += (actual[index] - reference[index]) ** 2;
    energy += reference[index] ** 2;
  }
  return Math.sqrt(error / energy);
}

export function markdownTable(header: readonly string[], rows: readonly (readonly string[])[]): string {
  return [header, header.map(() => '---'), ...rows].map((cells) => `| ${cells.join(' | ')} |`).join('\n');
}

export function describeMachine(): string {
  const { isa, threads } = currentSettings();
  return `${cpus()[0].model.trim()}, ${threads} threads, ${isa} kernels, Node ${process.versions.node}`;
}
