import { type SpawnOptions, spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { text } from 'node:stream/consumers';
import { packagePath } from '../../paths.js';

/** The built command line, as users run it. */
export const DIFFQUANT = [process.execPath, packagePath('dist', 'bin', 'main.js')];

export async function run([command, ...args]: string[], options: SpawnOptions = {}) {
  const began = performance.now();
  const child = spawn(command, args, { ...options, env: { ...process.env, ...options.env }, stdio: 'pipe' });
  const [stdout, stderr, [status]] = await Promise.all([text(child.stdout), text(child.stderr), once(child, 'close')]);
  return { status, stdout, stderr, milliseconds: performance.now() - began };
}

export async function succeed(command: string[], options?: SpawnOptions) {
  const outcome = await run(command, options);
  if (outcome.status !== 0) throw new Error(`${command.join(' ')} failed:\n${outcome.stdout}${outcome.stderr}`);
  return outcome;
}

export function codeBlocks(page: string, language: string): string[] {
  const blocks = readFileSync(packagePath(page), 'utf8').matchAll(/^```(\w+)\n(.*?)^```$/gms);
  return [...blocks].filter((block) => block[1] === language).map((block) => block[2]);
}
