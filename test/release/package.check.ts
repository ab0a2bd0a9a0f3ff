// The package as a stranger gets it. It needs the package registry, and packs the last commit for the git URL.
import assert from 'node:assert';
import {
  chmodSync,
  cpSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import test from 'ava';
import { packagePath } from '../../paths.js';
import { CHECKPOINTS, saveTensors } from '../pipelines/original-files.js';
import { codeBlocks, run, succeed } from './support.js';

const { devDependencies } = JSON.parse(readFileSync(packagePath('package.json'), 'utf8'));

// Offline, ONNX Runtime's install script fails on its download and npm drops the package. This fails it sooner.
const WITHOUT_ONNX_RUNTIME = { ONNXRUNTIME_NODE_INSTALL_CUDA: 'none', npm_config_onnxruntime_node_install: undefined };

const PLATFORM = `${process.platform}-${process.arch}`;
const NOBODY = 65534;

// Open to all, because one check runs as another user.
const work = mkdtempSync(join(tmpdir(), 'diffquant-package-'));
chmodSync(work, 0o755);
test.after.always(() => rmSync(work, { recursive: true, force: true }));

function newFolder(name: string): string {
  mkdirSync(join(work, name), { recursive: true });
  return join(work, name);
}

/** The package as it is packed here, and as if it had been packed on another platform. */
const TARBALLS = { matching: '', foreign: join(work, 'foreign.tgz') };
const COMPILER = { CXX: join(work, 'c++'), OBJECTS: newFolder('objects') };
const NO_COMPILER = { CXX: 'no-such-compiler' };

/** The environment of a user's shell, with that npm and without the variables of the npm that runs these checks. */
function shellWith(npm: 10 | 12, more = {}): NodeJS.ProcessEnv {
  const inherited = Object.keys(process.env).filter((name) =>
    /^npm_(?!config_)|^npm_config_(node_gyp|local_prefix)/.test(name),
  );
  return {
    ...Object.fromEntries(inherited.map((name) => [name, undefined])),
    ...WITHOUT_ONNX_RUNTIME,
    PATH: [join(work, `bin-${npm}`), process.env.PATH].join(delimiter),
    ...more,
  };
}

async function install(args: string[], env: NodeJS.ProcessEnv): Promise<string> {
  const cwd = mkdtempSync(join(work, 'project é '));
  writeFileSync(join(cwd, 'package.json'), '{}');
  await succeed(['npm', 'install', '--no-audit', '--no-fund', '--prefer-offline', ...args], { cwd, env });
  return cwd;
}

test.before(async () => {
  const { stdout } = await succeed(['npm', 'pack', '--silent', '--pack-destination', work], { cwd: packagePath() });
  TARBALLS.matching = join(work, stdout.trim().split('\n').at(-1));
  await succeed(['tar', 'xzf', TARBALLS.matching], { cwd: work });
  renameSync(join(work, 'package', 'prebuilds', PLATFORM), join(work, 'package', 'prebuilds', 'sunos-x64'));
  // They take most of an install's time, and the main job must work without them.
  await succeed(['npm', 'pkg', 'delete', 'optionalDependencies'], { cwd: join(work, 'package'), env: shellWith(10) });
  await succeed(['tar', 'czf', TARBALLS.foreign, 'package'], { cwd: work });
  cpSync(packagePath('test', 'release', 'reusing-compiler.sh'), COMPILER.CXX);
  chmodSync(COMPILER.OBJECTS, 0o777);

  // npm 12 does not run on Node 20.
  const tools = await install(['npm10@npm:npm@10', 'npm12@npm:npm@12', `node-${PLATFORM}@24`], {});
  chmodSync(tools, 0o755);
  const tool = (...path: string[]): string => join(tools, 'node_modules', ...path);
  for (const [npm, node] of [
    [10, process.execPath],
    [12, tool(`node-${PLATFORM}`, 'bin', 'node')],
  ] as const) {
    const bin = newFolder(`bin-${npm}`);
    symlinkSync(node, join(bin, 'node'));
    for (const name of ['npm', 'npx']) symlinkSync(tool(`npm${npm}`, 'bin', `${name}-cli.js`), join(bin, name));
    assert.match((await succeed(['npm', '--version'], { env: shellWith(npm) })).stdout, new RegExp(`^${npm}\\.`));
  }
});

async function checkCompare(t, cwd: string, env: NodeJS.ProcessEnv): Promise<void> {
  const command = 'npx --no diffquant compare --recipe w4a8 -n 20 -o report.html --json'.split(' ');
  const { stdout, stderr } = await succeed(command, { cwd, env: { ...env, DIFFQUANT_CACHE: join(cwd, 'cache') } });
  const [float, quantized] = JSON.parse(stdout).results;
  t.true(quantized.psnr > 35 && quantized.bytes < float.bytes / 2, stdout);
  t.regex(readFileSync(join(cwd, 'report.html'), 'utf8'), /w4a8.*<\/html>\s*$/s);
  t.notRegex(stderr, /Compiling/);
}

/** From a single file and a LoRA to a picture. The file is tiny, so its configs are given, as the guide says for offline use. */
async function followFilesGuide(t, cwd: string, env: NodeJS.ProcessEnv): Promise<void> {
  const fixtures = packagePath('test', 'fixtures');
  cpSync(saveTensors(t, 'checkpoint.safetensors', ...CHECKPOINTS.sd1()), join(cwd, 'checkpoint.safetensors'));
  cpSync(join(fixtures, 'add-ons', 'kohya.safetensors'), join(cwd, 'style.safetensors'));
  const [quantizing, drawing] = codeBlocks('docs/your-files.md', 'sh')[0].trim().split('\n');
  for (const line of [`${quantizing} --config '${join(fixtures, 'pipelines', 'sd1')}'`, drawing])
    await succeed(['sh', '-c', `npx --no ${line}`], { cwd, env: { ...env, DIFFQUANT_CACHE: join(cwd, 'cache') } });
  t.regex(readFileSync(join(cwd, 'fox.png'), 'latin1'), /^.PNG.*a red fox.*fast:w8a8/s);
}

test.serial('npm 10 installs the tarball without a compiler, and it works as the guide says', async (t) => {
  const env = shellWith(10, NO_COMPILER);
  const cwd = await install([TARBALLS.matching], env);
  await checkCompare(t, cwd, env);
  await followFilesGuide(t, cwd, env);
});

test.serial('so does npm 12, and the examples of the API compile strictly and run', async (t) => {
  const tools = ['typescript', '@types/node'].map((name) => `${name}@${devDependencies[name]}`);
  const env = shellWith(12, NO_COMPILER);
  const cwd = await install([TARBALLS.matching, ...tools], env);
  await checkCompare(t, cwd, env);
  const examples = ['README.md', 'docs/api.md'].flatMap((page) => codeBlocks(page, 'ts'));
  t.true(examples.length > 0);
  for (const example of examples) {
    writeFileSync(join(cwd, 'example.mts'), example.replace(/count: \d{3,}/g, 'count: 10'));
    await succeed('npx --no -- tsc --strict --module nodenext --target es2023 --types node example.mts'.split(' '), {
      cwd,
    });
    await succeed([process.execPath, 'example.mjs'], { cwd, env: { DIFFQUANT_CACHE: join(cwd, 'cache') } });
    rmSync(join(cwd, 'example.mjs'));
  }
});

test.serial('without a matching addon, npm 12 leaves it to the first use, even of a read-only package', async (t) => {
  const cwd = await install([TARBALLS.foreign], shellWith(12, NO_COMPILER));
  const home = newFolder('home');
  chmodSync(home, 0o777);
  await succeed(['chmod', '-R', 'a+rX,a-w', cwd]);
  t.teardown(async () => void (await succeed(['chmod', '-R', 'u+w', cwd])));
  // Permissions do not hold root.
  const user = process.getuid() === 0 ? { uid: NOBODY, gid: NOBODY } : {};
  const draw = (name: string, compiler: object) =>
    run([join(cwd, 'node_modules', '.bin', 'diffquant'), 'generate', '--steps', '2', '-o', name], {
      cwd: home,
      env: shellWith(12, { ...compiler, HOME: home, DIFFQUANT_CACHE: join(home, 'cache') }),
      ...user,
    });
  const refused = await draw('none.png', NO_COMPILER);
  t.is(refused.status, 1);
  t.regex(refused.stderr, /\nerror: Cannot compile the kernels: .*no-such-compiler.*they need .*\n$/);
  const outcomes = await Promise.all([draw('a.png', COMPILER), draw('b.png', COMPILER)]);
  for (const { status, stderr } of [...outcomes, await draw('c.png', NO_COMPILER)]) t.is(status, 0, stderr);
  t.deepEqual(readFileSync(join(home, 'a.png')), readFileSync(join(home, 'c.png')));
  t.is(readdirSync(join(home, 'cache', 'kernels')).length, 1);
});

test.serial('without a matching addon, npm 10 compiles one as it installs', async (t) => {
  await checkCompare(t, await install([TARBALLS.foreign], shellWith(10, COMPILER)), shellWith(10, NO_COMPILER));
});

test.serial('a git URL installs by compiling, and works', async (t) => {
  const url = `git+${pathToFileURL(packagePath())}`;
  await checkCompare(t, await install([url], shellWith(10, COMPILER)), shellWith(10, NO_COMPILER));
});
