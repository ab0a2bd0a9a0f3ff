// Times whole models beside the peers. Usage: npm run bench:models -- [WORKLOAD…] [--ours fp32,RECIPE…] [--only PATTERN]
// [--baseline CHECKOUT [--baseline-recipe R]] [--threads N] [--rounds N] [--prepare]
import { freemem } from 'node:os';
import { join, resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { configure } from '../kernels/runtime.js';
import { packagePath } from '../paths.js';
import { Contender } from './contender.js';
import { installPeers, measurePeak, PYTHON, prepareOurs, prepareWorkload } from './setup.js';
import { describeMachine, duration, markdownTable, median, spread } from './timing.js';
import { WORKLOADS, workFolder } from './workloads.js';

const OURS = 'diffquant-';
const BASELINE = 'baseline-';
/** Each of these columns is the time of the fastest contender with such a name, over the row's. */
const RIVALS = {
  Speed: /^(pytorch|onnxruntime|openvino)-fp32$/,
  'Against INT8': /^openvino-int8$/,
  'Against baseline': /^baseline-/,
};
/** The most that one peer takes to load one of the full-size models. */
const ROOM_FOR_A_PEER = 9e9;

const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    threads: { type: 'string', default: '2' },
    only: { type: 'string', default: '' },
    ours: { type: 'string' },
    rounds: { type: 'string' },
    baseline: { type: 'string' },
    'baseline-recipe': { type: 'string', default: 'w4a8' },
    prepare: { type: 'boolean' },
  },
});
const { threads } = configure({ threads: Number(flags.threads) });
const wanted = (name: string): boolean => new RegExp(flags.only).test(name);

/** A step or a decode runs on the checkout's own worker, and a picture on this one's, through the public API. */
function ourContender(name: string, recipe: string, count: number, baseline?: string): Contender {
  const [precision, root] = [prepareOurs(name, recipe, baseline), baseline ?? packagePath()];
  const worker = WORKLOADS[name].pictureSteps
    ? [packagePath('bench', 'picture-worker.ts'), name, precision, root]
    : [join(root, 'bench', 'worker.ts'), name, precision];
  return new Contender(
    (baseline ? BASELINE : OURS) + recipe,
    count,
    [process.execPath, '--import=tsx', ...worker],
    root,
  );
}

function baselineOf(name: string, checkout: string): Contender {
  const own = WORKLOADS[name].forBaseline ?? name;
  prepareWorkload(own, []);
  // The first release has only a float decoder.
  return ourContender(own, WORKLOADS[own].part === 'vae' ? 'fp32' : flags['baseline-recipe'], threads, checkout);
}

function lineUp(name: string): { ours: Contender[]; peers: Contender[] } {
  const workload = WORKLOADS[name];
  const ready = prepareWorkload(name, workload.peers.filter(wanted));
  const recipes = flags.ours?.split(',') ?? workload.ours.filter((recipe) => wanted(OURS + recipe));
  const hasOneThreadRow = threads > 1 && !flags.ours && !workload.pictureSteps;
  const onOneThread = hasOneThreadRow ? recipes.filter((recipe) => recipe.endsWith('w4a8')) : [];
  const peer = [PYTHON, packagePath('bench', 'peers', 'worker.py'), name, workload.model, workFolder(name)];
  return {
    ours: [
      ...recipes.map((recipe) => ourContender(name, recipe, threads)),
      ...onOneThread.map((recipe) => ourContender(name, recipe, 1)),
      ...(flags.baseline ? [baselineOf(name, resolve(flags.baseline))] : []),
    ],
    peers: ready.map((each) => new Contender(each, threads, [...peer, each])),
  };
}

/** Ours take turns with as many peers as fit in memory, and again with the rest. */
async function race(name: string, ours: readonly Contender[], peers: readonly Contender[]): Promise<void> {
  const { runs, pictureSteps } = WORKLOADS[name];
  const rounds = Number(flags.rounds ?? WORKLOADS[name].rounds);
  // A picture's worker warms up with a single step.
  const warmUpSeconds = pictureSteps ? 0 : undefined;
  const waiting = [...peers];
  try {
    for (const contender of ours) await contender.warmUp(warmUpSeconds);
    do {
      const heat: Contender[] = [];
      while (waiting.length > 0 && (heat.length === 0 || freemem() > ROOM_FOR_A_PEER)) {
        heat.push(...waiting.splice(0, 1));
        await heat[heat.length - 1].warmUp(warmUpSeconds);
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

function report(part: string, contenders: readonly Contender[], peak: ReturnType<typeof measurePeak>): string {
  const fastest = (pattern: RegExp): number =>
    Math.min(...contenders.filter(({ name }) => pattern.test(name)).map(({ times }) => median(times)));
  const rivals = Object.entries(RIVALS).filter(([, pattern]) => Number.isFinite(fastest(pattern)));
  const macs = contenders[0].last?.macs;
  const rows = contenders.map(({ name, threads: count, times, last, peakBytes }) => {
    // A decoder's rearranged convolutions make fewer multiplications than are counted.
    const ceiling =
      name.endsWith('bf16') || part === 'vae' ? undefined : name.endsWith('fp32') ? peak?.float : peak?.integer;
    const notes = [count === threads ? '' : `${count} thread`, last?.setup].filter(Boolean).join(', ');
    return [
      notes ? `${name} (${notes})` : name,
      duration(median(times)),
      spread(times),
      ...rivals.map(([, pattern]) => (fastest(pattern) / median(times)).toFixed(2)),
      macs && ceiling ? `${((100 * macs) / median(times) / count / ceiling).toFixed(0)}%` : '',
      `${(peakBytes / 1e6).toFixed(0)} MB`,
      last?.error?.toExponential(1) ?? '',
    ];
  });
  return markdownTable(
    ['Contender', 'Median', 'Spread', ...rivals.map(([column]) => column), 'Of peak', 'Memory', 'Error'],
    rows,
  );
}

const names = positionals.length > 0 ? positionals : Object.keys(WORKLOADS);
const unknown = names.find((name) => !(name in WORKLOADS));
if (unknown) throw new Error(`no workload "${unknown}"; choose from ${Object.keys(WORKLOADS).join(', ')}`);
installPeers();
const peak = flags.prepare || names.every((name) => WORKLOADS[name].pictureSteps) ? undefined : measurePeak();
console.log(describeMachine());
if (peak) console.log(`One core's peak: ${peak.float / 1e9} GMAC/s in FP32, ${peak.integer / 1e9} in INT8`);
for (const name of names) {
  const { ours, peers } = lineUp(name);
  if (flags.prepare) continue;
  await race(name, ours, peers);
  console.log(`\n### ${WORKLOADS[name].title}\n\n${report(WORKLOADS[name].part, [...ours, ...peers], peak)}`);
}
