import { type ImageBatch, imageAt } from '../../formats/images/batch.js';
import { encodeGrid } from '../../formats/images/codec.js';
import { type ErrorMap, heatMaps } from '../charts/heat-map.js';
import { lossCurve, type Training } from '../charts/loss-curve.js';
import { qualityPlots } from '../charts/quality-plot.js';
import { CHART_STYLE } from '../charts/svg.js';
import { type ComparisonRow, comparisonTable } from './comparison.js';
import { element, escapeHtml } from './markup.js';
import { PAUSE_SWITCH, PLAYER_STYLE, player } from './player.js';

/** What is known of one recipe beyond its row. */
export interface Diagnosis {
  readonly recipe: string;
  readonly errors: ErrorMap;
  readonly training: readonly Training[];
}

export interface Report {
  readonly model: string;
  readonly settings: Readonly<Record<string, string | number | boolean | undefined>>;
  readonly rows: readonly ComparisonRow[];
  readonly extractor: string | null;
  readonly notes: readonly string[];
  /** The first images or clips of each row, and a caption for each position. */
  readonly pictures: readonly ImageBatch[];
  readonly captions: readonly string[];
  readonly diagnoses?: readonly Diagnosis[];
}

/** Smaller pictures are enlarged by a whole factor, to about this many pixels. */
const SHOWN_SIDE = 84;

const STYLE = `
:root { color-scheme: light dark; --line: #8885; }
body { font: 16px/1.5 system-ui, sans-serif; max-width: 72rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; } h2 { font-size: 1.15rem; margin: 2rem 0 .5rem; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; font-size: .8125rem; font-variant-numeric: tabular-nums; white-space: nowrap; }
th, td { padding: .4rem 0 .4rem 1rem; text-align: right; border-bottom: 1px solid var(--line); }
th:first-child { padding: .4rem .5rem .4rem 0; text-align: left; position: sticky; left: 0; background: Canvas; }
p, ul, dl, figure, caption { font-size: .875rem; } ul { padding-left: 1.1rem; }
.pictures { display: flex; flex-wrap: wrap; gap: 1.25rem 2rem; }
figure { margin: 0; display: table; } figcaption { display: table-caption; caption-side: top; opacity: .75; }
.set { display: flex; flex-wrap: wrap; gap: 3px; text-align: center; font-size: .75rem; line-height: 1.3; }
.set div { max-width: 100%; }
img { display: block; max-width: 100%; image-rendering: pixelated; }
dl { display: grid; grid-template-columns: max-content auto; gap: .15rem 1.5rem; } dt { opacity: .75; } dd { margin: 0; }
`;

function table({ rows, extractor }: Report): string {
  const lines = comparisonTable(rows, extractor).map((cells, row) =>
    cells.map((cell, column) => element(row === 0 || column === 0 ? 'th' : 'td', cell)).join(''),
  );
  return `<div class="scroll"><table>\n${lines.map((line) => `<tr>${line}</tr>`).join('\n')}\n</table></div>`;
}

async function still(image: ImageBatch, width: number, description: string): Promise<string> {
  const source = `data:image/png;base64,${(await encodeGrid(image)).toString('base64')}`;
  return `<img src="${source}" width="${width}" alt="${escapeHtml(description)}">`;
}

async function figure({ rows, pictures, captions }: Report, index: number): Promise<string> {
  const cells = await Promise.all(
    pictures.map(async (batch, row) => {
      const [shown, description] = [imageAt(batch, index), `${captions[index]}, ${rows[row].recipe}`];
      const width = batch.width * Math.ceil(SHOWN_SIDE / batch.width);
      const name = escapeHtml(rows[row].recipe);
      const image = await (shown.frames ? player(shown, description) : still(shown, width, description));
      return `<div style="width: ${width}px">${image}${name.replace(':', ':<wbr>')}</div>`;
    }),
  );
  return `<figure>${element('figcaption', captions[index])}<div class="set">${cells.join('')}</div></figure>`;
}

const LAYERS_NOTE =
  "Each layer ran on the integer kernels with the float model's own inputs, from other seeds than calibration's, so no error carries over from the layers before it. Sampling runs from left to right. Point at a row for its layer and its error over all steps.";

/** Nothing, if there is nothing to draw. */
function section(heading: string, charts: readonly string[], note?: string): string {
  if (charts.length === 0) return '';
  return `${element('h2', heading)}${note ? element('p', note) : ''}\n<div class="charts">\n${charts.join('\n')}\n</div>`;
}

function diagnosisSections({ diagnoses = [] }: Report): string {
  const maps = heatMaps(diagnoses.filter(({ errors }) => errors.timesteps.length > 0));
  const curves = diagnoses.flatMap(({ recipe, training }) => training.flatMap((record) => lossCurve(recipe, record)));
  return `${section('Error by layer and timestep', maps, LAYERS_NOTE)}\n${section('Training', curves)}`;
}

/** One HTML page that runs no script and loads nothing. */
export async function renderReport(report: Report): Promise<string> {
  const figures: string[] = [];
  for (const index of report.captions.keys()) figures.push(await figure(report, index));
  const settings = Object.entries(report.settings).flatMap(([name, value]) =>
    value === undefined ? [] : element('dt', name) + element('dd', value),
  );
  const plays = report.pictures.some(({ frames }) => frames);
  const title = `Quantizing ${report.model}`;
  return `<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
${element('title', title)}
<style>${STYLE}${CHART_STYLE}${plays ? PLAYER_STYLE : ''}</style>
</head>
<body>
${element('h1', title)}
${table(report)}
<ul>${report.notes.map((note) => element('li', note)).join('\n')}</ul>
${section('Quality against time', qualityPlots(report.rows, report.extractor))}
<h2>The same seeds, side by side</h2>${plays ? PAUSE_SWITCH : ''}
<div class="pictures">
${figures.join('\n')}
</div>
${diagnosisSections(report)}
<h2>Settings</h2>
<dl>${settings.join('\n')}</dl>
</body>
</html>
`;
}
