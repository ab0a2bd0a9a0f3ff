// Times a training step of the bundled models beside PyTorch's. Usage: npm run bench:training -- [--threads N] [--only PATTERN]
import { parseArgs } from 'node:util';
import { configure } from '../../kernels/runtime.js';
import { packagePath } from '../../paths.js';
import { Contender } from '../contender.js';
import { installPeers, PYTHON } from '../setup.js';
import { describeMachine, duration, markdownTable, median, spread } from '../timing.js';
import type { TrainingReply } from './worker.js';

const MODELS = { 'fashion-dit': 'transformer', 'fashion-unet': 'unet' };
const MODES = ['float', 'w4a4'];
const BATCHES = ['16', '64'];
const ROUNDS = 5;
const RUNS = 3;

const { values: flags } = parseArgs({
  options: { threads: { type: 'string', default: '2' }, only: { type: 'string', default: '' } },
});
const { threads } = configure({ threads: Number(flags.threads) });

async function race(settings: readonly string[]): Promise<string[]> {
  const worker = [process.execPath, '--import=tsx', packagePath('bench', 'training', 'worker.ts')];
  const ours = new Contender('diffquant', threads, [...worker, ...settings]);
  const peer = new Contender('PyTorch', threads, [PYTHON, packagePath('bench', 'peers', 'training.py'), ...settings]);
  const both = [ours, peer];
  try {
    for (const contender of both) await contender.warmUp();
    for (let round = 0; round < ROUNDS; round++) {
      for (const contender of both) await contender.takeTurn(1, RUNS);
    }
  } finally {
    for (const contender of both) contender.end();
  }
  return [
    ...both.map(({ times }) => `${duration(median(times))} ± ${spread(times)}`),
    `${(median(peer.times) / median(ours.times)).toFixed(2)}×`,
    both.map(({ peakBytes }) => (peakBytes / 1e6).toFixed(0)).join(' / '),
    both.map(({ last }) => (last as TrainingReply).firstLoss.toFixed(4)).join(' / '),
  ];
}

installPeers();
const rows: string[][] = [];
for (const [model, part] of Object.entries(MODELS)) {
  for (const mode of MODES) {
    for (const batch of BATCHES) {
      const name = `${model}, ${mode}, batch ${batch}`;
      if (!new RegExp(flags.only).test(name)) continue;
      rows.push([name, ...(await race([packagePath('assets', model, part), mode, batch]))]);
    }
  }
}
console.log(`${describeMachine()}\n`);
console.log(markdownTable(['Step', 'diffquant', 'PyTorch', 'Speed', 'Memory, MB', 'First loss'], rows));
