// Adapters are published apart from the UNets that they move.

import { existsSync, mkdirSync, realpathSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { shortDigest } from '../../formats/digests.js';
import { accessing, fileError } from '../../formats/file-errors.js';
import { companionOf, MOTION_ADAPTER } from '../../models/companions.js';
import { cacheFolder } from '../../paths.js';

function link(target: string, path: string): void {
  try {
    symlinkSync(target, path, 'junction');
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'EEXIST') throw error;
  }
}

/**
 * Gives a path of the UNet that has the adapter beside it, as in a saved pipeline. Both are links in the cache, so all
 * that loads, measures or identifies a denoiser by its path sees the pair.
 */
export function besideAdapter(unet: string, adapter: string): string {
  const inner = join(adapter, MOTION_ADAPTER);
  const folder = existsSync(inner) ? inner : adapter;
  if (!existsSync(join(folder, 'config.json'))) {
    throw fileError(adapter, 'not a motion adapter: expected a folder with config.json and weights, or a Hub id');
  }
  const targets = [unet, folder].map((path) => realpathSync(path));

  const pair = join(cacheFolder(), 'adapters', shortDigest(targets));
  accessing(pair, 'write', () => {
    mkdirSync(pair, { recursive: true });
    link(targets[0], join(pair, 'unet'));
    link(targets[1], join(pair, MOTION_ADAPTER));
  });
  if (!companionOf(join(pair, 'unet'))) {
    throw fileError(unet, 'a motion adapter needs a Stable Diffusion UNet that has no motion modules of its own');
  }
  return join(pair, 'unet');
}
