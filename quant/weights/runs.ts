import type { Grid } from '../../tensor/quantized/integer-matrix.js';

export function runsShape({ rows, taps, channels, groupSize }: Grid): [rows: number, runs: number] {
  return [rows, groupSize ? Math.ceil((taps * channels) / groupSize) : 1];
}

/** A row's last run may be short. */
export function forEachRun(grid: Grid, visit: (run: number, start: number, end: number) => void): void {
  const depth = grid.taps * grid.channels;
  const size = grid.groupSize || depth;
  for (let start = 0, run = 0; start < grid.rows * depth; run++) {
    const end = Math.min(start + size, start - (start % depth) + depth);
    visit(run, start, end);
    start = end;
  }
}
