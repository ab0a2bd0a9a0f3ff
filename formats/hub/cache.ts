import { existsSync, linkSync, mkdirSync, readdirSync, rmSync, statSync, symlinkSync } from 'node:fs';
import { dirname, join, posix, relative, sep } from 'node:path';
import { writeFileAtomic } from '../atomic-write.js';
import { accessing } from '../file-errors.js';
import { InputFile } from '../input-file.js';
import { readJson, readText } from '../text.js';
import { unlessRefused } from '../unless-refused.js';
import { isWeightFile } from '../weights/files.js';
import { COMMIT_HASH, decodeTree, encodeTree, hashOf, isMasked, type RemoteFile } from './listing.js';
import type { HubFile, SelectFiles } from './select.js';
import type { HubSettings } from './settings.js';

export interface Snapshot {
  readonly commit: string;
  readonly folder: string;
  /** Weights that are cached where better ones are not, such as the fp16 files that Python fetched. */
  readonly standIns: string[];
}

/** By the Cache Directory Tagging Standard, this tells backup tools to skip a folder. */
const CACHE_TAG = 'Signature: 8a477f597d28d172789f06886806bc55\n';

/** One repository's part of the cache that huggingface_hub defines: blobs/, snapshots/, refs/ and trees/. */
export class RepositoryCache {
  private readonly folder: string;

  constructor(
    private readonly settings: HubSettings,
    id: string,
  ) {
    this.folder = join(settings.cacheFolder, `models--${id.replace('/', '--')}`);
  }

  snapshotFolder(commit: string): string {
    return join(this.folder, 'snapshots', commit);
  }

  blobPath(file: RemoteFile): string {
    return join(this.folder, 'blobs', hashOf(file));
  }

  /** Without symbolic links, Python keeps a file in the snapshot alone. */
  holds(commit: string, file: RemoteFile): boolean {
    return hasSize(join(this.snapshotFolder(commit), file.path), file.size) || hasSize(this.blobPath(file), file.size);
  }

  /** Older versions of huggingface_hub keep no listing. */
  readListing(commit: string): RemoteFile[] | undefined {
    return decodeTree(unlessRefused(() => readJson(this.treePath(commit))));
  }

  /**
   * Makes downloaded blobs a snapshot. The listing comes first, so that a part is never taken for the whole. A cache
   * that is read-only still serves the files that it has.
   */
  publish(revision: string, commit: string, listing: RemoteFile[], chosen: RemoteFile[]): void {
    const pathOf = (file: RemoteFile): string => join(this.snapshotFolder(commit), file.path);
    const unlinked = chosen.filter((file) => !hasSize(pathOf(file), file.size));
    const record = (path: string, text: string): void =>
      unlinked.length > 0 ? writeFileAtomic(path, text) : unlessRefused(() => writeFileAtomic(path, text));
    if (!this.readListing(commit) && !listing.some(isMasked)) record(this.treePath(commit), encodeTree(listing));
    for (const file of unlinked) accessing(pathOf(file), 'write', () => this.link(this.blobPath(file), pathOf(file)));
    if (this.commitOf(revision) !== commit) record(join(this.folder, 'refs', revision), commit);
    const tag = join(this.settings.cacheFolder, 'CACHEDIR.TAG');
    if (!existsSync(tag)) unlessRefused(() => writeFileAtomic(tag, CACHE_TAG));
  }

  /** The snapshot of `revision`, if it holds all that `select` needs. */
  findSnapshot(revision: string, select: SelectFiles): Snapshot | undefined {
    const commit = this.commitOf(revision);
    if (!commit || !existsSync(this.snapshotFolder(commit))) return undefined;
    const folder = this.snapshotFolder(commit);
    const isCached = (path: string): boolean => existsSync(join(folder, path));
    return unlessRefused(() => {
      const listing = this.readListing(commit) ?? listFolder(folder);
      const best = select(listing);
      const usable = select(listing.filter(({ path }) => isCached(path) || !isWeights(path)));
      const standIns = usable.filter((path) => !best.includes(path));
      const isCovered = (path: string): boolean =>
        isCached(path) || standIns.some((other) => posix.dirname(other) === posix.dirname(path));
      const isWhole = usable.length > 0 && usable.every(isCached) && best.every(isCovered);
      return isWhole ? { commit, folder, standIns } : undefined;
    });
  }

  private commitOf(revision: string): string | undefined {
    if (COMMIT_HASH.test(revision)) return revision;
    const commit = unlessRefused(() => readText(join(this.folder, 'refs', revision)).trim());
    return commit && COMMIT_HASH.test(commit) ? commit : undefined;
  }

  private treePath(commit: string): string {
    return join(this.folder, 'trees', `${commit}.json`);
  }

  /** Windows needs a privilege for symbolic links, and FAT has no links of either kind. */
  private link(blob: string, path: string): void {
    mkdirSync(dirname(path), { recursive: true });
    rmSync(path, { force: true });
    const links = [() => symlinkSync(relative(dirname(path), blob), path), () => linkSync(blob, path)];
    for (const makeLink of this.settings.symlinks ? links : links.slice(1)) {
      try {
        makeLink();
        return;
      } catch {
        // Another process may just have made it.
        if (existsSync(path)) return;
      }
    }
    writeFileAtomic(path, new InputFile(blob).parts());
  }
}

function isWeights(path: string): boolean {
  return isWeightFile(posix.basename(path));
}

export function hasSize(path: string, size: number): boolean {
  return existsSync(path) && statSync(path).size === size;
}

function listFolder(folder: string): HubFile[] {
  return readdirSync(folder, { recursive: true, encoding: 'utf8' }).flatMap((path) => {
    const stats = statSync(join(folder, path), { throwIfNoEntry: false });
    return stats?.isFile() ? [{ path: path.replaceAll(sep, '/'), size: stats.size }] : [];
  });
}
