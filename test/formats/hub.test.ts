import { existsSync, readdirSync, readFileSync, readlinkSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test, { type ExecutionContext } from 'ava';
import { openWeights } from '../../formats/checkpoint.js';
import { type HubOptions, type HubProgress, resolveHubModel, selectDiffusersFiles } from '../../formats/hub.js';
import { commitOf, type HubRepository, type HubServer, startHubServer } from './hub-server.js';
import { fixture, ramp, refusal, tempFolder } from './support.js';

const WEIGHTS = 'unet/diffusion_pytorch_model.safetensors';
const HALF_WEIGHTS = 'unet/diffusion_pytorch_model.fp16.safetensors';
const CONTENTS = Buffer.from(ramp(200_000));
const FILES = {
  'model_index.json': '{}',
  'README.md': 'read me',
  'scheduler/scheduler_config.json': '{}',
  'tokenizer/merges.txt': '',
  'unet/config.json': '{"a": 1}',
  [HALF_WEIGHTS]: 'half',
  [WEIGHTS]: CONTENTS,
};

/** The settings are environment variables, so these tests run one at a time. */
async function setUp(
  t: ExecutionContext,
  repository: HubRepository = { files: FILES },
): Promise<{ server: HubServer; home: string; cache: string }> {
  const server = await startHubServer({ 'owner/model': repository });
  t.teardown(server.close);
  const home = tempFolder(t);
  for (const name of Object.keys(process.env)) if (/^(HF_|HUGGING|TRANSFORMERS_)/.test(name)) delete process.env[name];
  Object.assign(process.env, { HF_ENDPOINT: server.endpoint, HF_HOME: home });
  return { server, home, cache: join(home, 'hub', 'models--owner--model') };
}

function download(options: Partial<HubOptions> = {}): Promise<string> {
  return resolveHubModel('owner/model', { select: selectDiffusersFiles, ...options });
}

function select(...paths: string[]): string[] {
  return selectDiffusersFiles(paths.map((path) => ({ path, size: 1 }))).sort();
}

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

test.serial('retries a busy server, a broken transfer and a wrong checksum', async (t) => {
  for (const faults of [
    ['busy', 'corrupt'],
    ['cut', 'ignore-range'],
  ] as const) {
    const { server } = await setUp(t);
    server.faults.push(...faults);
    t.true(readFileSync(join(await download(), WEIGHTS)).equals(CONTENTS));
    t.deepEqual(server.faults, []);
  }
});

test.serial('gives up on a file that never matches its checksum', async (t) => {
  const { server, cache } = await setUp(t);
  server.faults.push(...Array(4).fill('corrupt'));
  await t.throwsAsync(download(), refusal(/does not match its checksum/));
  t.deepEqual(readdirSync(cache), ['blobs']);
});

test.serial('an interrupted download looks incomplete, and resumes', async (t) => {
  const { server, cache } = await setUp(t);
  server.faults.push('stall');
  const controller = new AbortController();
  const onProgress = ({ file }: HubProgress): void => void (file === WEIGHTS && controller.abort());
  await t.throwsAsync(download({ signal: controller.signal, onProgress }), { any: true, name: 'AbortError' });
  t.false(existsSync(join(cache, 'snapshots')));
  t.false(readdirSync(join(cache, 'blobs')).some((name) => /^[0-9a-f]{64}$/.test(name)));
  t.true(readFileSync(join(await download(), WEIGHTS)).equals(CONTENTS));
  t.true(server.requests.some(({ range }) => /^bytes=[1-9]\d*-$/.test(range ?? '')));
});

test.serial('explains gated and missing repositories, and reads the token', async (t) => {
  const { home } = await setUp(t, { files: FILES, gatedToken: 'test-token' });
  await t.throwsAsync(download(), refusal(/gated; accept its terms at .* set HF_TOKEN/));
  await t.throwsAsync(download({ revision: 'v2' }), refusal(/no branch, tag or commit "v2"/));
  await t.throwsAsync(resolveHubModel('owner/other', { select: selectDiffusersFiles }), refusal(/no such model/));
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
  await t.throwsAsync(resolveHubModel('../a', { select: selectDiffusersFiles }), refusal(/not a Hub id/));
});

test.serial("shards open through the cache's links", async (t) => {
  const shard = 'model-00001-of-00001.safetensors';
  const index = JSON.stringify({ weight_map: { F32: shard } });
  await setUp(t, {
    files: { [shard]: readFileSync(fixture('types.safetensors')), 'model.safetensors.index.json': index },
  });
  t.true(openWeights(await download()).has('F32'));
});

test('selects one set of weights for each needed component', (t) => {
  const needed = [
    'model_index.json',
    'text_encoder/config.json',
    'text_encoder/pytorch_model.bin',
    'tokenizer/merges.txt',
    'tokenizer/vocab.json',
    WEIGHTS,
    'vae/diffusion_pytorch_model.fp16.safetensors',
  ];
  const others = [
    'v1-5-pruned.safetensors',
    'v1-5.ckpt',
    'safety_checker/config.json',
    'safety_checker/model.safetensors',
    HALF_WEIGHTS,
    'unet/diffusion_pytorch_model.bin',
    'unet/diffusion_pytorch_model.non_ema.safetensors',
    'vae/diffusion_pytorch_model.safetensors.index.json',
  ];
  t.deepEqual(select(...others, ...needed), needed);
  const flat = ['config.json', 'diffusion_pytorch_model.safetensors', 'model_index.json', 'scheduler_config.json'];
  t.deepEqual(select('diffusion_pytorch_model.bin', 'modeling_ddpm.py', 'images/a.png', ...flat), flat);
  t.throws(() => select('v1-5-pruned.safetensors'), refusal(/no weights in the diffusers layout.*v1-5-pruned/));
});
