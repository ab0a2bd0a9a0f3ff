// What LoRAs add to a step of a quantized model, in processor seconds on one thread, with the models taking turns.
// Usage: lora-step.ts QUANTIZED_MODEL LORA… [--width PIXELS] [--rounds N] [--profile]
import { parseArgs } from 'node:util';
import { startProfile } from '../../kernels/profile.js';
import { Job } from '../../pipelines/job.js';
import { openModel } from '../../pipelines/loading/model.js';
import { locateModel } from '../../pipelines/loading/model-files.js';
import { encodePrompts } from '../../pipelines/sampling/prompts.js';
import { planRun } from '../../pipelines/sampling/run.js';
import { denoise, nativeEngine } from '../../pipelines/sampling/sample-images.js';
import { describeMachine, duration, markdownTable, median, spread } from '../timing.js';

const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    width: { type: 'string', default: '512' },
    rounds: { type: 'string', default: '5' },
    profile: { type: 'boolean' },
  },
});
const [[name, ...loras], side, rounds] = [positionals, Number(flags.width), Number(flags.rounds)];
const job = new Job({ threads: 1 });

async function secondsOf(work: () => Promise<unknown>): Promise<number> {
  const began = process.cpuUsage();
  await work();
  const { user, system } = process.cpuUsage(began);
  return (user + system) / 1e6;
}

async function openSteps(lora?: string): Promise<ReturnType<typeof denoise>> {
  const model = openModel(await locateModel({ model: name, lora }, job), job);
  const options = {
    count: 1,
    prompt: 'a fox',
    cfgScale: 1,
    sampler: 'euler',
    steps: rounds + 2,
    width: side,
    height: side,
  };
  const run = planRun(model, options);
  return denoise(await nativeEngine(model, await encodePrompts(model, run.prompts, job), job), run, [run.subject(0)]);
}

const rows: { lora: string; loading: number; steps: ReturnType<typeof denoise>; times: number[] }[] = [];
for (const lora of [undefined, ...loras]) {
  let steps!: ReturnType<typeof denoise>;
  const loading = await secondsOf(async () => (steps = await openSteps(lora)));
  await steps.next();
  rows.push({ lora: lora ?? 'none', loading, steps, times: [] });
}
for (let round = 0; round < rounds; round++)
  for (const { steps, times } of rows) times.push(await secondsOf(() => steps.next()));

const cells = rows.map(({ lora, loading, times }) => {
  const added = median(times.map((time, round) => time / rows[0].times[round])) - 1;
  return [lora, duration(loading), duration(median(times)), spread(times), `${(100 * added).toFixed(1)}%`];
});
console.log(`${describeMachine()}\n${markdownTable(['LoRA', 'Loading', 'Step', 'Spread', 'Added'], cells)}`);
for (const { lora, steps } of flags.profile ? rows : []) {
  const stop = startProfile();
  await steps.next();
  console.log(
    lora,
    stop()
      .slice(0, 40)
      .map(({ operator, seconds }) => `${operator} ${duration(seconds)}`),
  );
}
