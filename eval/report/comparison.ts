// What a comparison measures, and its table, which the terminal and the HTML report share.

import type { CsvCell } from '../../formats/csv.js';
import type { Interval } from '../confidence.js';
import type { InceptionScore } from '../inception-score.js';

/** The figures of the float model or of one recipe. What was not measured is null. */
export interface ComparisonRow {
  /** The recipe's name, or "float". That of a quantized folder is followed by the folder's, in brackets. */
  readonly recipe: string;
  /** A quantized model may bring its own. */
  readonly sampler: string;
  readonly steps: number;
  /** Only with `reuse`: the share of the steps that reuse features, which is 0 for the float model. */
  readonly reuse?: number;
  /** The number of images or clips behind the figures. */
  readonly count: number;
  /** The denoiser's size on disk. */
  readonly bytes: number;
  /** Likewise the VAE's and the text encoders' together, for a model that has any. */
  readonly componentBytes?: number;
  /** The time spent calibrating and training. Null for the float model and for a folder. */
  readonly calibrationSeconds: number | null;
  /** The time spent sampling, after a warm-up, summed over processes. */
  readonly seconds: number;
  readonly fid: number | null;
  /** 95%, for the noise of sampling. */
  readonly fidInterval: Interval | null;
  readonly sfid: number | null;
  readonly inceptionScore: InceptionScore | null;
  /** The mean over images, in dB, against the float model's image for the same seed. */
  readonly psnr: number | null;
  readonly ssim: number | null;
  /** Only with DINOv2 as the extractor: the mean cosine distance from the float image's features. 0 is the same. */
  readonly perceptualDistance?: number | null;
  /** Only for a video model, whose other figures are over frames: the Fréchet distance over whole clips. */
  readonly fvd?: number | null;
  /** Likewise: the mean over clips of the PSNR between their changes from frame to frame, and the float clip's. */
  readonly temporalPsnr?: number | null;
}

export function formatBytes(bytes: number): string {
  const power = Math.min(3, Math.floor(Math.log10(Math.max(1, bytes)) / 3));
  return power === 0 ? `${bytes} B` : `${(bytes / 1000 ** power).toFixed(2)} ${' kMG'[power]}B`;
}

/** A heading row, then a row for each entry. The first entry is the float model. */
export function comparisonTable(rows: readonly ComparisonRow[], extractor: string | null): string[][] {
  const [float] = rows;
  const columns: [string, (row: ComparisonRow) => string | undefined][] = [
    ['Recipe', (row) => row.recipe],
    ['Sampler', (row) => row.sampler],
    ['Steps', (row) => row.steps?.toString()],
    ['Reuse', (row) => row.reuse?.toString()],
    ['Size', (row) => formatBytes(row.bytes)],
    ['Other parts', ({ componentBytes }) => (componentBytes === undefined ? undefined : formatBytes(componentBytes))],
    ['Calibration', (row) => row.calibrationSeconds?.toFixed(1).concat(' s')],
    ['Time', (row) => `${row.seconds.toFixed(2)} s`],
    ['Speed', (row) => `${(float.seconds / row.seconds).toFixed(2)}×`],
    [`FID (${extractor})`, (row) => row.fid?.toFixed(2)],
    ['95% interval', (row) => row.fidInterval?.map((bound) => bound.toFixed(2)).join('–')],
    [`sFID (${extractor})`, (row) => row.sfid?.toFixed(2)],
    ['IS', ({ inceptionScore: is }) => (is ? `${is.mean.toFixed(2)} ± ${is.deviation.toFixed(2)}` : undefined)],
    ['FVD', (row) => row.fvd?.toFixed(2)],
    ['PSNR', (row) => row.psnr?.toFixed(1).concat(' dB')],
    ['SSIM', (row) => row.ssim?.toFixed(4)],
    ['Perceptual', (row) => row.perceptualDistance?.toFixed(4)],
    ['Temporal PSNR', (row) => row.temporalPsnr?.toFixed(1).concat(' dB')],
  ];
  const measured = columns.filter(([, cell]) => rows.some((row) => cell(row) !== undefined));
  return [measured.map(([heading]) => heading), ...rows.map((row) => measured.map(([, cell]) => cell(row) ?? '–'))];
}

/** A row with one value in each field, for CSV. */
export function flatRow({ fidInterval, inceptionScore, ...row }: ComparisonRow): Record<string, CsvCell> {
  return {
    ...row,
    fidLow: fidInterval?.[0],
    fidHigh: fidInterval?.[1],
    inceptionScore: inceptionScore?.mean,
    inceptionScoreDeviation: inceptionScore?.deviation,
  };
}

/** Goes with every score, since a number called FID is otherwise taken for the Inception one. */
export function extractorNote(extractor: string): string {
  return extractor === 'fashion'
    ? 'Scores use the bundled Fashion-MNIST classifier. They are not Inception FID and do not compare with published figures.'
    : `Scores use the extractor ${extractor}, and compare only with others that do.`;
}

export function videoExtractorNote(extractor: string): string {
  return `FVD uses the extractor ${extractor}, and compares only with others that do, on clips of the same length.`;
}
