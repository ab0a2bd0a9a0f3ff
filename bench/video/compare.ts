// Times one step of each video model beside PyTorch, and shows how memory grows with the tokens.
// Usage: npm run bench:video -- [wan] [animatediff] [memory] [--ours w4a8,w8a8,fp32] [--threads N] [--rounds N]
// --setup-only makes the models and stops. --small takes a few blocks of each, to check the benchmark itself.
import { execFileSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { writeFolderAtomic } from '../../formats/files.js';
import { configure } from '../../kernels/runtime.js';
import { loadNetwork } from '../../models/load.js';
import { packagePath } from '../../paths.js';
import { quantizeNetwork } from '../../quant/quantize.js';
import { resolveRecipe } from '../../quant/recipes/recipe.js';
import { saveQuantized } from '../../quant/saved-model.js';
import { Contender } from '../contender.js';
import { installPeers, PYTHON, QUIET_ENVIRONMENT } from '../setup.js';
import { describeMachine, duration, markdownTable, median, spread } from '../timing.js';
import { BENCH_FOLDER } from '../workloads.js';

const PEER = packagePath('bench', 'peers', 'video.py');
// The sizes are those of peers/video.py.
const TITLES: Readonly<Record<string, string>> = {
  wan: 'Wan 2.1 1.3B, 5 frames of 256x192 pixels (384 tokens), one step (batch 1), random weights',
  animatediff:
    'Stable Diffusion 1.5 with a motion adapter, 8 frames of 128x128 pixels, one step (batch 1), random weights',
  memory: 'One block of Wan 2.1 1.3B at W4A8: peak memory against tokens',
};
const TOKENS_IN_A_FRAME = 256;
const HEADS = 12;

const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    ours: { type: 'string', default: 'w4a8' },
    threads: { type: 'string', default: '2' },
    rounds: { type: 'string', default: '3' },
    small: { type: 'boolean', default: false },
    'setup-only': { type: 'boolean', default: false },
  },
});
const { threads } = configure({ threads: Number(flags.threads) });
const chosen = flags.ours.split(',');

/** Makes whatever is not there yet. Random weights gain nothing from calibration, so they are only rounded. */
async function prepare(model: string, precisions: readonly string[]): Promise<string> {
  const folder = join(BENCH_FOLDER, 'video-models', model);
  if (!existsSync(join(folder, 'reference.safetensors'))) {
    const env = { ...QUIET_ENVIRONMENT, OMP_NUM_THREADS: String(threads) };
    execFileSync(PYTHON, [PEER, 'write', model, folder], { stdio: ['ignore', 2, 2], env });
  }
  for (const precision of precisions.filter((each) => !existsSync(join(folder, each)))) {
    const float = loadNetwork(join(folder, 'fp32'));
    const quantization = await quantizeNetwork(float.network, resolveRecipe(`rtn:${precision}`), {
      trajectories: () => {
        throw new Error('rtn does not calibrate');
      },
    });
    await writeFolderAtomic(join(folder, precision), (target) => saveQuantized(target, float, quantization));
  }
  return folder;
}

function ours(folder: string, precision: string, copies = 1): Contender {
  const worker = [process.execPath, '--import=tsx', packagePath('bench', 'video', 'worker.ts')];
  return new Contender(`diffquant-${precision}`, threads, [...worker, folder, precision, String(copies)]);
}

function megabytes(bytes: number): string {
  return `${(bytes / 1e6).toFixed(0)} MB`;
}

async function race(folder: string): Promise<string> {
  const pytorch = new Contender('pytorch-fp32', threads, [PYTHON, PEER, 'run', folder]);
  const contenders = [...chosen.map((precision) => ours(folder, precision)), pytorch];
  try {
    for (const contender of contenders) await contender.takeTurn(1, 0);
    for (let round = 0; round < Number(flags.rounds); round++) {
      for (const contender of contenders) await contender.takeTurn(0, 1);
    }
  } finally {
    for (const contender of contenders) contender.end();
  }
  const rows = contenders.map(({ name, times, last, peakBytes }) => [
    last?.setup ? `${name} (${last.setup})` : name,
    duration(median(times)),
    spread(times),
    (median(pytorch.times) / median(times)).toFixed(2),
    duration(last?.cpuSeconds ?? Number.NaN),
    megabytes(peakBytes),
    last?.error?.toExponential(1) ?? '',
  ]);
  return markdownTable(['Contender', 'Median', 'Spread', 'Speed', 'Processor time', 'Memory', 'Error'], rows);
}

/** Each length gets a process of its own. Growth is linear if every added token costs the same. */
async function growth(folder: string): Promise<string> {
  const points: { tokens: number; bytes: number }[] = [];
  for (const frames of flags.small ? [1, 2] : [4, 8, 16, 32]) {
    const contender = ours(folder, 'w4a8', frames);
    await contender.takeTurn(1, 0).finally(() => contender.end());
    points.push({ tokens: frames * TOKENS_IN_A_FRAME, bytes: contender.peakBytes });
  }
  const rows = points.map(({ tokens, bytes }, at) => [
    String(tokens),
    megabytes(bytes),
    at > 0 ? `${((bytes - points[at - 1].bytes) / (tokens - points[at - 1].tokens) / 1e3).toFixed(0)} kB` : '',
    megabytes(HEADS * tokens ** 2 * Float32Array.BYTES_PER_ELEMENT),
  ]);
  return markdownTable(
    ['Tokens', 'Peak of the process', 'For each added token', 'All scores at once would take'],
    rows,
  );
}

const names = positionals.length > 0 ? positionals : Object.keys(TITLES);
const unknown = names.find((name) => !Object.hasOwn(TITLES, name));
if (unknown) throw new Error(`no workload "${unknown}"; choose from ${Object.keys(TITLES).join(', ')}`);
if (!existsSync(PYTHON)) installPeers();
console.log(describeMachine());
for (const name of names) {
  const isMemory = name === 'memory';
  const folder = await (isMemory
    ? prepare('wan-block', ['w4a8'])
    : prepare(flags.small ? `${name}-small` : name, chosen));
  if (flags['setup-only']) continue;
  const title = flags.small ? `${name}, shrunken to check the benchmark` : TITLES[name];
  console.log(`\n### ${title}\n\n${await (isMemory ? growth(folder) : race(folder))}`);
}
