// Measures how soon input past a limit is refused, and how time and memory grow with ten times the work.
import { spawnSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { packagePath } from '../../paths.js';
import { withScratchFolder } from '../../pipelines/scratch.js';
import { peakMemoryOf } from '../peak-memory.js';
import { describeMachine, duration, markdownTable } from '../timing.js';
import { OVERSIZED_INPUTS } from './oversized-inputs.js';

const CAPPED = ['--data=1000000000', process.execPath, packagePath('dist', 'bin', 'main.js')];
const TEXT_MODEL = ['-m', packagePath('test', 'fixtures', 'pipelines', 'sd1')];

const numbered = (count: number): string[] => Array.from({ length: count }, (_, at) => `a red fox, number ${at}`);

/** Each gives a command for so many times the usual work. */
const JOBS: Record<string, (times: number, folder: string) => string[]> = {
  '`generate`, 100 images': (times) => ['generate', '-n', String(100 * times)],
  '`compare`, 100 images': (times) => ['compare', '--recipe', 'rtn:w8a8', '-n', String(100 * times)],
  '`generate`, 4 clips of 8 frames, by frames': (times) => [
    'generate',
    '-m',
    'fashion-video',
    '-n',
    '4',
    '--frames',
    String(8 * times),
  ],
  '`generate`, 20 prompts': (times) => [
    ...['generate', ...TEXT_MODEL, '--steps', '2', '-n', String(20 * times)],
    ...numbered(20 * times).flatMap((prompt) => ['-p', prompt]),
  ],
  '`quantize`, 100 prompts': (times, folder) => {
    writeFileSync(join(folder, 'prompts.txt'), numbered(100 * times).join('\n'));
    return ['quantize', ...TEXT_MODEL, '--recipe', 'w4a8', '--steps', '2', '--prompts', join(folder, 'prompts.txt')];
  },
};
const OUTPUTS: Record<string, string> = { generate: 'out.npz', compare: 'out.html', quantize: 'out' };

const refusals: string[][] = [];
for (const [name, { prepare, cause }] of Object.entries(OVERSIZED_INPUTS)) {
  await withScratchFolder(async (cwd) => {
    const args = prepare(cwd);
    const began = performance.now();
    const { stderr } = spawnSync('prlimit', [...CAPPED, ...args], { cwd, encoding: 'utf8' });
    if (!cause.test(stderr)) throw new Error(`${name}: ${stderr}`);
    refusals.push([name, duration((performance.now() - began) / 1000)]);
  });
}

const growth: string[][] = [];
for (const [name, command] of Object.entries(JOBS)) {
  const measure = (times: number): Promise<string> =>
    withScratchFolder(async (folder) => {
      process.env.DIFFQUANT_CACHE = join(folder, 'cache');
      const args = command(times, folder);
      const began = performance.now();
      const bytes = await peakMemoryOf([...args, '-o', join(folder, OUTPUTS[args[0]])]);
      return `${duration((performance.now() - began) / 1000)}, ${(bytes / 1e6).toFixed(0)} MB`;
    });
  growth.push([name, await measure(1), await measure(10)]);
}

console.log(
  [
    describeMachine(),
    markdownTable(['Input', 'Refused after'], refusals),
    markdownTable(['Job', 'Usual', 'Ten times'], growth),
  ].join('\n\n'),
);
