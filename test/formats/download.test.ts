import { createHash } from 'node:crypto';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createServer, type RequestListener } from 'node:http';
import { join } from 'node:path';
import test, { type ExecutionContext } from 'ava';
import { download } from '../../formats/download.js';
import { fid } from '../../index.js';
import { COLOUR, GREY } from '../eval/support.js';
import { listen } from './loopback.js';
import { refusal, tempFolder } from './support.js';

const BODY = Buffer.alloc(200_000, 'weights');
const KNOWN = { bytes: BODY.length, sha256: createHash('sha256').update(BODY).digest('hex') };

async function serve(t: ExecutionContext, listener: RequestListener): Promise<string> {
  const { address, close } = await listen(createServer(listener));
  t.teardown(close);
  return `${address}/file`;
}

test('a download follows a redirect and reports its progress', async (t) => {
  const url = await serve(t, (request, response) => {
    if (request.url === '/file') response.writeHead(302, { Location: '/moved' }).end();
    else response.end(BODY);
  });
  const [path, fractions] = [join(tempFolder(t), 'cache', 'w.pth'), [] as number[]];
  await download({ ...KNOWN, url }, path, { onDownload: (fraction) => fractions.push(fraction) });
  t.true(readFileSync(path).equals(BODY));
  t.is(fractions.at(-1), 1);
});

test('a failed, wrong or stopped download leaves nothing', async (t) => {
  const folder = tempFolder(t);
  const cases: [RequestListener, RegExp][] = [
    [(_, response) => response.writeHead(404).end(), /answered 404/],
    [(_, response) => response.end(Buffer.alloc(BODY.length)), /checksum/],
    [(_, response) => response.end(Buffer.concat([BODY, BODY])), /longer than/],
    [(_, response) => response.write(BODY.subarray(0, 100), () => response.destroy()), /closed/],
  ];
  for (const [listener, cause] of cases) {
    await t.throwsAsync(download({ ...KNOWN, url: await serve(t, listener) }, join(folder, 'w')), refusal(cause));
  }
  const stop = new AbortController();
  const url = await serve(t, (_, response) => response.write('w'));
  const control = { signal: stop.signal, onDownload: () => stop.abort(new Error('stopped')) };
  await t.throwsAsync(download({ ...KNOWN, url }, join(folder, 'w'), control), { message: 'stopped' });
  t.deepEqual(readdirSync(folder), []);
});

test("without Inception's weights, the error says where to get them", async (t) => {
  let requests = 0;
  const cache = join(tempFolder(t), 'cache');
  Object.assign(process.env, {
    DIFFQUANT_INCEPTION_URL: await serve(t, (_, response) => response.end(`request ${++requests}`)),
    DIFFQUANT_INCEPTION_WEIGHTS: '',
    DIFFQUANT_CACHE: cache,
    TORCH_HOME: cache,
    HF_HUB_OFFLINE: '1',
  });
  const scoring = (): Promise<unknown> => fid({ a: GREY, b: COLOUR });
  await t.throwsAsync(scoring, refusal(/OFFLINE.*mseitzer\/pytorch-fid.*`inceptionWeights`.*`features` fashion/));
  t.is(requests, 0);
  process.env.HF_HUB_OFFLINE = '0';
  await t.throwsAsync(scoring, refusal(/checksum.*mseitzer\/pytorch-fid/));
  t.deepEqual([requests, readdirSync(cache)], [1, []]);
  writeFileSync(join(cache, 'pt_inception-2015-12-05-6726825d.pth'), 'damaged');
  await t.throwsAsync(scoring, refusal(/6726825d.pth: it does not match the checksum/));
});
