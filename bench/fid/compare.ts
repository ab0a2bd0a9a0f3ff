// FID against pytorch-fid, the Fréchet distance against SciPy, and whether memory grows with the number of images.
// npm run bench:fid -- [speed] [frechet] [memory] [--threads N] [--images N] [--rounds N]
import { execFile } from 'node:child_process';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { parseArgs, promisify } from 'node:util';
import { fid, type Progress, stats } from '../../index.js';
import { configure } from '../../kernels/runtime.js';
import { packagePath } from '../../paths.js';
import { withScratchFolder } from '../../pipelines/scratch.js';
import { writeRandomInception } from '../../test/eval/random-inception.js';
import { peakMemoryOf } from '../peak-memory.js';
import { installPeers, PYTHON, QUIET_ENVIRONMENT } from '../setup.js';
import { describeMachine, duration, markdownTable, median } from '../timing.js';
import { repeatFolder, writeArray, writeCheapExtractor, writeFolder } from './inputs.js';

interface Timing {
  readonly fid: number;
  readonly seconds: number;
  /** The part up to the statistics: loading the weights, decoding, the network and the covariance. */
  readonly reading: number;
}

const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    threads: { type: 'string', default: String(availableParallelism()) },
    images: { type: 'string', default: '200' },
    rounds: { type: 'string', default: '2' },
  },
});
const [threads, images, rounds] = [flags.threads, flags.images, flags.rounds].map(Number);

async function run(program: string, args: readonly string[]): Promise<string> {
  const env = { ...QUIET_ENVIRONMENT, OMP_NUM_THREADS: flags.threads, OPENBLAS_NUM_THREADS: flags.threads };
  return (await promisify(execFile)(program, args, { env })).stdout;
}

async function peer(...args: string[]): Promise<Timing> {
  const output = await run(PYTHON, [packagePath('bench', 'peers', 'fid.py'), ...args]);
  return JSON.parse(output.slice(output.lastIndexOf('{'))) as Timing;
}

async function ours(a: string, b: string, inceptionWeights?: string): Promise<Timing> {
  const began = performance.now();
  const elapsed = (): number => (performance.now() - began) / 1000;
  let reading = 0;
  const onProgress = ({ fraction }: Progress): void => {
    if (fraction === 1) reading = elapsed();
  };
  return { fid: (await fid({ a, b, inceptionWeights, threads, onProgress })).fid, seconds: elapsed(), reading };
}

const difference = (a: Timing, b: Timing): string => Math.abs(a.fid / b.fid - 1).toExponential(1);

async function speed(scratch: string): Promise<string> {
  const [weights, reference] = [join(scratch, 'weights.pth'), join(scratch, 'reference.npz')];
  await peer('prepare', weights, await writeFolder(join(scratch, 'real'), 20, 32, 1), reference);
  const folder = await writeFolder(join(scratch, 'samples'), images, 256, 2);
  const [own, theirs]: Timing[][] = [[], []];
  for (let round = 0; round < rounds; round++) {
    own.push(await ours(folder, reference, weights));
    theirs.push(await peer('score', weights, folder, reference));
  }
  const row = (name: string, key: 'reading' | 'seconds'): string[] => {
    const [a, b] = [own, theirs].map((timings) => median(timings.map((timing) => timing[key])));
    return [name, duration(a), duration(b), `${(b / a).toFixed(2)}×`];
  };
  const table = markdownTable(
    [`${images} PNG files of 256×256, median of ${rounds}`, 'diffquant', 'pytorch-fid', 'Speed'],
    [row('Weights, decoding and features', 'reading'), row('The whole FID', 'seconds')],
  );
  return `${table}\n\nThe two FIDs differ by ${difference(own[0], theirs[0])}, relative.`;
}

async function frechet(scratch: string): Promise<string> {
  const [a, b] = [join(scratch, 'a.npz'), join(scratch, 'b.npz')];
  const rows: string[][] = [];
  for (const count of [5000, 1000]) {
    const [theirs, own] = [await peer('frechet', a, b, String(count)), await ours(a, b)];
    rows.push([`${count} samples`, duration(own.seconds), duration(theirs.seconds), difference(own, theirs)]);
  }
  return markdownTable(['Fréchet distance at 2048 dimensions', 'diffquant', 'SciPy', 'Relative difference'], rows);
}

function peakBytes(args: readonly string[]): Promise<number> {
  return peakMemoryOf(['fid', ...args, '-t', '1']);
}

async function growth(name: string, inputs: readonly string[], args: readonly string[]): Promise<string[]> {
  const [few, many] = [await peakBytes([inputs[0], ...args]), await peakBytes([inputs[1], ...args])];
  return [name, ...[few, many].map((bytes) => `${(bytes / 1e6).toFixed(0)} MB`), `${(many / few).toFixed(3)}×`];
}

/** Inception would take too long on 50,000 images, so those go through a cheap extractor of the same widths. */
async function memory(scratch: string): Promise<string> {
  const at = (name: string): string => join(scratch, name);
  const features = writeCheapExtractor(at('cheap.onnx'));
  const folder = await writeFolder(at('5000'), 5000, 32, 1);
  await stats({ images: folder, features, output: at('cheap.npz'), threads });
  const cheap = [at('cheap.npz'), '--features', features];
  const fromArrays = async (): Promise<string[][]> => {
    const arrays = [await writeArray(at('5000.npz'), 5000), await writeArray(at('50000.npz'), 50_000)];
    return [await growth('.npz of 0.46 and 4.6 GB, 5,000 and 50,000 images, cheap extractor', arrays, cheap)];
  };
  const fromFolders = async (): Promise<string[][]> => {
    const folders = [folder, repeatFolder(folder, at('50000'), 10)];
    return [await growth('Folder, 5,000 and 50,000 images, cheap extractor', folders, cheap)];
  };
  const rows = (await Promise.all([fromFolders(), fromArrays()])).flat();
  writeRandomInception(at('weights.pth'));
  const small = [await writeFolder(at('32'), 32, 256, 2), await writeFolder(at('320'), 320, 256, 3)];
  const inception = [await writeFolder(at('8'), 8, 256, 4), '--inception-weights', at('weights.pth')];
  rows.push(await growth('Folder, 32 and 320 images, Inception', small, inception));
  return markdownTable(['Peak memory of FID and sFID', 'Fewer', 'More', 'Growth'], rows);
}

const PARTS: Record<string, (scratch: string) => Promise<string>> = { speed, frechet, memory };
const chosen = positionals.length > 0 ? positionals : Object.keys(PARTS);
if (!chosen.every((name) => name in PARTS)) throw new Error(`The parts are ${Object.keys(PARTS).join(', ')}`);
if (chosen.some((name) => name !== 'memory')) installPeers();
configure({ threads });
console.log(describeMachine());
for (const name of chosen) console.log(`\n${await withScratchFolder(PARTS[name])}`);
