import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import test, { type ExecutionContext } from 'ava';
import { sha256Of } from '../../formats/digests.js';
import { requestedWait } from '../../formats/hub/retry.js';
import type { HubOptions, HubProgress } from '../../formats/hub.js';
import type { Fault, HubServer } from './hub-server.js';
import { CONTENTS, DOWNLOADER, download, setUp, WEIGHTS } from './hub-support.js';
import { refusal } from './support.js';

const BLOB = sha256Of(CONTENTS);

async function assertDownloads(t: ExecutionContext, options?: Partial<HubOptions>): Promise<void> {
  const folder = await download(options);
  t.true(readFileSync(join(folder, WEIGHTS)).equals(CONTENTS));
  t.deepEqual(
    readdirSync(join(folder, '..', '..', 'blobs')).filter((name) => name.includes('.')),
    [],
  );
}

/** Where each transfer of the weights was asked to start. */
function offsetsOf({ requests }: HubServer): number[] {
  return requests.filter(({ url }) => url.startsWith('/storage')).map(({ range }) => Number(range?.slice(6, -1) ?? 0));
}

const RECOVERIES: [string, Fault[], number[]][] = [
  ['a busy server and a wrong checksum', ['busy', 'corrupt'], [0, 0, 0]],
  ['a mirror that ignores ranges', ['cut', 'ignore-range'], [0, 100_000]],
  ['a mirror that refuses ranges', ['cut', 'refuse-range'], [0, 100_000, 0]],
  ['a mirror that starts before the range', ['cut', 'early'], [0, 100_000]],
  ['a mirror that compresses', ['gzip'], [0]],
  [
    'more breaks than it has attempts, while each brings bytes',
    Array(7).fill('cut'),
    [0, 100_000, 150_000, 175_000, 187_500, 193_750, 196_875, 198_437],
  ],
];

for (const [name, faults, offsets] of RECOVERIES) {
  test.serial(`a download gets past ${name}`, async (t) => {
    const { server } = await setUp(t);
    server.faults.push(...faults);
    await assertDownloads(t);
    t.deepEqual(offsetsOf(server), offsets);
  });
}

test.serial('gives up on a file that never matches its checksum', async (t) => {
  const { server, cache } = await setUp(t);
  server.faults.push(...Array(3).fill('corrupt'));
  await t.throwsAsync(download(), refusal(/does not match its checksum/));
  t.deepEqual(readdirSync(cache), ['blobs']);
});

// This test and the next mostly sleep, so they run side by side. A download reads its settings as it starts.
test('gives up when the same bytes keep coming', async (t) => {
  const { server, home } = await setUp(t);
  server.faults.push(...Array(7).fill('ignore-range-and-cut'));
  Object.assign(process.env, { HF_ENDPOINT: server.endpoint, HF_HOME: home });
  await t.throwsAsync(download(), refusal(/^owner\/model: cannot download it from 127.* was closed/));
  t.is(server.faults.length, 1);
});

test("resumes what another container left, once it has been still, and leaves Python's alone", async (t) => {
  const { server, home, cache } = await setUp(t);
  const [left, python] = ['0123456789ab-00000000-1', '01234567'].map((tag) => `${BLOB}.${tag}.incomplete`);
  mkdirSync(join(cache, 'blobs'), { recursive: true });
  writeFileSync(join(cache, 'blobs', left), CONTENTS.subarray(0, 777));
  writeFileSync(join(cache, 'blobs', python), Buffer.alloc(9999));
  Object.assign(process.env, { HF_ENDPOINT: server.endpoint, HF_HOME: home });
  t.true(readFileSync(join(await download(), WEIGHTS)).equals(CONTENTS));
  t.deepEqual(offsetsOf(server), [777]);
  t.deepEqual(
    readdirSync(join(cache, 'blobs')).filter((name) => name.includes('.')),
    [python],
  );
});

test.serial('an interrupted download looks incomplete, and resumes', async (t) => {
  const { server, cache } = await setUp(t);
  server.faults.push('stall');
  const controller = new AbortController();
  const onProgress = ({ file }: HubProgress): void => void (file === WEIGHTS && controller.abort());
  await t.throwsAsync(download({ signal: controller.signal, onProgress }), { any: true, name: 'AbortError' });
  t.false(existsSync(join(cache, 'snapshots')));
  t.false(existsSync(join(cache, 'blobs', BLOB)));
  await assertDownloads(t);
  t.true(offsetsOf(server)[1] > 0);
});

test.serial('resumes after SIGKILL', async (t) => {
  const { server } = await setUp(t);
  server.faults.push('stall');
  const child = spawn(process.execPath, DOWNLOADER, { stdio: ['ignore', 'pipe', 'inherit'] });
  const ended = once(child, 'exit');
  for await (const line of createInterface(child.stdout)) if (line === '100000') child.kill('SIGKILL');
  await ended;
  await assertDownloads(t);
  t.deepEqual(offsetsOf(server), [0, 100_000]);
});

test.serial('a second download waits for the one in progress', async (t) => {
  const { server } = await setUp(t);
  server.faults.push('drip');
  let second: Promise<string> | undefined;
  const onProgress = ({ file }: HubProgress): void => {
    if (file === WEIGHTS) second ??= download();
  };
  t.is(await download({ onProgress }), String(await second));
  t.deepEqual(offsetsOf(server), [0]);
});

test.serial('waits out a rate limit, unless it is stopped or the wait is for hours', async (t) => {
  const { server } = await setUp(t);
  const limit = (to: RegExp, seconds: number): number =>
    server.answers.push({ to, status: 429, headers: { RateLimit: `"api";r=0;t=${seconds}` } });
  limit(/revision/, 86_400);
  await t.throwsAsync(download(), refusal(/429 and asks to wait 86401 s.*try again later/));
  limit(/tree/, 250);
  const controller = new AbortController();
  const onWait = (seconds: number): void => controller.abort(new Error(`stopped at ${seconds}`));
  await t.throwsAsync(download({ signal: controller.signal, onWait }), { message: 'stopped at 251' });
  limit(/resolve.*safetensors/, 0);
  let waitedOut = false;
  await assertDownloads(t, {
    onWait: (seconds) => setTimeout(() => (waitedOut = true), 1000 * seconds),
    onProgress: ({ file }) => file === WEIGHTS && t.true(waitedOut),
  });
});

test('reads the wait from RateLimit when a limit is spent, and otherwise from Retry-After', (t) => {
  const wait = (status: number, headers: Record<string, string>): unknown =>
    requestedWait(status, new Headers(headers));
  t.is(wait(429, { RateLimit: '"pages";r=9;t=200, "api" ; r = 0 ; t = 55', 'Retry-After': '3' }), 56);
  t.is(wait(429, { RateLimit: '"api";r=10;t=55', 'Retry-After': '3' }), 3);
  t.is(wait(503, { RateLimit: '"api";r=0;t=55' }), undefined);
  t.true(Number(wait(503, { 'Retry-After': new Date(Date.now() + 90_000).toUTCString() })) > 60);
});

test.serial('the time-outs limit silence and not duration, and may be too long for a timer', async (t) => {
  const { server } = await setUp(t);
  Object.assign(process.env, { HF_HUB_ETAG_TIMEOUT: '1500000000', HF_HUB_DOWNLOAD_TIMEOUT: '1' });
  server.faults.push('stall', 'drip');
  await assertDownloads(t);
  t.deepEqual(offsetsOf(server), [0, 100_000]);
  process.env.HF_HUB_ETAG_TIMEOUT = '0.05';
  server.answers.push({ to: /revision/ });
  const warnings: string[] = [];
  await download({ onWarning: (message) => warnings.push(message) });
  t.regex(warnings[0], /no answer for 0.05 s, which HF_HUB_ETAG_TIMEOUT sets/);
  process.env.HF_HUB_ETAG_TIMEOUT = 'soon';
  await t.throwsAsync(download(), refusal(/HF_HUB_ETAG_TIMEOUT is "soon"/));
});
