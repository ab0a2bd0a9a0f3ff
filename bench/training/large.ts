// Trains DiT-XL/2, with random weights, for a few iterations: the memory that takes, and what its lazy gates save.
// Run "npm run bench:models -- dit-xl" first, which makes the model. With --gates, only the gates are trained.
import { join } from 'node:path';
import { writeFileAtomic } from '../../formats/files.js';
import { startProfile } from '../../kernels/profile.js';
import { Job } from '../../pipelines/job.js';
import { type NativeModel, openModel } from '../../pipelines/loading/model.js';
import { locateModel } from '../../pipelines/loading/model-files.js';
import { planRun } from '../../pipelines/sampling/run.js';
import { denoise, nativeEngine } from '../../pipelines/sampling/sample-images.js';
import { withScratchFolder } from '../../pipelines/scratch.js';
import { peakMemoryOf } from '../peak-memory.js';
import { describeMachine, duration, markdownTable, median, spread } from '../timing.js';
import { ourModel, WORKLOADS } from '../workloads.js';

const [STEPS, ROUNDS] = [10, 5];

const job = new Job({});

async function quantizeWith(method: string, flags: readonly string[], output: string): Promise<string[]> {
  const recipe = `${output}.json`;
  writeFileAtomic(
    recipe,
    JSON.stringify({ weightBits: 4, activationBits: 8, passes: [{ method: 'rtn' }, { method }] }),
  );
  const command = ['quantize', '-m', WORKLOADS['dit-xl'].model, '--recipe', recipe, ...flags, '-o', output];
  const began = performance.now();
  const peak = await peakMemoryOf(command);
  return [
    `\`${method}\` ${flags.join(' ')}`,
    duration((performance.now() - began) / 1000),
    `${(peak / 1e9).toFixed(1)} GB`,
  ];
}

/** Gives a function that times the guided steps of one image, without its decoding. */
async function sampler(model: NativeModel): Promise<() => Promise<number>> {
  const run = planRun(model, { count: 1, steps: STEPS, class: 207 }, model.denoiser.quantization);
  const engine = await nativeEngine(model, new Map(), job);
  return async () => {
    const began = performance.now();
    for await (const _ of denoise(engine, run, [run.subject(0)])) await job.pause();
    return (performance.now() - began) / 1000;
  };
}

async function raceGates(gated: string): Promise<string> {
  const contenders: { name: string; sample: () => Promise<number>; attention: number; times: number[] }[] = [];
  for (const [name, model] of [
    ['without gates', ourModel('dit-xl', 'w4a8')],
    ['with gates', gated],
  ]) {
    const sample = await sampler(openModel(await locateModel({ model }, job), job));
    const stopProfile = startProfile();
    await sample();
    const attention = stopProfile().reduce(
      (sum, { operator, macs }) => sum + (operator.startsWith('attention') ? macs : 0),
      0,
    );
    contenders.push({ name, sample, attention, times: [] });
  }
  for (let round = 0; round < ROUNDS; round++) for (const { sample, times } of contenders) times.push(await sample());
  const [plain] = contenders;
  const rows = contenders.map(({ name, attention, times }) => [
    name,
    `${(100 * (1 - attention / plain.attention)).toFixed(1)}%`,
    duration(median(times)),
    spread(times),
    (median(plain.times) / median(times)).toFixed(2),
  ]);
  return markdownTable([`W4A8, ${STEPS} guided steps`, 'Attention skipped', 'Median', 'Spread', 'Speed'], rows);
}

await withScratchFolder(async (folder) => {
  const rows = [
    ...(process.argv.includes('--gates')
      ? []
      : [await quantizeWith('efficientdm', ['--steps', '2', '--iterations', '2'], join(folder, 'adapted'))]),
    await quantizeWith(
      'lazydit',
      ['--steps', String(STEPS), '--iterations', '180', '--lazy-ratio', '0.5'],
      join(folder, 'gated'),
    ),
  ];
  console.log(`${describeMachine()}\n\n${markdownTable(['`quantize` at W4A8', 'Time', 'Peak memory'], rows)}\n`);
  console.log(await raceGates(join(folder, 'gated')));
});
