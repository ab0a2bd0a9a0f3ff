// Usage: run.ts [TARGET…] [--seconds N | --cases N] [--seed N] [--addon FILE]
// Seconds are the processor's, for each target.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { addonFuzzer } from './addon.js';
import { seeded } from './mutate.js';
import { type Fuzzer, PARSERS, parserFuzzer } from './parsers.js';

/** A case that takes longer counts as a hang. */
const LONGEST_CASE_SECONDS = 5;

const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    seconds: { type: 'string' },
    cases: { type: 'string' },
    seed: { type: 'string', default: '1' },
    addon: { type: 'string' },
  },
});
const mostCases = Number(flags.cases ?? (flags.seconds ? Infinity : 2000));

// Loads a build with sanitizers in place of the usual one.
const { dlopen } = process;
if (flags.addon)
  process.dlopen = (module, path) => dlopen(module, path.endsWith('diffquant.node') ? flags.addon : path);

function processorSeconds(): number {
  const { user, system } = process.cpuUsage();
  return (user + system) / 1e6;
}

async function fuzz(target: string, fuzzer: Fuzzer): Promise<void> {
  const end = processorSeconds() + Number(flags.seconds ?? Infinity);
  let [cases, accepted] = [0, 0];
  for (let now = processorSeconds(); cases < mostCases && now < end; cases++) {
    const [seed, began] = [Number(flags.seed) + cases, now];
    try {
      if (await fuzzer(seeded(seed))) accepted++;
    } catch (cause) {
      throw new Error(`${target} failed; run it again with --seed ${seed} --cases 1`, { cause });
    }
    now = processorSeconds();
    if (now - began > LONGEST_CASE_SECONDS) throw new Error(`${target} took ${now - began} s on --seed ${seed}`);
  }
  const megabytes = Math.round(process.resourceUsage().maxRSS / 1024);
  console.log(`${target}: ${cases} cases, ${accepted} accepted, no fault; peak memory ${megabytes} MB`);
}

const folder = mkdtempSync(join(tmpdir(), 'diffquant-fuzz-'));
const TARGETS = {
  ...Object.fromEntries(PARSERS.map((parser) => [parser, () => parserFuzzer(parser, folder)])),
  'onnx-graph': async () => (await import('./onnx-graph.js')).graphFuzzer(folder),
  configs: async () => (await import('./configs.js')).configFuzzer(folder),
  'saved-model': async () => (await import('./configs.js')).savedModelFuzzer(folder),
  lora: async () => (await import('./add-ons.js')).addOnFuzzer(folder),
  prompts: async () => (await import('./add-ons.js')).promptFuzzer(),
  'single-file': async () => (await import('./single-file.js')).singleFileFuzzer(folder),
  addon: addonFuzzer,
};
for (const target of positionals.length > 0 ? positionals : Object.keys(TARGETS)) {
  await fuzz(target, await TARGETS[target]());
}
rmSync(folder, { recursive: true });
