// A commit's list of files, and the form in which huggingface_hub caches it.
import { z } from 'zod';
import { isPlainRelativePath } from '../input-file.js';
import type { HubFile } from './select.js';

export interface RemoteFile extends HubFile {
  /** Git's SHA-1 of the file, or of its LFS pointer. */
  blobId: string;
  lfsSha256?: string;
  xetHash?: string;
}

export const COMMIT_HASH = /^[0-9a-f]{40}$/;

const entrySchema = z.object({
  size: z.number(),
  blob_id: z.string(),
  lfs_sha256: z.string().optional(),
  xet_hash: z.string().optional(),
});
const treeSchema = z.object({ format_version: z.literal(1), files: z.record(z.string(), entrySchema) });

/** The hash of the contents, which is also their name in the cache. */
export function hashOf(file: RemoteFile): string {
  return file.lfsSha256 ?? file.blobId;
}

/** The path and the hash both become paths in the cache. */
export function isSafe(file: RemoteFile): boolean {
  const hasSize = Number.isSafeInteger(file.size) && file.size >= 0;
  return hasSize && isPlainRelativePath(file.path) && /^[0-9a-f*]{40,64}$/.test(hashOf(file));
}

/** A gated repository shows stars for its hashes until its terms are accepted. */
export function isMasked(file: RemoteFile): boolean {
  return hashOf(file).includes('*') || Boolean(file.xetHash?.includes('*'));
}

export function encodeTree(listing: RemoteFile[]): string {
  const files = listing
    .toSorted((a, b) => (a.path < b.path ? -1 : 1))
    .map(({ path, size, blobId, lfsSha256, xetHash }) => [
      path,
      { size, blob_id: blobId, ...(lfsSha256 && { lfs_sha256: lfsSha256, lfs_size: size }), xet_hash: xetHash },
    ]);
  return JSON.stringify({ format_version: 1, files: Object.fromEntries(files) }, null, 1);
}

/** Undefined for a listing that must be fetched again. */
export function decodeTree(json: unknown): RemoteFile[] | undefined {
  const tree = treeSchema.safeParse(json).data;
  if (!tree) return undefined;
  const files = Object.entries(tree.files).map(([path, entry]) => ({
    path,
    size: entry.size,
    blobId: entry.blob_id,
    lfsSha256: entry.lfs_sha256,
    xetHash: entry.xet_hash,
  }));
  return files.every((file) => isSafe(file) && !isMasked(file)) ? files : undefined;
}
