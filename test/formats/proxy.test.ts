import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { createServer as createTcpServer } from 'node:net';
import { join } from 'node:path';
import test from 'ava';
import { sha256Of } from '../../formats/digests.js';
import { download as downloadFile } from '../../formats/download.js';
import { proxyFor } from '../../formats/http/proxy.js';
import { get } from '../../formats/http/request.js';
import { CONTENTS, download, setUp, WEIGHTS } from './hub-support.js';
import { listen, startHttpProxy, startSocksProxy } from './loopback.js';
import { refusal, tempFolder } from './support.js';

test('takes the proxy of the scheme, or ALL_PROXY, and the lower-case spelling first', (t) => {
  const chosen = (env: NodeJS.ProcessEnv): unknown => proxyFor(new URL('https://hub.test'), env)?.url.href;
  t.is(chosen({ HTTP_PROXY: 'a:1' }), undefined);
  t.is(chosen({ HTTPS_PROXY: 'a:1', all_proxy: 'b:1' }), 'http://a:1/');
  t.is(chosen({ HTTPS_PROXY: 'a:1', https_proxy: 'https://b:1' }), 'https://b:1/');
  t.is(chosen({ HTTPS_PROXY: 'a:1', https_proxy: '', ALL_PROXY: 'socks5://c:1' }), 'socks5h://c:1');
  t.is(chosen({ HTTPS_PROXY: 'a:1', NO_PROXY: '*', no_proxy: 'other.test' }), 'http://a:1/');
  t.throws(() => chosen({ https_proxy: 'ftp://user:secret@a' }), refusal(/^https_proxy is not (?!.*secret)/));
});

/** Whether httpx goes around the proxy. */
const EXEMPTIONS: [entries: string, url: string, isDirect: boolean][] = [
  ['a.test, *', 'https://hub.test', true],
  ['a.test, HUB.test', 'https://hub.test', true],
  ['hub.test', 'https://cdn.hub.test', true],
  ['hub.test', 'https://github.test', false],
  ['.hub.test', 'https://cdn.hub.test', true],
  ['.hub.test', 'https://hub.test', false],
  ['*.hub.test', 'https://cdn.hub.test', true],
  ['hub.test:8080', 'http://hub.test:8080', true],
  ['hub.test:8080', 'http://hub.test:8081', false],
  ['https://hub.test', 'https://hub.test', true],
  ['https://hub.test', 'http://hub.test', false],
  ['192.0.2.7', 'http://192.0.2.7:81', true],
  ['192.0.2.0/25', 'http://192.0.2.7', true],
  ['192.0.2.0/25', 'http://192.0.2.200', false],
  ['192.0.2.0/99', 'http://192.0.2.7', false],
  ['::1', 'http://[::1]:81', true],
  ['[::1]:81', 'http://[::1]:81', true],
  ['2001:db8::/32', 'http://[2001:db8::5]', true],
  [',', 'http://127.0.0.1', false],
];

test('reads NO_PROXY as Python does', (t) => {
  for (const [entries, url, isDirect] of EXEMPTIONS) {
    t.is(!proxyFor(new URL(url), { ALL_PROXY: 'a:1', NO_PROXY: entries }), isDirect, `${url} with ${entries}`);
  }
});

test.serial('every request to the Hub goes through the proxy, but for the servers in NO_PROXY', async (t) => {
  const proxy = await startHttpProxy('user:p@ss');
  t.teardown(proxy.close);
  for (const isHubExempt of [false, true]) {
    const { server } = await setUp(t);
    process.env.HTTP_PROXY = `http://user:p%40ss@127.0.0.1:${proxy.port}`;
    if (isHubExempt) process.env.NO_PROXY = new URL(server.endpoint).host;
    t.true(readFileSync(join(await download(), WEIGHTS)).equals(CONTENTS));
    t.is(proxy.targets.splice(0).length, isHubExempt ? 1 : server.requests.length);
  }
});

test.serial('a plain download goes through an HTTP or a SOCKS proxy, which looks the name up', async (t) => {
  const [http, socks] = [await startHttpProxy(), await startSocksProxy()];
  const server = await listen(createServer((_, response) => response.end(CONTENTS)));
  for (const { close } of [http, socks, server]) t.teardown(close);
  const file = { url: `http://localhost:${server.port}/w`, bytes: CONTENTS.length, sha256: sha256Of(CONTENTS) };
  for (const proxy of [http.address, `socks5://127.0.0.1:${socks.port}`]) {
    process.env.all_proxy = proxy;
    await downloadFile(file, join(tempFolder(t), 'w'));
  }
  t.deepEqual([http.targets, socks.targets], [[`GET ${file.url}`], ['localhost']]);
});

test.serial("a proxy's refusal or silence is not blamed on the server, and shows no password", async (t) => {
  const [proxy, silent] = [await startHttpProxy('user:right'), await listen(createTcpServer())];
  for (const { close } of [proxy, silent]) t.teardown(close);
  const cases: [number, string, string, number][] = [
    [proxy.port, 'http', 'the proxy answered 407', 60],
    [proxy.port, 'https', 'the proxy answered 403', 60],
    [silent.port, 'https', 'no answer for 0.1 s', 0.1],
  ];
  for (const [port, scheme, cause, seconds] of cases) {
    process.env.ALL_PROXY = `user:wrong@127.0.0.1:${port}`;
    await t.throwsAsync(get(`${scheme}://127.0.0.1:${silent.port}/`, { patience: { seconds } }), {
      message: `${cause}, through the proxy 127.0.0.1:${port} in ALL_PROXY`,
    });
  }
});
