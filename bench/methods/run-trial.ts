// Makes and scores one trial on one thread. Usage: run-trial.ts JSON
import { existsSync, rmSync } from 'node:fs';
import { bundledStatistics } from '../../eval/extractors/extractor.js';
import { writeFileAtomic } from '../../formats/files.js';
import { elementCount } from '../../formats/weights/stored-tensor.js';
import { fid, generate, inspect, quantize } from '../../index.js';
import { sumOf } from '../../tensor/values.js';
import { type Drawn, type Made, pathsOf, type Trial } from './trial.js';

const trial: Trial = JSON.parse(process.argv[2]);
const { model, recipe, making, drawing } = trial;
const paths = pathsOf(trial);
const threads = 1;

async function bitsPerWeight(folder: string): Promise<number> {
  const { layers } = await inspect({ model: folder });
  const inner = layers.filter(({ role }) => !['first', 'last', 'time-embedding'].includes(role));
  return (8 * sumOf(inner, ({ bytes }) => bytes)) / sumOf(inner, ({ shape }) => elementCount(shape));
}

if (!existsSync(paths.made)) {
  const before = process.cpuUsage();
  if (recipe) rmSync(paths.model, { recursive: true, force: true });
  const { bytes } = recipe
    ? await quantize({ model, recipe, ...making, threads, output: paths.model })
    : await inspect({ model });
  const { user, system } = process.cpuUsage(before);
  const made: Made = { bytes, bitsPerWeight: await bitsPerWeight(paths.model), seconds: (user + system) / 1e6 };
  writeFileAtomic(paths.made, JSON.stringify(made));
}

await generate({ model: paths.model, ...drawing, threads, output: paths.images });
const scores = model.startsWith('fashion')
  ? await fid({ a: paths.images, b: bundledStatistics(model === 'fashion-video' ? model : 'fashion'), threads })
  : undefined;
writeFileAtomic(paths.drawn, JSON.stringify({ fid: scores?.fid, sfid: scores?.sfid ?? undefined } satisfies Drawn));
