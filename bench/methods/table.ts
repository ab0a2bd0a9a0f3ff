import type { Trial } from './trial.js';

export interface Row {
  readonly cells: readonly string[];
  readonly trial: Trial;
}

export interface Table {
  readonly headings: readonly string[];
  /** What PSNR is measured against. */
  readonly reference: Trial;
  readonly rows: readonly Row[];
  /** Whether its rows are timed, in turns. */
  readonly timed?: boolean;
  /** Whether diffusers is timed too, on the first row's steps. */
  readonly againstDiffusers?: boolean;
  /** Whether it gives bits per weight, and its rows join the plot of quality against them. */
  readonly plotted?: boolean;
  /** Makes a model that its rows need, if that is missing. */
  prepare?(): void;
}

export type Line = readonly [
  label: string,
  trial?: Partial<Omit<Trial, 'drawing'>> & { drawing?: Partial<Trial['drawing']> },
];

/** The lines are changes to `base`, which is also the reference unless another is given. */
export function tableOf(base: Trial, lines: readonly Line[], reference = base): Table {
  const rows = lines.map(([label, changes]) => ({
    cells: [label],
    trial: { ...base, ...changes, drawing: { ...base.drawing, ...changes?.drawing } },
  }));
  return { headings: ['Recipe'], reference, rows };
}

/** Every low-bit method is trained for as long, and scored on the same images. */
export const LOW_BIT_TRAINING = { iterations: 200 };

export function lowBitTable(lines: readonly Line[]): Table {
  return { ...tableOf({ model: 'fashion-dit', drawing: { count: 500 } }, lines), plotted: true };
}
