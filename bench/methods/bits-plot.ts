// Quality against bits per weight. Every recipe is named, in the order of quality, and the best for their size stand out.
import { type Axis, linearAxis, plotArea } from '../../eval/charts/axes.js';
import { LINE_HEIGHT, nameColumn } from '../../eval/charts/names.js';
import { CHART_STYLE, label, polyline, rounded, shape, tooltip } from '../../eval/charts/svg.js';

const LONGEST_NAME = 56;
const GUTTER = 70;
const PLOT = { width: 520, height: 300 };
/** Above a plot for its heading, and below it for its axis. */
const [HEADROOM, FOOTROOM] = [30, 56];

export interface BitsPoint {
  readonly name: string;
  readonly bitsPerWeight: number;
  readonly psnr: number;
  readonly trained: boolean;
}

export interface Panel {
  readonly heading: string;
  readonly points: readonly BitsPoint[];
}

/** The points that no other beats with as few bits, from the smallest up. */
function frontier(points: readonly BitsPoint[]): BitsPoint[] {
  const best: BitsPoint[] = [];
  for (const point of points.toSorted((a, b) => a.bitsPerWeight - b.bitsPerWeight || b.psnr - a.psnr)) {
    if (point.psnr > (best.at(-1)?.psnr ?? -Infinity)) best.push(point);
  }
  return best;
}

function colourOf(trained: boolean): string {
  return trained ? 'second' : 'first';
}

/** Shape tells the kinds apart too, for those who cannot see colour. */
function marker(cx: number, cy: number, trained: boolean, isBest: boolean, title = ''): string {
  const style = { class: `${colourOf(trained)}${isBest ? '' : ' hollow'}` };
  const r = isBest ? 4 : 3;
  if (!trained) return shape('circle', { ...style, cx, cy, r }, title);
  const d = r + 1;
  return shape('path', { ...style, d: `M${rounded(cx)} ${rounded(cy - d)}l${d} ${d} -${d} ${d} -${d} -${d}z` }, title);
}

function legend(y: number): string[] {
  const entries = [
    { x: 68, text: 'not trained', trained: false },
    { x: 168, text: 'trained', trained: true },
  ];
  return [
    ...entries.flatMap(({ x, text, trained }) => [marker(x, y, trained, true), label(text, x + 10, y)]),
    label('Filled and bold: the best of its kind at that size or less. In brackets: bits a weight.', 250, y, {
      class: 'faint',
    }),
  ];
}

function panel({ heading, points }: Panel, across: Axis, top: number): { parts: string[]; end: number; foot: number } {
  const frontiers = [false, true].map((kind) => frontier(points.filter(({ trained }) => trained === kind)));
  const best = frontiers.flat();
  const up = linearAxis(
    'PSNR to float in dB, higher is better',
    points.map(({ psnr }) => psnr),
  );
  const area = plotArea(across, up, { ...PLOT, top, height: Math.max(PLOT.height, 1.2 * points.length * LINE_HEIGHT) });
  const place = ({ bitsPerWeight, psnr }: BitsPoint): [number, number] => [area.x(bitsPerWeight), area.y(psnr)];
  const names = nameColumn(
    points.map((point) => ({
      name: `${point.name} (${point.bitsPerWeight.toFixed(2)})`,
      cx: place(point)[0],
      cy: place(point)[1],
      colour: `${colourOf(point.trained)}${best.includes(point) ? ' best' : ''}`,
    })),
    area,
    LONGEST_NAME,
    GUTTER,
  );
  const lines = frontiers.flatMap((line) =>
    line.length > 1 ? polyline(line.map(place), `curve ${colourOf(line[0].trained)}`) : [],
  );
  const markers = points.map((point) => {
    const figures = `${point.name}: ${point.psnr.toFixed(1)} dB at ${point.bitsPerWeight.toFixed(2)} bits`;
    return marker(...place(point), point.trained, best.includes(point), tooltip(figures));
  });
  const title = label(heading, area.x(across.ticks[0]), top - 14, { class: 'heading' });
  return {
    parts: [title, area.markup, names.markup, ...lines, ...markers],
    end: names.end,
    foot: area.bottom + FOOTROOM,
  };
}

/** An SVG file with the panels one above another, on the same axis of bits. */
export function bitsPlot(panels: readonly Panel[]): string {
  const bits = panels.flatMap(({ points }) => points.map(({ bitsPerWeight }) => bitsPerWeight));
  const across = linearAxis('Bits stored for a weight, with scales, transforms and low-rank branches', bits);
  const parts = legend(14);
  let [width, height] = [740, 28];
  for (const each of panels) {
    const drawn = panel(each, across, height + HEADROOM);
    parts.push(...drawn.parts);
    [width, height] = [Math.max(width, drawn.end), drawn.foot];
  }
  return chartFile('Quality against bits a weight', width, height, parts);
}

/** Outside a page, nothing else gives the colours and the font. */
const FILE_STYLE = `
:root { color-scheme: light dark; --line: #8884; color: CanvasText; background: Canvas; font-family: system-ui, sans-serif; }
svg .hollow { fill: none; stroke: currentColor; opacity: .7; }
svg .best { font-weight: 700; }
svg .leader { stroke-dasharray: 1 2; opacity: .5; } svg .curve { stroke-width: 1.25; }
`;

/** A chart as a file of its own, which shrinks to fit. */
function chartFile(description: string, width: number, height: number, parts: readonly string[]): string {
  const size = { width, height, viewBox: `0 0 ${rounded(width)} ${rounded(height)}` };
  const content = [`<style>${CHART_STYLE}${FILE_STYLE}</style>`, ...parts].join('\n');
  return `${shape('svg', { xmlns: 'http://www.w3.org/2000/svg', ...size, role: 'img', 'aria-label': description }, content)}\n`;
}
