// The first use of a package whose install script did not run. A stand-in for node-gyp hands out this checkout's addon;
// test/release/package.check.ts compiles for real.
import { execFile, execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import {
  appendFileSync,
  cpSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { createRequire } from 'node:module';
import { join, relative } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import test, { type ExecutionContext } from 'ava';
import { buildSync } from 'esbuild';
import { instructionSets } from '../../kernels/runtime.js';
import { packagePath } from '../../paths.js';
import { tempFolder } from '../formats/support.js';

const EXPECTED = instructionSets().join();
const [PREBUILT] = createRequire(import.meta.url)(packagePath('kernels', 'install', 'places.cjs')).addonPlaces();

const [{ text: PROGRAM }] = buildSync({
  stdin: {
    contents: `import { instructionSets } from './runtime.js';
      try { console.log(instructionSets().join()); } catch (error) { console.log(String(error)); }`,
    resolveDir: fileURLToPath(new URL('../../kernels', import.meta.url)),
  },
  bundle: true,
  format: 'esm',
  platform: 'node',
  write: false,
}).outputFiles;

const NODE_GYP = `const fs = require('fs');
  fs.appendFileSync(__dirname + '/compilations', '.');
  fs.mkdirSync('build/Release', { recursive: true });
  setTimeout(() => fs.copyFileSync(${JSON.stringify(PREBUILT.addon)}, 'build/Release/diffquant.node'), 300);`;

function newPackage(t: ExecutionContext, { prebuilt = false } = {}) {
  const root = tempFolder(t);
  const parts = ['package.json', 'binding.gyp', 'kernels', ...(prebuilt ? ['prebuilds'] : [])];
  for (const part of parts) cpSync(packagePath(part), join(root, part), { recursive: true });
  for (const [name, text] of Object.entries({ 'use.mjs': PROGRAM, 'gyp.cjs': NODE_GYP, compilations: '' })) {
    writeFileSync(join(root, name), text);
  }
  const [cache, temporary] = [join(root, 'cache'), tempFolder(t)];
  const env = { ...process.env, npm_config_node_gyp: join(root, 'gyp.cjs'), DIFFQUANT_CACHE: cache, TMPDIR: temporary };
  const use = async (more = {}): Promise<string> =>
    (await promisify(execFile)(process.execPath, [join(root, 'use.mjs')], { env: { ...env, ...more } })).stdout.trim();
  const compilations = (): number => readFileSync(join(root, 'compilations')).length;
  return {
    root,
    cache,
    temporary,
    env,
    use,
    compilations,
    folder: join(root, relative(packagePath(), PREBUILT.folder)),
  };
}

test('first uses at the same time compile once, and leave only the addon', async (t) => {
  const { use, compilations, folder, temporary } = newPackage(t);
  t.deepEqual(await Promise.all([use(), use(), use()]), Array(3).fill(EXPECTED));
  t.is(compilations(), 1);
  t.deepEqual([readdirSync(folder), readdirSync(temporary)], [['diffquant.node', 'sources.sha256'], []]);
});

test('a prebuilt addon is used, unless it is stale or does not load', async (t) => {
  const { root, use, compilations, folder } = newPackage(t, { prebuilt: true });
  t.deepEqual([await use(), compilations()], [EXPECTED, 0]);
  appendFileSync(join(root, 'kernels', 'native', 'jobs.h'), '\n');
  t.deepEqual([await use(), compilations()], [EXPECTED, 1]);
  writeFileSync(join(folder, 'diffquant.node'), 'for another system');
  t.deepEqual([await use(), compilations()], [EXPECTED, 2]);
});

test('a package that cannot be written compiles into the cache, or says that it has nowhere', async (t) => {
  const { root, cache, use, compilations } = newPackage(t);
  // Permissions would not stop root.
  writeFileSync(join(root, 'prebuilds'), '');
  t.regex(await use({ DIFFQUANT_CACHE: join(root, 'prebuilds') }), /^UserError: .*cannot write.*set DIFFQUANT_CACHE/);
  t.deepEqual([await use(), await use(), compilations()], [EXPECTED, EXPECTED, 1]);
  t.is(readdirSync(join(cache, 'kernels')).length, 1);
});

test('without a compiler, one line names it and what to install', async (t) => {
  const { use, folder } = newPackage(t);
  t.regex(
    await use({ npm_config_node_gyp: '', CXX: 'no-such-compiler' }),
    /^UserError: Cannot compile the kernels: .*no-such-compiler.*they need Python 3.*$/,
  );
  t.deepEqual(readdirSync(folder), []);
});

test('a compilation that is interrupted frees its lock, and a lock that is left behind is taken over', async (t) => {
  const { root, env, use, compilations, folder } = newPackage(t);
  const lock = join(folder, 'compiling.lock');
  const build = spawn(process.execPath, [join(root, 'kernels', 'build.mjs')], { env });
  const closed = once(build, 'close');
  while (compilations() === 0) await setTimeout(5);
  build.kill('SIGTERM');
  await closed;
  t.false(existsSync(lock));
  rmSync(join(folder, 'sources.sha256'), { force: true });
  mkdirSync(lock);
  t.is(await use(), EXPECTED);
});

// What Node 20's own binaries need, and Red Hat Enterprise Linux 8, Debian 10 and Ubuntu 20.04 have.
const NEWEST_VERSIONS = { GLIBC: '2.28', GLIBCXX: '3.4.25', CXXABI: '1.3.11', GCC: '7.0.0' };

(/linux-\w+$/.test(PREBUILT.folder) ? test : test.skip)('the addon needs no newer libraries than Node does', (t) => {
  const headers = execFileSync('objdump', ['-p', PREBUILT.addon], { encoding: 'utf8' });
  const needs = [...headers.matchAll(/^ +0x\S+ 0x\S+ \d+ ([A-Z]+)_(\S+)$/gm)];
  t.true(needs.some(([, library]) => library === 'GLIBC'));
  const tooNew = needs.filter(
    ([, library, version]) => version.localeCompare(NEWEST_VERSIONS[library] ?? '', 'en', { numeric: true }) > 0,
  );
  t.deepEqual(
    tooNew.map(([line]) => line),
    [],
  );
});
