// Times whole models beside the peers. Usage: npm run bench:models -- [WORKLOAD…] [--threads N] [--only PATTERN]
import { freemem } from 'node:os';
import { parseArgs } from 'node:util';
import { configure } from '../kernels/runtime.js';
import { packagePath } from '../paths.js';
import { Contender } from './contender.js';
import { installPeers, measurePeak, PYTHON, prepareWorkload } from './setup.js';
import { describeMachine, duration, markdownTable, median, spread } from './timing.js';
import { WORKLOADS, workFolder } from './workloads.js';

const OURS = 'diffquant-';
/** The most that one peer takes to load one of the full-size models. */
const ROOM_FOR_A_PEER = 9e9;

const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: { threads: { type: 'string', default: '2' }, only: { type: 'string', default: '' } },
});
const { threads } = configure({ threads: Number(flags.threads) });
const wanted = (name: string): boolean => new RegExp(flags.only).test(name);

function lineUp(name: string): { ours: Contender[]; peers: Contender[] } {
  const workload = WORKLOADS[name];
  const precisions = workload.ours.filter((precision) => wanted(OURS + precision));
  const ready = prepareWorkload(name, precisions, workload.peers.filter(wanted));
  const our = (precision: string, count: number): Contender =>
    new Contender(OURS + precision, count, [
      process.execPath,
      '--import=tsx',
      packagePath('bench', 'worker.ts'),
      name,
      precision,
    ]);
  const peer = [PYTHON, packagePath('bench', 'peers', 'worker.py'), name, workload.model, workFolder(name)];
  return {
    ours: [
      ...precisions.map((each) => our(each, threads)),
      ...(threads > 1 && precisions.includes('w4a8') ? [our('w4a8', 1)] : []),
    ],
    peers: ready.map((each) => new Contender(each, threads, [...peer, each])),
  };
}

/** Ours take turns with as many peers as fit in memory, and again with the rest. */
async function race(name: string, ours: readonly Contender[], peers: readonly Contender[]): Promise<void> {
  const { rounds, runs } = WORKLOADS[name];
  const waiting = [...peers];
  try {
    for (const contender of ours) await contender.warmUp();
    do {
      const heat: Contender[] = [];
      while (waiting.length > 0 && (heat.length === 0 || freemem() > ROOM_FOR_A_PEER)) {
        heat.push(...waiting.splice(0, 1));
        await heat[heat.length - 1].warmUp();
      }
      for (let round = 0; round < rounds; round++) {
        for (const contender of [...ours, ...heat]) await contender.takeTurn(runs > 1 ? 1 : 0, runs);
      }
      for (const contender of heat) contender.end();
    } while (waiting.length > 0);
  } finally {
    for (const contender of [...ours, ...peers]) contender.end();
  }
}

function report(contenders: readonly Contender[], peak: ReturnType<typeof measurePeak>): string {
  const floatPeers = contenders.filter(({ name }) => name.endsWith('fp32') && !name.startsWith(OURS));
  const baseline = Math.min(...floatPeers.map(({ times }) => median(times)));
  const macs = contenders[0].last?.macs;
  const rows = contenders.map(({ name, threads: count, times, last, peakBytes }) => {
    const ceiling = name.endsWith('bf16') ? undefined : name.endsWith('fp32') ? peak?.float : peak?.integer;
    const notes = [count === threads ? '' : `${count} thread`, last?.setup].filter(Boolean).join(', ');
    return [
      notes ? `${name} (${notes})` : name,
      duration(median(times)),
      spread(times),
      floatPeers.length > 0 ? (baseline / median(times)).toFixed(2) : '',
      macs && ceiling ? `${((100 * macs) / median(times) / count / ceiling).toFixed(0)}%` : '',
      `${(peakBytes / 1e6).toFixed(0)} MB`,
      last?.error?.toExponential(1) ?? '',
    ];
  });
  return markdownTable(['Contender', 'Median', 'Spread', 'Speed', 'Of peak', 'Memory', 'Error'], rows);
}

const names = positionals.length > 0 ? positionals : Object.keys(WORKLOADS);
const unknown = names.find((name) => !(name in WORKLOADS));
if (unknown) throw new Error(`no workload "${unknown}"; choose from ${Object.keys(WORKLOADS).join(', ')}`);
installPeers();
const peak = measurePeak();
console.log(describeMachine());
if (peak) console.log(`One core's peak: ${peak.float / 1e9} GMAC/s in FP32, ${peak.integer / 1e9} in INT8`);
for (const name of names) {
  const { ours, peers } = lineUp(name);
  await race(name, ours, peers);
  console.log(`\n### ${WORKLOADS[name].title}\n\n${report([...ours, ...peers], peak)}`);
}
