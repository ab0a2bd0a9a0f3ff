import { existsSync, linkSync, mkdirSync, readdirSync, rmSync, statSync, symlinkSync } from 'node:fs';
import { dirname, join, posix, relative, sep } from 'node:path';
import { z } from 'zod';
import { UserError } from '../../errors.js';
import { writeFileAtomic } from '../atomic-write.js';
import { accessing } from '../file-errors.js';
import { readJson, readText } from '../text.js';
import { isWeightFile } from '../weight-files.js';
import type { HubFile, SelectFiles } from './select.js';

export interface RemoteFile extends HubFile {
  /** Git's SHA-1 of the file, or of its LFS pointer. */
  blobId: string;
  lfsSha256?: string;
  xetHash?: string;
}

export const COMMIT_HASH = /^[0-9a-f]{40}$/;

const treeSchema = z.object({
  format_version: z.literal(1),
  files: z.record(z.string(), z.object({ size: z.number() })),
});

/** One repository's part of the cache that huggingface_hub defines: blobs/, snapshots/, refs/ and trees/. */
export class RepositoryCache {
  private readonly folder: string;

  constructor(cacheFolder: string, id: string) {
    this.folder = join(cacheFolder, `models--${id.replace('/', '--')}`);
  }

  snapshotFolder(commit: string): string {
    return join(this.folder, 'snapshots', commit);
  }

  blobPath(file: RemoteFile): string {
    return join(this.folder, 'blobs', file.lfsSha256 ?? file.blobId);
  }

  /** Without symbolic links, Python keeps a file in the snapshot alone. */
  holds(commit: string, file: RemoteFile): boolean {
    return hasSize(join(this.snapshotFolder(commit), file.path), file.size) || hasSize(this.blobPath(file), file.size);
  }

  /** Makes downloaded blobs a snapshot. The listing comes first, so that a part is never taken for the whole. */
  publish(revision: string, commit: string, listing: RemoteFile[], downloaded: RemoteFile[]): void {
    const treePath = this.treePath(commit);
    if (!existsSync(treePath)) writeFileAtomic(treePath, JSON.stringify(encodeTree(listing)));
    for (const file of downloaded) {
      const path = join(this.snapshotFolder(commit), file.path);
      if (!hasSize(path, file.size)) accessing(path, 'write', () => link(this.blobPath(file), path));
    }
    if (this.commitOf(revision) !== commit) writeFileAtomic(join(this.folder, 'refs', revision), commit);
  }

  /** The snapshot of `revision`, if it holds all that `select` needs. */
  findSnapshot(revision: string, select: SelectFiles): string | undefined {
    const commit = this.commitOf(revision);
    if (!commit || !existsSync(this.snapshotFolder(commit))) return undefined;
    const folder = this.snapshotFolder(commit);
    const isCached = (path: string): boolean => existsSync(join(folder, path));
    try {
      const listing = this.readTree(commit) ?? listFolder(folder);
      const missing = select(listing).filter((path) => !isCached(path));
      // Other weights, such as the fp16 files that Python fetched, can stand in for missing ones.
      const usable = select(listing.filter(({ path }) => isCached(path) || !isWeights(path)));
      const hasStandIn = (path: string): boolean =>
        usable.some((other) => isWeights(other) && posix.dirname(other) === posix.dirname(path));
      return usable.length > 0 && usable.every(isCached) && missing.every(hasStandIn) ? folder : undefined;
    } catch (error) {
      if (error instanceof UserError) return undefined;
      throw error;
    }
  }

  private commitOf(revision: string): string | undefined {
    const ref = join(this.folder, 'refs', revision);
    const commit = !COMMIT_HASH.test(revision) && existsSync(ref) ? readText(ref).trim() : revision;
    return COMMIT_HASH.test(commit) ? commit : undefined;
  }

  private treePath(commit: string): string {
    return join(this.folder, 'trees', `${commit}.json`);
  }

  /** Older versions of huggingface_hub keep no listing. */
  private readTree(commit: string): HubFile[] | undefined {
    if (!existsSync(this.treePath(commit))) return undefined;
    const tree = treeSchema.safeParse(readJson(this.treePath(commit))).data;
    return tree && Object.entries(tree.files).map(([path, { size }]) => ({ path, size }));
  }
}

function isWeights(path: string): boolean {
  return isWeightFile(posix.basename(path));
}

function hasSize(path: string, size: number): boolean {
  return existsSync(path) && statSync(path).size === size;
}

function encodeTree(listing: RemoteFile[]): object {
  const files = listing.map(({ path, size, blobId, lfsSha256, xetHash }) => [
    path,
    { size, blob_id: blobId, ...(lfsSha256 && { lfs_sha256: lfsSha256, lfs_size: size }), xet_hash: xetHash },
  ]);
  return { format_version: 1, files: Object.fromEntries(files) };
}

function listFolder(folder: string): HubFile[] {
  return readdirSync(folder, { recursive: true, encoding: 'utf8' }).flatMap((path) => {
    const stats = statSync(join(folder, path), { throwIfNoEntry: false });
    return stats?.isFile() ? [{ path: path.replaceAll(sep, '/'), size: stats.size }] : [];
  });
}

function link(blob: string, path: string): void {
  mkdirSync(dirname(path), { recursive: true });
  rmSync(path, { force: true });
  try {
    symlinkSync(relative(dirname(path), blob), path);
  } catch {
    // Either another process has just made it, or this is Windows, where symbolic links need a privilege.
    if (!existsSync(path)) linkSync(blob, path);
  }
}
