// Provides the addon, and compiles it unless one is there that is current and loads. Usage: build.mjs [CACHE]
// Plain JavaScript, because it runs at install, before the TypeScript is built. Where the package manager has not run
// it, addon-loader.ts does, names the cache folder, and reads the reason for a failure from stdout.
import { spawnSync } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { accessSync, constants, mkdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { constants as system } from 'node:os';
import { join } from 'node:path';
import { compile } from './install/compile.mjs';
import { lockUntilExit } from './install/lock.mjs';
import { addonPlaces } from './install/places.cjs';

/** @typedef {import('./install/places.cjs').Place} Place */

/**
 * An addon from a newer or another C library does not load, and may take its process with it.
 * @param {Place} place
 */
function isReady({ isCurrent, addon }) {
  return isCurrent() && spawnSync(process.execPath, ['-e', 'require(process.argv[1])', addon]).status === 0;
}

/** @param {Place} place */
function isWritable({ folder }) {
  try {
    mkdirSync(folder, { recursive: true });
    accessSync(folder, constants.W_OK);
    return true;
  } catch {
    return false;
  }
}

/**
 * A running process keeps the file that it has mapped, and a starting one never sees half of one.
 * @param {string} path
 * @param {Buffer | string} contents
 */
function replace(path, contents) {
  const partial = `${path}.${randomUUID()}.partial`;
  writeFileSync(partial, contents);
  renameSync(partial, path);
}

/** @param {Place[]} places */
async function provide(places) {
  if (places.some(isReady)) return;
  const place = places.find(isWritable);
  if (!place) {
    const folders = places.map(({ folder }) => folder).join(' or ');
    throw new Error(`cannot write to ${folders}; set DIFFQUANT_CACHE to a folder that can be written`);
  }
  console.error(`Compiling diffquant's kernels into ${place.folder}. This happens once, and takes about a minute.`);
  await lockUntilExit(join(place.folder, 'compiling.lock'));
  if (isReady(place)) return;
  replace(place.addon, readFileSync(await compile()));
  replace(place.stamp, place.hash);
}

// An exit releases the lock and removes the temporary files, where the default for a signal would not.
for (const name of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(name, () => process.exit(128 + system.signals[name]));

const [cache] = process.argv.slice(2);
try {
  await provide(addonPlaces(cache));
} catch (error) {
  if (cache) console.log(error.message);
  else console.error(`${error.cause ?? ''}diffquant cannot compile its kernels: ${error.message}`);
  process.exitCode = 1;
}
