import { join } from 'node:path';
import type { ExecutionContext } from 'ava';
import { type HubFile, type HubOptions, resolveHubModel, selectDiffusersFiles } from '../../formats/hub.js';
import { type HubRepository, type HubServer, startHubServer } from './hub-server.js';
import { tempFolder } from './support.js';

export const WEIGHTS = 'unet/diffusion_pytorch_model.safetensors';
export const HALF_WEIGHTS = 'unet/diffusion_pytorch_model.fp16.safetensors';
/** No stretch of it repeats, so bytes in the wrong place show. */
export const CONTENTS = Buffer.from(Uint32Array.from({ length: 50_000 }, (_, i) => i).buffer);
export const FILES = {
  'model_index.json': '{}',
  'README.md': 'read me',
  'scheduler/scheduler_config.json': '{}',
  'tokenizer/merges.txt': '',
  'unet/config.json': '{"a": 1}',
  [HALF_WEIGHTS]: 'half',
  [WEIGHTS]: CONTENTS,
};

/** The settings are environment variables, so the tests that call this run one at a time. */
export async function setUp(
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

export function selectPipeline(files: HubFile[]): string[] {
  return selectDiffusersFiles(files, {
    denoisers: ['transformer', 'unet'],
    networks: ['vae', 'text_encoder'],
    settings: ['scheduler', 'tokenizer'],
  });
}

export function download(options: Partial<HubOptions> = {}): Promise<string> {
  return resolveHubModel('owner/model', { select: selectPipeline, ...options });
}

/** Node's arguments for a process of its own that downloads `WEIGHTS`, and prints its bytes as they reach the disk. */
export const DOWNLOADER = [
  ...process.execArgv,
  '--input-type=module',
  '--eval',
  `const { resolveHubModel } = await import(${JSON.stringify(new URL('../../formats/hub.js', import.meta.url))});
   await resolveHubModel('owner/model', { select: () => ['${WEIGHTS}'], onProgress: (p) => console.log(p.bytes) });`,
];
