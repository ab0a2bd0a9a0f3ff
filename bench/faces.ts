// FD-DINOv2 of the plain recipes on faces64, which has no reference set: each is scored against the float model's images.
// The float model on other seeds shows how far apart two true samples of this size are. Usage: npm run bench:faces
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { formatCsv } from '../formats/csv.js';
import { writeFileAtomic } from '../formats/files.js';
import { compare, fid, generate } from '../index.js';
import { packagePath } from '../paths.js';
import { markdownTable } from './timing.js';
import { FACES_FOLDER, workFolder } from './workloads.js';

const { values: flags } = parseArgs({ options: { threads: { type: 'string' } } });
const threads = flags.threads ? Number(flags.threads) : undefined;
const run = { model: FACES_FOLDER, count: 32, steps: 20, threads };
const features = 'facebook/dinov2-small';

const [reference, others] = ['float', 'other-seeds'].map((name) => join(workFolder('faces64'), `${name}.npz`));
await generate({ ...run, output: reference });
await generate({ ...run, seed: run.count, output: others });
const { results } = await compare({ ...run, recipes: ['w8a8', 'w4a8', 'w4a4'], reference, features });
const apart = await fid({ a: others, b: reference, features, threads });
const rows = [
  ...results.slice(1).map((row) => ({
    Recipe: row.recipe,
    'FD-DINOv2': row.fid?.toFixed(1) ?? '',
    'Perceptual distance': row.perceptualDistance?.toFixed(4) ?? '',
    PSNR: row.psnr?.toFixed(1) ?? '',
  })),
  { Recipe: 'float, on other seeds', 'FD-DINOv2': apart.fid.toFixed(1), 'Perceptual distance': '', PSNR: '' },
];
console.log(markdownTable(Object.keys(rows[0]), rows.map(Object.values)));
writeFileAtomic(packagePath('bench', 'results', 'faces-dinov2.csv'), formatCsv(rows));
