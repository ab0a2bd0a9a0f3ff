// Checks that a diffpro plan keeps its budget when measured again, and is no worse than the best uniform recipe within
// that budget. Flags: --model, --budget (size, latency or fidelity), --count and --threads.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { formatBytes } from '../eval/report/comparison.js';
import { Similarity } from '../eval/similarity.js';
import { generate, type ImageBatch, type QuantizeOptions, quantize } from '../index.js';
import { describeMachine, duration, markdownTable, median } from './timing.js';

const UNIFORM_BITS = [2, 3, 4, 5, 6, 7, 8];
/** The budgets are set from w4a8: just room for it, less time than it takes, and more fidelity than it has. */
const [SIZE_SHARE, LATENCY_SHARE, EXTRA_DECIBELS] = [1.01, 0.7, 3];
/** The bundled models' default, for which the planner measures time. */
const BATCH = 32;

const { values: flags } = parseArgs({
  options: {
    model: { type: 'string', multiple: true, default: ['fashion-dit', 'fashion-unet'] },
    budget: { type: 'string', multiple: true, default: ['size', 'latency', 'fidelity'] },
    count: { type: 'string', default: '96' },
    threads: { type: 'string' },
  },
});
const [count, threads] = [Number(flags.count), flags.threads ? Number(flags.threads) : undefined];
const scratch = mkdtempSync(join(tmpdir(), 'diffquant-bench-'));
process.env.DIFFQUANT_CACHE = join(scratch, 'cache');

interface Saved {
  readonly recipe: string;
  readonly output: string;
  readonly bytes: number;
  /** What quantizing took. */
  readonly seconds: number;
}

interface Entry extends Saved {
  readonly steps: number;
  readonly latency: number;
  readonly psnr: number;
}

function save(options: Omit<QuantizeOptions, 'output'>): Promise<Saved> {
  return quantize({ ...options, threads, output: mkdtempSync(join(scratch, 'model-')) });
}

/** The seeds start at 0, and the planner's above a billion. The time is the median over the batches. */
async function measure(saved: Saved, floats: readonly ImageBatch[], wanted?: number): Promise<Entry> {
  const [similarity, times] = [new Similarity(), [] as number[]];
  let steps = 0;
  for (const [index, float] of floats.entries()) {
    const result = await generate({ model: saved.output, steps: wanted, count: BATCH, seed: index * BATCH, threads });
    similarity.add(float, result.images as ImageBatch);
    times.push(result.seconds / BATCH);
    steps = result.steps;
  }
  return { ...saved, steps, latency: median(times), psnr: similarity.means().psnr };
}

function closest(entries: readonly Entry[]): Entry {
  return entries.reduce((best, entry) => (entry.psnr > best.psnr ? entry : best));
}

/** Each recipe gets as many steps as are measured to fit, with no margin. The best is also calibrated for its steps. */
async function fastUniform(model: string, uniform: Entry[], floats: ImageBatch[], limit: number): Promise<Entry> {
  const stepsOf = ({ steps, latency }: Entry): number => Math.min(steps, Math.floor((steps * limit) / latency));
  const mostBits = new Map(uniform.map((entry) => [stepsOf(entry), entry]));
  const entries: Entry[] = [];
  for (const [most, saved] of mostBits) {
    for (let steps = most; steps > 0; steps--) {
      const entry = await measure(saved, floats, steps);
      if (entry.latency > limit) continue;
      entries.push(entry);
      break;
    }
  }
  const { recipe, steps } = closest(entries);
  const calibrated = await measure(await save({ model, recipe, steps }), floats);
  return closest(calibrated.latency > limit ? entries : [...entries, calibrated]);
}

function describe({ bytes, latency, steps, psnr }: Entry): string {
  return `${formatBytes(bytes)}, ${duration(latency)}, ${steps} steps, ${psnr.toFixed(1)} dB`;
}

async function check(model: string): Promise<{ cells: string[]; passed: boolean }[]> {
  const floats: ImageBatch[] = [];
  for (let seed = 0; seed < count; seed += BATCH)
    floats.push((await generate({ model, seed, count: BATCH, threads })).images as ImageBatch);
  const uniform: Entry[] = [];
  for (const bits of UNIFORM_BITS) uniform.push(await measure(await save({ model, recipe: `w${bits}a8` }), floats));
  const anchor = uniform[UNIFORM_BITS.indexOf(4)];
  const [maxSize, maxLatency] = [Math.round(SIZE_SHARE * anchor.bytes), LATENCY_SHARE * anchor.latency];
  const minPsnr = Math.round(anchor.psnr + EXTRA_DECIBELS);
  const plan = async (budget: object): Promise<Entry> =>
    measure(await save({ model, recipe: 'diffpro:w4a8', ...budget }), floats);
  const row = (budget: string, ours: Entry, kept: boolean, rival: Entry | undefined, noWorse: boolean) => ({
    passed: kept && noWorse,
    cells: [
      `\`${model}\``,
      budget,
      describe(ours),
      rival ? `\`${rival.recipe}\`: ${describe(rival)}` : 'none',
      ...[kept, noWorse].map((holds) => (holds ? 'yes' : '**no**')),
      duration(ours.seconds),
    ],
  });
  const rows = [];
  if (flags.budget.includes('size')) {
    const [ours, rival] = [await plan({ maxSize }), closest(uniform.filter(({ bytes }) => bytes <= maxSize))];
    rows.push(row(formatBytes(maxSize), ours, ours.bytes <= maxSize, rival, ours.psnr >= rival.psnr));
  }
  if (flags.budget.includes('latency')) {
    const ours = await plan({ maxLatency });
    // Shows how far the machine's own speed has moved since the budget was set.
    const again = await measure(anchor, floats);
    const rival = await fastUniform(model, uniform, floats, maxLatency);
    const budget = `${duration(maxLatency)} (\`w4a8\` took ${duration(anchor.latency)} before, ${duration(again.latency)} after)`;
    rows.push(row(budget, ours, ours.latency <= maxLatency, rival, ours.psnr >= rival.psnr));
  }
  if (flags.budget.includes('fidelity')) {
    const [ours, rival] = [await plan({ minPsnr }), uniform.find(({ psnr }) => psnr >= minPsnr)];
    // A plan that is the uniform recipe differs from it by its name in the manifest.
    const noLarger = !rival || ours.bytes <= rival.bytes || ours.psnr === rival.psnr;
    rows.push(row(`${minPsnr} dB`, ours, ours.psnr >= minPsnr, rival, noLarger));
  }
  return rows;
}

try {
  const rows = [];
  for (const model of flags.model) rows.push(...(await check(model)));
  const header = ['Model', 'Budget', 'Plan', 'Best uniform recipe', 'Kept', 'No worse', 'Planning'];
  console.log(
    markdownTable(
      header,
      rows.map(({ cells }) => cells),
    ),
  );
  console.log(`\n${count} images in batches of ${BATCH}; ${describeMachine()}`);
  if (!rows.every(({ passed }) => passed)) process.exitCode = 1;
} finally {
  rmSync(scratch, { recursive: true, force: true });
}
