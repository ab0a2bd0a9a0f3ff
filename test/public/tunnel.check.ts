// It needs openssl, for a certificate, and no network.
import { execFile } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:https';
import { join } from 'node:path';
import { promisify } from 'node:util';
import test from 'ava';
import { CONTENTS, DOWNLOADER, setUp } from '../formats/hub-support.js';
import { listen, startHttpProxy, startSocksProxy } from '../formats/loopback.js';

const run = promisify(execFile);

test("an https endpoint is reached through a proxy's tunnel, and its certificate is checked", async (t) => {
  const { server, home } = await setUp(t);
  const [key, cert] = [join(home, 'key.pem'), join(home, 'cert.pem')];
  const request = 'req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -addext subjectAltName=DNS:localhost';
  await run('openssl', [...request.split(' '), '-keyout', key, '-out', cert]);
  const front = await listen(
    createServer({ key: readFileSync(key), cert: readFileSync(cert) }, ({ url }, response) => {
      if (url?.includes('/resolve/')) response.end(CONTENTS);
      else response.writeHead(307, { Location: server.endpoint + url }).end();
    }),
  );
  const [http, socks] = [await startHttpProxy('user:word'), await startSocksProxy()];
  for (const { close } of [front, http, socks]) t.teardown(close);
  const download = (cache: string, settings: object): Promise<{ stdout: string }> => {
    const env = { ...process.env, HF_ENDPOINT: `https://localhost:${front.port}`, HF_HUB_CACHE: join(home, cache) };
    return run(process.execPath, DOWNLOADER, { env: { ...env, ...settings } });
  };

  const proxies = [`http://user:word@127.0.0.1:${http.port}`, `socks5://127.0.0.1:${socks.port}`];
  for (const [index, HTTPS_PROXY] of proxies.entries()) {
    await t.throwsAsync(download('untrusted', { HTTPS_PROXY }), { message: /self.signed.*NODE_EXTRA_CA_CERTS/ });
    t.regex((await download(`${index}`, { HTTPS_PROXY, NODE_EXTRA_CA_CERTS: cert })).stdout, /200000\n$/);
  }
  t.deepEqual([...new Set([...http.targets, ...socks.targets])], [`CONNECT localhost:${front.port}`, 'localhost']);
});
