import { existsSync, lstatSync, readdirSync, readFileSync, readlinkSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { type HubProgress, resolveHubModel } from '../../formats/hub.js';
import { openWeights } from '../../formats/weights/checkpoint.js';
import { commitOf } from './hub-server.js';
import { CONTENTS, download, FILES, HALF_WEIGHTS, selectPipeline, setUp, WEIGHTS } from './hub-support.js';
import { fixture, refusal } from './support.js';

test.serial('downloads only what is needed, once, into the standard layout', async (t) => {
  const { server, cache } = await setUp(t);
  const progress: HubProgress[] = [];
  const folder = await download({ onProgress: (event) => progress.push(event) });
  const commit = commitOf({ files: FILES });
  t.is(folder, join(cache, 'snapshots', commit));
  t.is(readFileSync(join(cache, 'refs', 'main'), 'utf8'), commit);
  t.regex(readlinkSync(join(folder, WEIGHTS)), /^\.\.\/\.\.\/\.\.\/blobs\/[0-9a-f]{64}$/);
  t.true(readFileSync(join(folder, WEIGHTS)).equals(CONTENTS));
  t.deepEqual(readdirSync(join(folder, 'unet')), ['config.json', 'diffusion_pytorch_model.safetensors']);
  t.like(progress.at(-1), { bytes: 200_010, totalBytes: 200_010 });
  server.requests.length = 0;
  t.is(await download({ revision: commit }), folder);
  t.deepEqual(server.requests, []);
  t.is(await download(), folder);
  t.true(server.requests.every(({ url }) => url.startsWith('/api/')));
});

test.serial('uses the cache when offline or when the server is down', async (t) => {
  const { server } = await setUp(t);
  process.env.HF_HUB_OFFLINE = '1';
  await t.throwsAsync(download(), refusal(/unset HF_HUB_OFFLINE/));
  t.deepEqual(server.requests, []);
  process.env.HF_HUB_OFFLINE = '0';
  const folder = await download({
    select: (files) => files.map(({ path }) => path).filter((path) => path !== WEIGHTS),
  });
  await server.close();
  t.is(await download(), folder);
  process.env.HF_HUB_OFFLINE = 'true';
  t.is(await download(), folder);
  rmSync(join(folder, 'unet', 'config.json'));
  await t.throwsAsync(download(), refusal(/not all of it/));
});

test.serial('asks for the commit, the listing and each file once, and shows the token to the Hub alone', async (t) => {
  const { server } = await setUp(t, { files: { 'config.json': '{}', 'model.bin': CONTENTS } });
  process.env.HF_TOKEN = 'test-token';
  await download();
  const seen = server.requests.map(({ method, url, authorization }) => [
    method,
    url.replace(/\w{40}/, 'C'),
    authorization,
  ]);
  t.deepEqual(seen.sort(), [
    ['GET', '/api/models/owner/model/revision/main', 'Bearer test-token'],
    ['GET', '/api/models/owner/model/tree/C', 'Bearer test-token'],
    ['GET', '/owner/model/resolve/C/config.json', 'Bearer test-token'],
    ['GET', '/owner/model/resolve/C/model.bin', 'Bearer test-token'],
    ['GET', '/storage/owner/model/C/model.bin', undefined],
  ]);
  process.env.HF_HUB_DISABLE_IMPLICIT_TOKEN = '1';
  await download();
  t.like(server.requests.slice(5), [{ authorization: undefined }]);
});

test.serial('uses the cached copy, with a warning, when the Hub will not serve the model', async (t) => {
  const repository = { files: { ...FILES }, gatedToken: '' };
  const { server } = await setUp(t, repository);
  const folder = await download();
  const warnings: string[] = [];
  const again = (): Promise<string> => download({ onWarning: (message) => warnings.push(message) });
  for (const status of [401, 403, 404, 429, 500]) {
    server.answers.push({ to: /api/, status, headers: { 'Retry-After': '600' } });
    t.is(await again(), folder);
  }
  server.answers.push({ to: /api/, status: 404, headers: { 'X-Error-Code': 'RevisionNotFound' } });
  await t.throwsAsync(again, refusal(/no branch, tag or commit "main"/));
  // A new commit can be listed, but not fetched.
  repository.files['unet/config.json'] = '{"a": 2}';
  repository.gatedToken = 'test-token';
  t.is(await again(), folder);
  t.is(warnings.filter((message) => message.includes('using the cached copy')).length, 6);
  repository.gatedToken = '';
  t.is(readFileSync(join(await again(), 'unet', 'config.json'), 'utf8'), '{"a": 2}');
});

test.serial('what diffusers fetched counts as whole offline, and better weights come when online', async (t) => {
  const files = { ...FILES, 'notes.txt': 'a', 'unet/training.json': '{}' };
  await setUp(t, { files });
  await download({ select: () => Object.keys(FILES).filter((path) => path !== WEIGHTS) });
  process.env.HF_HUB_OFFLINE = '1';
  const warnings: string[] = [];
  const folder = await download({ onWarning: (message) => warnings.push(message) });
  t.deepEqual(warnings, [`owner/model: its best weights are not cached; using ${HALF_WEIGHTS}`]);
  process.env.HF_HUB_OFFLINE = '0';
  await download({ revision: commitOf({ files }) });
  t.true(existsSync(join(folder, WEIGHTS)));
});

test.serial('repairs a damaged listing and a broken link, and can do without symbolic links', async (t) => {
  const { cache } = await setUp(t);
  const folder = await download();
  const tree = join(cache, 'trees', `${commitOf({ files: FILES })}.json`);
  const listing = readFileSync(tree, 'utf8');
  writeFileSync(tree, listing.slice(0, 50));
  rmSync(join(folder, 'unet', readlinkSync(join(folder, WEIGHTS))));
  rmSync(join(folder, 'model_index.json'));
  process.env.HF_HUB_DISABLE_SYMLINKS = '1';
  t.true(readFileSync(join(await download(), WEIGHTS)).equals(CONTENTS));
  t.true(lstatSync(join(folder, 'model_index.json')).isFile());
  t.is(readFileSync(tree, 'utf8'), listing);
});

test.serial('explains gated and missing repositories, and reads the token', async (t) => {
  const { home } = await setUp(t, { files: FILES, gatedToken: 'test-token' });
  await t.throwsAsync(download(), refusal(/gated; accept its terms at .* set HF_TOKEN/));
  await t.throwsAsync(download({ revision: 'v2' }), refusal(/no branch, tag or commit "v2"/));
  await t.throwsAsync(resolveHubModel('owner/other', { select: selectPipeline }), refusal(/no such model/));
  writeFileSync(join(home, 'token'), 'test-token\n');
  process.env.HF_TOKEN = 'wrong';
  await t.throwsAsync(download(), refusal(/gated.*check that your token/));
  delete process.env.HF_TOKEN;
  t.true(existsSync(join(await download(), WEIGHTS)));
});

test.serial('refuses names that would leave the cache', async (t) => {
  await setUp(t, { files: { ...FILES, 'unet/../../a.json': '{}' } });
  await t.throwsAsync(download(), refusal(/unsafe name/));
  await t.throwsAsync(download({ revision: '../a' }), refusal(/not a branch/));
  await t.throwsAsync(resolveHubModel('../a', { select: selectPipeline }), refusal(/not a Hub id/));
});

test.serial("shards open through the cache's links", async (t) => {
  const shard = 'model-00001-of-00001.safetensors';
  const index = JSON.stringify({ weight_map: { F32: shard } });
  await setUp(t, {
    files: { [shard]: readFileSync(fixture('types.safetensors')), 'model.safetensors.index.json': index },
  });
  t.true(openWeights(await download()).has('F32'));
});
