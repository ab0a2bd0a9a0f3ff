// Measures the methods, and writes each table to bench/results/. A row that is not run keeps its figures there.
// Usage: npm run bench:methods -- [TABLE…] [--jobs N] [--only PATTERN] [--untimed]
// Quality comes first, several trials at once, and is the same on every machine. The tables that have times need a
// quiet one afterwards; --untimed runs only their trials. The table me-switch needs Debian's dataset-fashion-mnist.
import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { parseArgs, promisify } from 'node:util';
import pLimit from 'p-limit';
import { formatBytes } from '../../eval/report/comparison.js';
import { readJson, writeFileAtomic } from '../../formats/files.js';
import { generate } from '../../index.js';
import { packagePath } from '../../paths.js';
import { Contender } from '../contender.js';
import { installPeers, PYTHON } from '../setup.js';
import { duration, markdownTable, median } from '../timing.js';
import { closenessOf } from './closeness.js';
import { plotTables } from './plot.js';
import { aligned, labelsOf, type Result, writeResults } from './results.js';
import type { Table } from './table.js';
import { TABLES } from './tables.js';
import { type Drawn, type Made, pathsOf, type Trial } from './trial.js';

const PLOT = packagePath('docs', 'quality-by-bits.svg');
const TIMING = { threads: 2, rounds: 9, images: 256 };

const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    jobs: { type: 'string', default: String(availableParallelism()) },
    only: { type: 'string', default: '' },
    untimed: { type: 'boolean', default: false },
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
async function timeAll({ rows, againstDiffusers }: Table): Promise<Times> {
  const trials = rows.map(({ trial }) => trial);
  const script = [
    packagePath('bench', 'peers', 'sampling.py'),
    packagePath('assets', trials[0].model),
    String(trials[0].drawing.steps),
  ];
  if (againstDiffusers) installPeers();
  const peer = againstDiffusers ? new Contender('diffusers', TIMING.threads, [PYTHON, ...script]) : undefined;
  const times = trials.map((): number[] => []);
  try {
    for (let round = 0; round <= TIMING.rounds; round++) {
      await peer?.takeTurn(round === 0 ? 1 : 0, round === 0 ? 0 : 1);
      for (const [index, trial] of trials.entries()) {
        const count = Math.min(trial.drawing.count, TIMING.images);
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

async function resultsOf(table: Table, times?: Times): Promise<Result[]> {
  const { reference, rows, plotted } = table;
  const results: Result[] = times?.peer ? [{ Recipe: 'diffusers, float', 'Time for one': duration(times.peer) }] : [];
  for (const [index, row] of rows.entries()) {
    const paths = pathsOf(row.trial);
    const [made, { fid, sfid }] = [readJson(paths.made) as Made, readJson(paths.drawn) as Drawn];
    const closeness = paths.images === pathsOf(reference).images ? undefined : await closenessOf(row.trial, reference);
    results.push({
      ...labelsOf(table, row),
      FID: fid?.toFixed(2) ?? '',
      sFID: sfid?.toFixed(2) ?? '',
      PSNR: closeness?.psnr.toFixed(1) ?? '',
      'Temporal PSNR': closeness?.temporalPsnr?.toFixed(1) ?? '',
      'Bits a weight': plotted ? made.bitsPerWeight.toFixed(2) : '',
      Size: formatBytes(made.bytes),
      'Time for one': times ? duration(times.own[index]) : '',
    });
  }
  return results;
}

function trialsOf({ reference, rows }: Table): Trial[] {
  return [reference, ...rows.map(({ trial }) => trial)];
}

const names = positionals.length > 0 ? positionals : Object.keys(TABLES);
const unknown = names.find((name) => !(name in TABLES));
if (unknown) throw new Error(`no table "${unknown}"; choose from ${Object.keys(TABLES).join(', ')}`);
for (const name of names) {
  const whole = TABLES[name];
  // Times compare only within one run.
  const rows = whole.rows.filter(({ cells }) => whole.timed || new RegExp(flags.only).test(cells.join(' ')));
  if (rows.length === 0) continue;
  const table = { ...whole, rows };
  table.prepare?.();
  await runAll(trialsOf(table));
  if (table.timed && flags.untimed) continue;
  const results = await resultsOf(table, table.timed ? await timeAll(table) : undefined);
  const shown = aligned(results);
  console.log(`\n### ${name}\n\n${markdownTable(Object.keys(shown[0]), shown.map(Object.values))}`);
  writeResults(name, whole, results);
}
if (names.some((name) => TABLES[name].plotted)) writeFileAtomic(PLOT, plotTables(TABLES));
