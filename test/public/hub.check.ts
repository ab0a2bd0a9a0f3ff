// The real Hub, and Python's client beside ours. DIFFQUANT_PYTHON names a Python that has huggingface_hub.
import { execFile } from 'node:child_process';
import { lstatSync, readdirSync, readFileSync, readlinkSync } from 'node:fs';
import { join, relative } from 'node:path';
import { promisify } from 'node:util';
import test from 'ava';
import { sha256Of } from '../../formats/digests.js';
import { type HubOptions, resolveHubModel } from '../../formats/hub.js';
import { openWeights } from '../../formats/weights/checkpoint.js';
import { packagePath } from '../../paths.js';
import { selectPipeline } from '../formats/hub-support.js';
import { tempFolder } from '../formats/support.js';

const PYTHON = process.env.DIFFQUANT_PYTHON;
/** With Xet, Python would keep large files in a store that the whole cache shares. */
const PYTHON_SETTINGS = { HF_HUB_DISABLE_XET: '1', HF_HUB_DISABLE_TELEMETRY: '1' };
const MODELS = [
  { id: 'facebook/dinov2-small', tensor: 'embeddings.cls_token', shape: [1, 1, 384] },
  { id: 'google/flan-t5-small', tensor: 'shared.weight', shape: [32128, 512] },
];

function useCache(cache: string, { offline }: { offline: boolean }): void {
  Object.assign(process.env, { HF_HUB_CACHE: cache, HF_HUB_OFFLINE: offline ? '1' : '0' });
}

async function fetchWithPython(id: string, paths: string[]): Promise<string> {
  const script = packagePath('test', 'reference', 'hub_client.py');
  const env = { ...process.env, ...PYTHON_SETTINGS };
  return (await promisify(execFile)(String(PYTHON), [script, id, ...paths], { env })).stdout.trim();
}

/** Every file's hash and every link's target in the repository's part of a cache. */
function contentsOf(cache: string, id: string): Record<string, string> {
  const folder = join(cache, `models--${id.replace('/', '--')}`);
  const entries = readdirSync(folder, { recursive: true, encoding: 'utf8' }).flatMap((name) => {
    const path = join(folder, name);
    if (lstatSync(path).isDirectory()) return [];
    return [[name, lstatSync(path).isSymbolicLink() ? readlinkSync(path) : sha256Of(readFileSync(path))]];
  });
  return Object.fromEntries(entries);
}

for (const { id, tensor, shape } of MODELS) {
  const options: HubOptions = { select: selectPipeline };

  test.serial(`${id} downloads${PYTHON ? ' as in Python, and each reads the cache of the other' : ''}`, async (t) => {
    const [ours, theirs] = [tempFolder(t), tempFolder(t)];
    useCache(ours, { offline: false });
    const folder = await resolveHubModel(id, options);
    t.deepEqual(openWeights(folder).get(tensor)?.shape, shape);
    t.truthy(JSON.parse(readFileSync(join(folder, 'config.json'), 'utf8')).model_type);
    if (!PYTHON) return t.log('Set DIFFQUANT_PYTHON to compare with huggingface_hub');

    const paths = readdirSync(folder);
    useCache(theirs, { offline: false });
    const reference = await fetchWithPython(id, paths);
    t.is(relative(ours, folder), relative(theirs, reference));
    t.deepEqual(contentsOf(ours, id), contentsOf(theirs, id));

    useCache(theirs, { offline: true });
    t.is(await resolveHubModel(id, options), reference);
    useCache(ours, { offline: true });
    t.is(await fetchWithPython(id, paths), folder);
  });
}
