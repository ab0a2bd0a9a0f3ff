// The manual's HTTP server, run as it is printed, on the built package.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { generate } from '../../index.js';
import { packagePath } from '../../paths.js';
import { tempFolder } from '../formats/support.js';
import '../pipelines/support.js';
import { codeBlocks } from './support.js';

test("the manual's server draws, refuses bad requests, outlives a client that leaves, and stops", async (t) => {
  const [code] = codeBlocks('docs/api.md', 'js');
  t.true(code.trimEnd().split('\n').length <= 25);
  // Inside the package, its own name leads to dist/.
  const server = spawn(process.execPath, ['--input-type=module', '-e', code], {
    cwd: packagePath(),
    env: { ...process.env, PORT: '0' },
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  t.teardown(() => void server.kill('SIGKILL'));
  const exit = once(server, 'exit');
  const [address] = /http:\S+/.exec(String(await Promise.race([once(server.stdout, 'data'), exit])));

  const leaving = new AbortController();
  const [left, bad, good] = ['class=bag', 'class=teapot', 'class=sneaker&seed=7'].map((query, at) =>
    fetch(`${address}/?${query}`, { signal: at === 0 ? leaving.signal : undefined }),
  );
  const hasLeft = left.catch(() => {});
  setTimeout(() => leaving.abort(), 20);
  await hasLeft;
  t.is((await bad).status, 400);
  t.like(await (await bad).json(), { code: 'INVALID_INPUT' });
  const output = join(tempFolder(t), 'sneaker.png');
  await generate({ recipe: 'w4a8', class: 'sneaker', seed: 7, output });
  t.deepEqual(Buffer.from(await (await good).arrayBuffer()), readFileSync(output));

  server.kill('SIGTERM');
  t.deepEqual(await exit, [0, null]);
});
