// Finds the compiled addon. npm 12, pnpm and --ignore-scripts skip the install script, so it may have to be run here.
import { spawnSync } from 'node:child_process';
import { createRequire } from 'node:module';
import { resolve } from 'node:path';
import { UserError } from '../errors.js';
import { cacheFolder, packagePath } from '../paths.js';

/** As in install/places.cjs. */
interface Place {
  readonly addon: string;
  isCurrent(): boolean;
}

const load = createRequire(import.meta.url);

/** Undefined if there is none for these sources. The error if there is one that does not load. */
function loadFirst(places: readonly Place[]): object | Error | undefined {
  let failure: Error | undefined;
  for (const { addon, isCurrent } of places) {
    try {
      if (isCurrent()) return load(addon);
    } catch (error) {
      failure = error as Error;
    }
  }
  return failure;
}

function compile(cache: string): void {
  const { status, stdout, error } = spawnSync(process.execPath, [packagePath('kernels', 'build.mjs'), cache], {
    // The application's preloads and debugger port are not for the compiler.
    env: { ...process.env, NODE_OPTIONS: undefined },
    stdio: ['ignore', 'pipe', 'inherit'],
    encoding: 'utf8',
  });
  if (status === 0) return;
  throw new UserError(
    `Cannot compile the kernels: ${error?.message ?? (stdout.trim() || 'the compiler was stopped')}`,
    { code: 'MISSING_DEPENDENCY' },
  );
}

export function requireAddon(file?: string): object {
  if (file) return load(resolve(file));
  const cache = resolve(cacheFolder());
  const places: Place[] = load(packagePath('kernels', 'install', 'places.cjs')).addonPlaces(cache);
  const found = loadFirst(places);
  if (found && !(found instanceof Error)) return found;
  compile(cache);
  const compiled = loadFirst(places) ?? new Error('their sources changed meanwhile');
  if (!(compiled instanceof Error)) return compiled;
  throw new UserError(
    `The kernels were compiled, but do not load (${compiled.message.split('\n')[0]}); ` +
      'Node must be allowed to load addons, from a file system that is not mounted noexec',
    { code: 'MISSING_DEPENDENCY' },
  );
}
