import type { ExecutionContext } from 'ava';
import { readJson } from '../../formats/files.js';
import { packagePath } from '../../paths.js';

interface Reference {
  frechet: { dimensions: number; counts: number[]; distance: number }[];
  similarity: { shape: number[]; a: number[]; b: number[]; psnr: number; ssim: number }[];
  extractor: { fid: number; sfid: number };
}

const fixture = (name: string): string => packagePath('test', 'fixtures', 'eval', name);

/** What test/reference/metrics.py wrote. */
export const REFERENCE = readJson(fixture('metrics.json')) as Reference;
export const GREY = fixture('grey.npz');
export const COLOUR = fixture('colour.npz');

export function assertNear(t: ExecutionContext, found: number | null, expected: number, relative: number): void {
  t.true(found !== null && Math.abs(found - expected) <= relative * Math.abs(expected), `${found} for ${expected}`);
}
