// Writes the tables of docs/methods.md. Usage: npm run bench:methods -- [TABLE…] [--jobs N] [--only PATTERN] [--untimed]
// Quality comes first, several trials at once. The timing after it needs a quiet machine, and --untimed leaves it out.
// --untimed and --only just print. The plot is redrawn with any table that it shows.
// --cached runs nothing: it writes each table whose rows have all been run, without times, and the plot.
import { execFile } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { parseArgs, promisify } from 'node:util';
import pLimit from 'p-limit';
import { formatBytes } from '../../eval/report/comparison.js';
import { readJson, writeFileAtomic } from '../../formats/files.js';
import { openImages } from '../../formats/images/source.js';
import { generate } from '../../index.js';
import { packagePath } from '../../paths.js';
import { Contender } from '../contender.js';
import { installPeers, PYTHON } from '../setup.js';
import { duration, markdownTable, median } from '../timing.js';
import { closenessOf } from './closeness.js';
import { plotTables } from './plot.js';
import type { Table } from './table.js';
import { TABLES } from './tables.js';
import { type Drawn, type Made, pathsOf, type Trial } from './trial.js';

const PAGE = packagePath('docs', 'methods.md');
const PLOT = packagePath('docs', 'quality-by-bits.svg');
const TIMING = { threads: 2, rounds: 3, images: 32, largeImages: 1, besidePeer: 256 };

const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    jobs: { type: 'string', default: String(availableParallelism()) },
    only: { type: 'string', default: '' },
    untimed: { type: 'boolean', default: false },
    cached: { type: 'boolean', default: false },
  },
});

/** Trials of one saved model take turns, so that it is made once. */
async function runAll(trials: readonly Trial[]): Promise<void> {
  const limit = pLimit(Number(flags.jobs));
  const models = new Set(trials.map((trial) => pathsOf(trial).made));
  const run = async (made: string): Promise<void> => {
    for (const trial of trials.filter((each) => pathsOf(each).made === made)) {
      if (existsSync(pathsOf(trial).drawn)) continue;
      await promisify(execFile)(process.execPath, [
        '--import=tsx',
        packagePath('bench', 'methods', 'run-trial.ts'),
        JSON.stringify(trial),
      ]);
      console.error(`${pathsOf(trial).drawn} is done`);
    }
  };
  await Promise.all([...models].map((made) => limit(() => run(made))));
}

/** Seconds for an image or a clip. */
interface Times {
  readonly own: readonly number[];
  readonly peer?: number;
}

/** A table's rows take turns, a batch each. The first round only warms up. */
async function timeAll({ rows, reference, againstDiffusers }: Table): Promise<Times> {
  const trials = rows.map(({ trial }) => trial);
  const script = [
    packagePath('bench', 'peers', 'sampling.py'),
    packagePath('assets', reference.model),
    String(reference.drawing.steps),
  ];
  if (againstDiffusers) installPeers();
  const peer = againstDiffusers ? new Contender('diffusers', TIMING.threads, [PYTHON, ...script]) : undefined;
  const times = trials.map((): number[] => []);
  try {
    for (let round = 0; round <= TIMING.rounds; round++) {
      await peer?.takeTurn(round === 0 ? 1 : 0, round === 0 ? 0 : 1);
      for (const [index, trial] of trials.entries()) {
        const count = peer
          ? TIMING.besidePeer
          : trial.drawing.count < TIMING.images
            ? TIMING.largeImages
            : TIMING.images;
        const { seconds } = await generate({
          model: pathsOf(trial).model,
          ...trial.drawing,
          count,
          threads: TIMING.threads,
        });
        if (round > 0) times[index].push(seconds / count);
      }
    }
  } finally {
    peer?.end();
  }
  return { own: times.map(median), peer: peer && median(peer.times) };
}

async function render({ headings, reference, rows, plotted }: Table, times?: Times): Promise<string> {
  const lines: string[][] = [];
  const each = (await openImages(pathsOf(reference).images)).holdsClips ? 'A clip' : 'An image';
  for (const [index, { cells, trial }] of rows.entries()) {
    const paths = pathsOf(trial);
    const [made, { fid, sfid }] = [readJson(paths.made) as Made, readJson(paths.drawn) as Drawn];
    const closeness = paths.images === pathsOf(reference).images ? undefined : await closenessOf(trial, reference);
    lines.push([
      ...cells,
      fid?.toFixed(2) ?? '',
      sfid?.toFixed(2) ?? '',
      closeness?.psnr.toFixed(1) ?? '',
      closeness?.temporalPsnr?.toFixed(1) ?? '',
      plotted ? made.bitsPerWeight.toFixed(2) : '',
      formatBytes(made.bytes),
      times ? duration(times.own[index]) : '',
      times?.peer ? `${(times.peer / times.own[index]).toFixed(1)}×` : '',
      trial.recipe ? `${made.seconds.toFixed(0)} s` : '',
    ]);
  }
  const header = [
    ...headings,
    'FID',
    'sFID',
    'PSNR',
    'Temporal PSNR',
    'Bits a weight',
    'Size',
    each,
    'Speed',
    'Making',
  ];
  if (times?.peer)
    lines.unshift(
      header.map(
        (heading, column) =>
          ({ [each]: duration(times.peer as number), Speed: '1.0×' })[heading] ??
          (column ? '' : 'diffusers, float, 50 DDIM steps'),
      ),
    );
  const filled = (_: string, column: number): boolean => lines.some((line) => line[column] !== '');
  return markdownTable(
    header.filter(filled),
    lines.map((line) => line.filter(filled)),
  );
}

function writeTable(name: string, text: string): void {
  const page = readFileSync(PAGE, 'utf8');
  const [start, end] = [`<!-- table ${name} -->`, `<!-- end of ${name} -->`];
  if (!page.includes(start) || !page.includes(end)) throw new Error(`${PAGE} has no markers for ${name}`);
  writeFileAtomic(PAGE, `${page.slice(0, page.indexOf(start))}${start}\n\n${text}\n\n${page.slice(page.indexOf(end))}`);
}

async function writePlot(): Promise<void> {
  const plot = await plotTables(Object.values(TABLES));
  if (plot === undefined) console.error('No row of the plot has been run');
  else writeFileAtomic(PLOT, plot);
}

function trialsOf({ reference, rows }: Table): Trial[] {
  return [reference, ...rows.map(({ trial }) => trial)];
}

function isCached(name: string): boolean {
  const missing = trialsOf(TABLES[name]).filter((trial) => !existsSync(pathsOf(trial).drawn));
  if (missing.length > 0) console.error(`The table ${name} is left as it is, since it has rows that have not been run`);
  return missing.length === 0;
}

const asked = positionals.length > 0 ? positionals : Object.keys(TABLES);
const unknown = asked.find((name) => !(name in TABLES));
if (unknown) throw new Error(`no table "${unknown}"; choose from ${Object.keys(TABLES).join(', ')}`);
const names = flags.cached ? asked.filter(isCached) : asked;
const tables = names.map((name) => ({
  ...TABLES[name],
  rows: TABLES[name].rows.filter(({ cells }) => new RegExp(flags.only).test(cells.join(' '))),
}));
const writes = !flags.only && !flags.untimed;
for (const table of tables) table.prepare?.();
await runAll(tables.flatMap(trialsOf));
for (const [index, table] of tables.entries()) {
  const text = await render(table, flags.untimed || flags.cached ? undefined : await timeAll(table));
  console.log(`\n### ${names[index]}\n\n${text}`);
  if (writes) writeTable(names[index], text);
}
if (writes && (flags.cached || tables.some(({ plotted }) => plotted))) await writePlot();
