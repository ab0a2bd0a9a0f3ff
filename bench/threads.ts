// Times a denoiser's step at several thread counts, on a quiet machine and then beside a process that keeps a core busy.
// Usage: npm run bench:threads -- [DENOISER…] [--batch N] [--threads 1,2,16] [--seconds S] [--against OTHER.node]
import { spawn } from 'node:child_process';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { loadAddon } from '../kernels/binding.js';
import { configure, native } from '../kernels/runtime.js';
import { evaluate } from '../models/evaluate.js';
import { axesOf } from '../models/network.js';
import { packagePath } from '../paths.js';
import { loadDenoiser } from '../quant/saved-model.js';
import { Tensor } from '../tensor/tensor.js';
import { describeMachine, duration, markdownTable, median, relativeError, spread } from './timing.js';
import { FACES_FOLDER } from './workloads.js';

/** Many time slices, so that a turn's mean holds its share of the stalls. */
const TURN_MILLISECONDS = 150;

const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    batch: { type: 'string', default: '1' },
    threads: { type: 'string', default: '1,2,16' },
    seconds: { type: 'string', default: '10' },
    against: { type: 'string' },
  },
});
const builds = Object.entries({ this: loadAddon(), ...(flags.against && { other: loadAddon(flags.against) }) });
const contenders = builds.flatMap(([build, addon]) =>
  flags.threads.split(',').map((threads) => ({ build, addon, threads: Number(threads) })),
);

function openStep(folder: string): () => Float32Array {
  const { network } = loadDenoiser(folder);
  const batch = Number(flags.batch);
  const filled = (shape: number[]): Tensor => {
    const length = shape.reduce((product, size) => product * size);
    return Tensor.of(
      Float32Array.from({ length }, (_, index) => Math.sin(index)),
      shape,
    );
  };
  const zeros = Tensor.of(new Float32Array(batch), [batch]);
  const input = {
    sample: filled([batch, ...axesOf(network.input)]),
    timesteps: zeros,
    conditioning: Object.fromEntries(
      Object.entries(network.conditioning).map(([name, { axes, isInteger }]) => [
        name,
        isInteger ? zeros : filled([batch, ...axes.map((axis) => (typeof axis === 'number' ? axis : 77))]),
      ]),
    ),
  };
  return () => evaluate(network.layers, () => network.forward(input));
}

/** Each contender's seconds for a step, in each of its turns. */
function race(step: () => Float32Array): number[][] {
  const expected = step();
  const times = contenders.map((): number[] => []);
  for (const end = performance.now() + 1000 * Number(flags.seconds); performance.now() < end; ) {
    for (const [index, { addon, threads }] of contenders.entries()) {
      configure({ threads: 1 });
      Object.assign(native(), addon);
      configure({ threads });
      if (relativeError(step(), expected) !== 0) throw new Error(`${threads} threads give another result`);
      const began = performance.now();
      let steps = 0;
      for (; performance.now() - began < TURN_MILLISECONDS; steps++) step();
      times[index].push((performance.now() - began) / 1000 / steps);
    }
  }
  return times;
}

function besideBusyCore<Result>(work: () => Result): Result {
  const busy = spawn(process.execPath, ['-e', 'for (;;);']);
  try {
    return work();
  } finally {
    busy.kill();
  }
}

console.log(describeMachine());
const defaults = [join(FACES_FOLDER, 'unet'), packagePath('assets', 'fashion-dit', 'transformer')];
for (const folder of positionals.length > 0 ? positionals : defaults) {
  const step = openStep(folder);
  const columns = [race(step), besideBusyCore(() => race(step))];
  const rows = contenders.map(({ build, threads }, index) => [
    build,
    String(threads),
    ...columns.flatMap((times) => [duration(median(times[index])), spread(times[index])]),
  ]);
  const header = ['Build', 'Threads', 'Quiet', 'Spread', 'Beside a busy core', 'Spread'];
  console.log(`\n### ${folder}, batch ${flags.batch}\n\n${markdownTable(header, rows)}`);
}
