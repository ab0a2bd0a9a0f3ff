// Where a compiled addon is kept. CommonJS, so that the install script and the loader can both read it at once.
const { createHash } = require('node:crypto');
const { existsSync, readdirSync, readFileSync } = require('node:fs');
const { join } = require('node:path');

const ROOT = join(__dirname, '..', '..');

/** @returns {string[]} What the addon is compiled from, relative to the package. */
function sourceFiles() {
  const folder = join('kernels', 'native');
  const names = readdirSync(join(ROOT, folder), { recursive: true }).filter((name) => /\.(cc|h)$/.test(name));
  return ['binding.gyp', ...names.map((name) => join(folder, name)).sort()];
}

/** An addon for glibc may crash a process that runs on musl, so the two count as different platforms. */
function platformName() {
  const maps = '/proc/self/maps';
  const isMusl = existsSync(maps) && readFileSync(maps, 'latin1').includes('/ld-musl-');
  return `${process.platform}${isMusl ? 'musl' : ''}-${process.arch}`;
}

/**
 * @typedef {{ folder: string, addon: string, stamp: string, hash: string, isCurrent(): boolean }} Place
 * @param {string | undefined} cache The folder to use when the package's own is read-only.
 * @returns {Place[]} In the order of preference.
 */
function addonPlaces(cache) {
  const hasher = createHash('sha256');
  for (const path of sourceFiles()) hasher.update(readFileSync(join(ROOT, path)));
  const [hash, platform] = [hasher.digest('hex'), platformName()];
  const folders = [join(ROOT, 'prebuilds', platform)];
  if (cache) folders.push(join(cache, 'kernels', `${platform}-${hash.slice(0, 16)}`));
  return folders.map((folder) => {
    const [addon, stamp] = [join(folder, 'diffquant.node'), join(folder, 'sources.sha256')];
    return { folder, addon, stamp, hash, isCurrent: () => existsSync(stamp) && readFileSync(stamp, 'utf8') === hash };
  });
}

module.exports = { ROOT, addonPlaces, sourceFiles };
