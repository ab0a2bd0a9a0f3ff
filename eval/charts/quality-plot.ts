// Each row's quality against its sampling time.
import type { ComparisonRow } from '../report/comparison.js';
import { type Axis, fittingAxis, linearAxis, plotArea } from './axes.js';
import { LINE_HEIGHT, nameColumn } from './names.js';
import { chart, label, shape, tooltip } from './svg.js';

const LONGEST_NAME = 22;

function plot(
  rows: readonly ComparisonRow[],
  metric: 'fid' | 'fvd' | 'psnr',
  axisOf: (values: number[]) => Axis,
): string[] {
  const points = rows.flatMap((row) => (Number.isFinite(row[metric]) ? { row, value: row[metric] as number } : []));
  if (points.length === 0) return [];
  points.sort((a, b) => b.value - a.value);
  const [[float], up] = [rows, axisOf(points.map(({ value }) => value))];
  const across = linearAxis('Sampling time in seconds', [0, ...rows.map(({ seconds }) => seconds)]);
  const box = { top: 22, width: 320, height: Math.max(230, points.length * LINE_HEIGHT) };
  const area = plotArea(across, up, box);
  const { markup, x, y, top, bottom } = area;
  const placed = points.map(({ row, value }) => ({
    name: row.recipe,
    cx: x(row.seconds),
    cy: y(value),
    colour: row === float ? 'second' : 'first',
    figures: `${row.recipe}: ${value.toFixed(2)} in ${row.seconds.toFixed(2)} s`,
  }));
  const marks = placed.map(({ cx, cy, colour, figures }) =>
    shape('circle', { class: colour, cx, cy, r: 4 }, tooltip(figures)),
  );
  const floatTime = [
    shape('line', { class: 'mark second', x1: x(float.seconds), x2: x(float.seconds), y1: top - 5, y2: bottom }),
    label("float's time", x(float.seconds), top - 13, { class: 'second', 'text-anchor': 'middle' }),
  ];
  const names = nameColumn(placed, area, LONGEST_NAME);
  return [chart(`${up.title}, against time`, names.end, bottom + 44, [markup, ...floatTime, names.markup, ...marks])];
}

/** A plot each for FID, FVD and PSNR, where they were measured. The first row is the float model. */
export function qualityPlots(rows: readonly ComparisonRow[], extractor: string | null): string[] {
  return [
    ...plot(rows, 'fid', (values) => fittingAxis(`FID (${extractor}), lower is better`, values)),
    ...plot(rows, 'fvd', (values) => fittingAxis('FVD, lower is better', values)),
    ...plot(rows, 'psnr', (values) => linearAxis('PSNR in dB, higher is better', values)),
  ];
}
