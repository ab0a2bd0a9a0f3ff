import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

/** This file runs from the root as source, from dist/ once compiled, and from dist/bin/ in the command line. */
function packageRoot(folder: string): string {
  const isRoot = existsSync(join(folder, 'package.json')) || folder === dirname(folder);
  return isRoot ? folder : packageRoot(dirname(folder));
}

const root = packageRoot(dirname(fileURLToPath(import.meta.url)));

/** The absolute path of a file that ships with the package. */
export function packagePath(...segments: string[]): string {
  return join(root, ...segments);
}

export function cacheFolder(): string {
  const { DIFFQUANT_CACHE, XDG_CACHE_HOME } = process.env;
  return DIFFQUANT_CACHE || join(XDG_CACHE_HOME || join(homedir(), '.cache'), 'diffquant');
}
