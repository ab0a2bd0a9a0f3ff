// The folder that a long run keeps its work in. docs/formats.md describes it.

import { existsSync, readdirSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { accessing, fileError } from '../../formats/file-errors.js';
import { checkFormatVersion, checkOutputFile, readJson, writeFileAtomic } from '../../formats/files.js';
import { VERSION } from '../version.js';

const FORMAT_VERSION = 1;
const MANIFEST = 'run.json';

export function hasStateFolder(parent: string, prefix: string): boolean {
  try {
    return readdirSync(parent).some((name) => name.startsWith(prefix));
  } catch {
    return false;
  }
}

/** Makes `folder` the state of the run that `identity` describes, unless it holds anything else. Gives the release that began it. */
export function claimStateFolder(folder: string, identity: Readonly<Record<string, unknown>>): string {
  const path = join(folder, MANIFEST);
  checkOutputFile(path);

  // Hidden names are what another shard is writing just now.
  const names = existsSync(folder) ? accessing(folder, 'read', () => readdirSync(folder)) : [];
  const foreign = names.find((name) => !name.startsWith('.'));
  if (!existsSync(path)) {
    if (foreign)
      throw fileError(folder, `it holds files ("${foreign}") but no run; give --state a new or empty folder`);
    writeFileAtomic(path, `${JSON.stringify({ version: FORMAT_VERSION, release: VERSION, ...identity }, null, 2)}\n`);
  }
  const { version: _, release, ...found } = checkFormatVersion(readJson(path), FORMAT_VERSION, path);
  const wanted: Record<string, unknown> = JSON.parse(JSON.stringify(identity));
  const differing = Object.keys({ ...wanted, ...found }).filter((key) => !isDeepStrictEqual(found[key], wanted[key]));
  if (differing.length > 0) {
    throw fileError(folder, `it holds a run that differs in ${differing.join(', ')}; give --state another folder`);
  }
  return String(release);
}

/** Renames it first, so that a kill cannot leave half a state for the next run to trip over. */
export function removeStateFolder(folder: string): void {
  const doomed = `${folder}.${process.pid}.removed`;
  accessing(folder, 'write', () => {
    if (existsSync(folder)) renameSync(folder, doomed);
    rmSync(doomed, { recursive: true, force: true });
  });
}
