// What a loaded pipeline costs besides sampling: time, stalls of the main thread, and memory. It runs the built package.
// Usage: npm run build && npx tsx bench/pipeline/serving.ts [MODEL] [RECIPE]
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { packagePath } from '../../paths.js';
import { PUBLIC } from '../workloads.js';

const { loadPipeline }: typeof import('../../index.js') = await import(
  pathToFileURL(packagePath('dist', 'index.js')).href
);

const [model = join(PUBLIC, 'faces64'), recipe] = process.argv.slice(2);
const TIMED_STEPS = 10;
const CALLS = 200;
const RELOADS = 4;
const TICK_MILLISECONDS = 10;

function resident(): string {
  return (process.memoryUsage.rss() / 1e6).toFixed(0);
}

async function timed<Result>(work: () => Promise<Result>): Promise<{ result: Result; seconds: number; gap: number }> {
  const began = performance.now();
  let [last, gap] = [began, 0];
  const tick = (): void => {
    gap = Math.max(gap, performance.now() - last);
    last = performance.now();
  };
  const timer = setInterval(tick, TICK_MILLISECONDS);
  const result = await work();
  clearInterval(timer);
  tick();
  return { result, seconds: (last - began) / 1000, gap };
}

const options = { model, recipe, sampler: 'ddim' };
console.log(`Before loading: ${resident()} MB`);
const { result: pipeline, ...loading } = await timed(() => loadPipeline(options));
console.log(`Loading: ${loading.seconds.toFixed(2)} s, longest gap ${loading.gap.toFixed(0)} ms, ${resident()} MB`);
for (const call of [1, 2, 3]) {
  const { result, seconds, gap } = await timed(() => pipeline.generate({ steps: TIMED_STEPS }));
  const over = (100 * (seconds / result.seconds - 1)).toFixed(2);
  console.log(`Call ${call}: ${seconds.toFixed(3)} s, ${over}% over its sampling, longest gap ${gap.toFixed(0)} ms`);
}
const sizes: string[] = [];
for (let call = 1; call <= CALLS; call++) {
  await pipeline.generate({ steps: 1, seed: call });
  if (call === 1 || call % 25 === 0) sizes.push(resident());
}
console.log(`After call 1 and every 25th of ${CALLS}: ${sizes.join(', ')} MB`);
await pipeline.dispose();
const left = [resident()];
for (let reload = 0; reload < RELOADS; reload++) {
  const again = await loadPipeline(options);
  await again.generate({ steps: 1 });
  await again.dispose();
  left.push(resident());
}
console.log(`After dispose, and after each of ${RELOADS} more pipelines: ${left.join(', ')} MB`);
