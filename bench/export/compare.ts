// Times float and quantized exports in turns under ONNX Runtime. Usage: npm run bench:export -- [WORKLOAD…] [--only PATTERN]
// dit-xl needs the model that full-size.py writes. The exports are kept in the workload's folder.
import { existsSync, readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { type ExportOptions, exportOnnx } from '../../index.js';
import { configure } from '../../kernels/runtime.js';
import { packagePath } from '../../paths.js';
import { sumOf } from '../../tensor/values.js';
import { Contender } from '../contender.js';
import { describeMachine, duration, markdownTable, median, spread } from '../timing.js';
import { BENCH_FOLDER, WORKLOADS, workFolder } from '../workloads.js';

const BATCHES: Readonly<Record<string, number>> = { 'dit-xl': 2, faces64: 1 };
const EXPORTS: Readonly<Record<string, Pick<ExportOptions, 'recipe' | 'form'>>> = {
  float: {},
  'w8a8-integer': { recipe: 'rtn:w8a8', form: 'integer' },
  'w4a8-integer': { recipe: 'rtn:w4a8', form: 'integer' },
  'w8a8-qdq': { recipe: 'rtn:w8a8', form: 'qdq' },
  'w4a8-qdq': { recipe: 'rtn:w4a8', form: 'qdq' },
};

const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: { threads: { type: 'string', default: '2' }, only: { type: 'string', default: '' } },
});
const { threads } = configure({ threads: Number(flags.threads) });

/** Gives the denoiser's folder. */
async function exported(workload: string, name: string): Promise<string> {
  const { model, part } = WORKLOADS[workload];
  const output = join(workFolder(workload), `export-${name}`);
  if (!existsSync(output)) await exportOnnx({ model, output, threads, ...EXPORTS[name] });
  return join(output, part);
}

async function race(workload: string): Promise<string> {
  const { rounds, runs } = WORKLOADS[workload];
  const entries: { contender: Contender; bytes: number }[] = [];
  for (const name of Object.keys(EXPORTS).filter((each) => each === 'float' || new RegExp(flags.only).test(each))) {
    const folder = await exported(workload, name);
    const worker = [process.execPath, '--import=tsx', packagePath('bench', 'export', 'worker.ts')];
    entries.push({
      contender: new Contender(name, threads, [...worker, folder, String(BATCHES[workload])]),
      bytes: sumOf(readdirSync(folder), (file) => statSync(join(folder, file)).size),
    });
  }
  try {
    for (const { contender } of entries) await contender.takeTurn(2, 0);
    for (let round = 0; round < rounds; round++) {
      for (const { contender } of entries) await contender.takeTurn(runs > 1 ? 1 : 0, runs);
    }
  } finally {
    for (const { contender } of entries) contender.end();
  }
  const megabytes = (bytes: number): string => `${(bytes / 1e6).toFixed(0)} MB`;
  const rows = entries.map(({ contender: { name, times, peakBytes }, bytes }) => [
    name,
    duration(median(times)),
    spread(times),
    (median(entries[0].contender.times) / median(times)).toFixed(2),
    megabytes(peakBytes),
    megabytes(bytes),
  ]);
  return markdownTable(['Export', 'Median', 'Spread', 'Speed', 'Memory', 'File'], rows);
}

const workloads = positionals.length > 0 ? positionals : Object.keys(BATCHES);
for (const workload of workloads) {
  if (!(workload in BATCHES))
    throw new Error(`no workload "${workload}"; choose from ${Object.keys(BATCHES).join(', ')}`);
  const { model, generated } = WORKLOADS[workload];
  if (generated && !existsSync(model))
    throw new Error(`first run: python bench/full-size.py ${join(BENCH_FOLDER, 'models')} --only ${generated}`);
}
console.log(describeMachine());
for (const workload of workloads) console.log(`\n### ${WORKLOADS[workload].title}\n\n${await race(workload)}`);
