import { createHash } from 'node:crypto';

/** In hex. */
export function sha256Of(data: string | Uint8Array): string {
  return createHash('sha256').update(data).digest('hex');
}

/** A name for a value in a cache. */
export function shortDigest(value: unknown, length = 32): string {
  return sha256Of(JSON.stringify(value)).slice(0, length);
}
