import pLimit from 'p-limit';
import { type ErrorCode, UserError } from '../errors.js';
import { oneLine } from './file-errors.js';
import { RepositoryCache, type Snapshot } from './hub/cache.js';
import { DeniedError, HubClient } from './hub/client.js';
import { downloadBlob } from './hub/download.js';
import { COMMIT_HASH, type RemoteFile } from './hub/listing.js';
import { retrying, TransientError } from './hub/retry.js';
import type { SelectFiles } from './hub/select.js';
import { type HubSettings, hubSettings } from './hub/settings.js';
import { isPlainRelativePath } from './input-file.js';

export { type ComponentFolders, type HubFile, selectDiffusersFiles } from './hub/select.js';

export interface HubProgress {
  /** The file that has just received bytes. */
  file: string;
  /** Over all files that were not in the cache. */
  bytes: number;
  totalBytes: number;
}

export interface HubOptions {
  /** A branch, tag or commit; `main` by default. */
  revision?: string;
  select: SelectFiles;
  /** For files that do not change: the Hub is not asked if the cache has them. */
  trustsCache?: boolean;
  signal?: AbortSignal;
  onProgress?: (progress: HubProgress) => void;
  /** The Hub has asked for a pause, which may last minutes. */
  onWait?: (seconds: number) => void;
  /** A cached copy is used that may not be what the Hub would give. */
  onWarning?: (message: string) => void;
}

interface Repository {
  readonly id: string;
  readonly revision: string;
  readonly settings: HubSettings;
  readonly cache: RepositoryCache;
}

const PARALLEL_DOWNLOADS = 4;
const ATTEMPTS = 6;
/** The first request gives up sooner, so that someone without a connection hears of it at once. */
const FIRST_REQUEST_ATTEMPTS = 4;

/** Whether `text` has the form `owner/name`. */
function isHubId(text: string): boolean {
  return /^\w[\w.-]{0,95}\/\w[\w.-]{0,95}$/.test(text) && !/--|\.\./.test(text);
}

function chooseFiles(files: RemoteFile[], select: SelectFiles): RemoteFile[] {
  const paths = select(files.map(({ path, size }) => ({ path, size })));
  if (paths.length === 0) throw new UserError('it holds none of the files that are needed');
  return paths.map((path) => {
    const file = files.find((candidate) => candidate.path === path);
    if (!file) throw new UserError(`it has no file "${path}"`);
    return file;
  });
}

/** Brings the cache up to date, and returns the snapshot's folder. */
async function refresh(repository: Repository, hasCopy: boolean, options: HubOptions): Promise<string> {
  const { id, revision, settings, cache } = repository;
  const failure = new AbortController();
  const signal = options.signal ? AbortSignal.any([options.signal, failure.signal]) : failure.signal;
  const client = new HubClient(settings, id, revision, signal);
  const retry = { attempts: ATTEMPTS, signal, onWait: options.onWait };
  // With a copy at hand, nobody should wait for retries.
  const ask = <T>(request: () => Promise<T>, attempts: number): Promise<T> =>
    retrying(request, { ...retry, attempts: hasCopy ? 1 : attempts });
  const commit = COMMIT_HASH.test(revision) ? revision : await ask(() => client.findCommit(), FIRST_REQUEST_ATTEMPTS);
  const listing = cache.readListing(commit) ?? (await ask(() => client.list(commit), ATTEMPTS));

  const chosen = chooseFiles(listing, options.select);
  // Files with equal contents share a blob.
  const missing = new Map(
    chosen.filter((file) => !cache.holds(commit, file)).map((file) => [cache.blobPath(file), file]),
  );
  const totalBytes = [...missing.values()].reduce((sum, { size }) => sum + size, 0);
  let bytes = 0;
  await pLimit(PARALLEL_DOWNLOADS).map(missing, async ([blobPath, file]) => {
    let reported = 0;
    const onBytes = (count: number): void => {
      bytes += count - reported;
      reported = count;
      options.onProgress?.({ file: file.path, bytes, totalBytes });
    };
    if (signal.aborted) return;
    await downloadBlob({ client, commit, file, blobPath, retry, onBytes }).catch((error) => failure.abort(error));
  });
  signal.throwIfAborted();
  cache.publish(revision, commit, listing, chosen);
  return cache.snapshotFolder(commit);
}

function describe(error: UserError, { endpoint }: HubSettings): string {
  if (!(error instanceof TransientError)) return error.message;
  const advice = error.waitSeconds ? 'try again later' : 'check the connection and try again';
  return `cannot download it from ${new URL(endpoint).host} (${error.message}); ${advice}`;
}

function codeOf(error: UserError): ErrorCode {
  if (error instanceof TransientError) return 'NETWORK';
  return error instanceof DeniedError ? 'NOT_FOUND' : error.code;
}

/** Downloads the chosen files of a model into the standard cache, and returns the snapshot's folder. */
export async function resolveHubModel(id: string, options: HubOptions): Promise<string> {
  const { revision = 'main', select, signal, onWarning } = options;
  if (!isHubId(id)) throw new UserError(oneLine(`"${id}" is not a Hub id; expected owner/name`));
  if (!isPlainRelativePath(revision)) throw new UserError(oneLine(`"${revision}" is not a branch, tag or commit`));
  signal?.throwIfAborted();
  const settings = hubSettings();
  const cache = new RepositoryCache(settings, id);
  const cached = cache.findSnapshot(revision, select);
  const use = ({ folder, standIns }: Snapshot): string => {
    if (standIns.length > 0) onWarning?.(`${id}: its best weights are not cached; using ${standIns.join(', ')}`);
    return folder;
  };
  // A commit never changes.
  if (
    cached &&
    (settings.offline || options.trustsCache || (cached.commit === revision && cached.standIns.length === 0))
  )
    return use(cached);
  if (settings.offline) {
    throw new UserError(`${id}: not all of it is in ${settings.cacheFolder}; unset HF_HUB_OFFLINE to download it`, {
      code: 'NOT_FOUND',
    });
  }

  try {
    return await refresh({ id, revision, settings, cache }, cached !== undefined, options);
  } catch (error) {
    signal?.throwIfAborted();
    if (!(error instanceof UserError)) throw error;
    if (!cached || !(error instanceof TransientError || error instanceof DeniedError)) {
      throw new UserError(oneLine(`${id}: ${describe(error, settings)}`), { code: codeOf(error) });
    }
    onWarning?.(oneLine(`${id}: using the cached copy, since the Hub did not serve it (${error.message})`));
    return use(cached);
  }
}
