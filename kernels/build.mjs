// Compiles the addon. Plain JavaScript, because it runs at install, before the TypeScript is built.
import { spawnSync } from 'node:child_process';
import { existsSync, realpathSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

const root = dirname(dirname(fileURLToPath(import.meta.url)));

// Left to itself node-gyp downloads Node's headers, which fails offline. Most installations have them already.
const prefix = dirname(dirname(realpathSync(process.execPath)));
const headers = existsSync(join(prefix, 'include', 'node', 'node_api.h')) ? [`--nodedir=${prefix}`] : [];

const gyp = process.env.npm_config_node_gyp;
const args = ['configure', 'build', '--jobs=max', '--silent', ...headers];
const options = { cwd: root, stdio: 'inherit' };
const { status } = gyp
  ? spawnSync(process.execPath, [gyp, ...args], options)
  : spawnSync('node-gyp', args, { ...options, shell: process.platform === 'win32' });

if (status !== 0) {
  console.error('diffquant: could not compile the kernels. They need Python 3, make, and GCC 11, Clang 12 or later.');
  process.exit(1);
}
