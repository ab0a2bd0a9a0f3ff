import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdirSync, mkdtempSync, readFileSync, realpathSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { delimiter, dirname, join } from 'node:path';
import { ROOT, sourceFiles } from './places.cjs';

const TOOLS = {
  darwin: 'Python 3 and the tools of Xcode 13 or later ("xcode-select --install")',
  win32: 'Python 3 and the C++ tools of Visual Studio 2022 or later',
};
const UNIX_TOOLS = 'Python 3, make, and GCC 11 or Clang 12 or later (on Debian, "apt install build-essential python3")';

const nodeFolder = dirname(realpathSync(process.execPath));

/** npm names its node-gyp only to the scripts that it runs. Otherwise it is looked for beside Node and on the path. */
function findNodeGyp() {
  const script = join('node-gyp', 'bin', 'node-gyp.js');
  const candidates = [nodeFolder, ...(process.env.PATH ?? '').split(delimiter).filter(Boolean)].flatMap((folder) => {
    const commands = ['npm', 'node-gyp'].map((name) => join(folder, name)).filter(existsSync);
    const packages = [
      join(folder, 'node_modules', 'npm'),
      ...commands.map((path) => join(realpathSync(path), '../..')),
    ];
    return packages.flatMap((path) => [join(path, 'node_modules', script), join(path, '..', script)]);
  });
  const found = [process.env.npm_config_node_gyp, ...candidates].find((path) => path && existsSync(path));
  if (found) return found;
  throw new Error('node-gyp was not found; install npm, which includes it, or set npm_config_node_gyp to its script');
}

/** @param {string} output */
function causeIn(output) {
  const lines = output.split('\n').map((line) => line.replace(/^gyp ERR! (stack )?/, '').trim());
  return lines.find((line) => /error:|not found|no such file|\*\*\* \[/i.test(line)) ?? 'node-gyp failed';
}

/**
 * Compiles a copy of the sources, since the package may be read-only. The result lasts until this process ends.
 * @returns {Promise<string>} The addon's path. A failure has the compiler's output as its `cause`.
 */
export async function compile() {
  const gyp = findNodeGyp();
  const cwd = mkdtempSync(join(tmpdir(), 'diffquant-kernels-'));
  process.on('exit', () => rmSync(cwd, { recursive: true, force: true, maxRetries: 3 }));
  for (const path of sourceFiles()) {
    mkdirSync(dirname(join(cwd, path)), { recursive: true });
    writeFileSync(join(cwd, path), readFileSync(join(ROOT, path)));
  }
  // Left to itself node-gyp downloads Node's headers, which fails offline. Most installations have them already.
  const prefix = dirname(nodeFolder);
  const headers = existsSync(join(prefix, 'include', 'node', 'node_api.h')) ? [`--nodedir=${prefix}`] : [];
  const args = [gyp, 'configure', 'build', '--jobs=max', '--loglevel=error', ...headers];
  const child = spawn(process.execPath, args, { cwd, stdio: ['ignore', 'ignore', 'pipe'] });
  let output = '';
  child.stderr.on('data', (data) => {
    output += data;
  });
  const [status] = await once(child, 'close');
  if (status === 0) return join(cwd, 'build', 'Release', 'diffquant.node');
  throw new Error(`${causeIn(output)}; they need ${TOOLS[process.platform] ?? UNIX_TOOLS}`, { cause: output });
}
