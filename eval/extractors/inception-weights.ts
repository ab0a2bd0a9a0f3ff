// Finds the FID network's weights: at a given path, in a cache, or by download.
import { createHash } from 'node:crypto';
import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { UserError } from '../../errors.js';
import { type DownloadControl, DownloadError, download } from '../../formats/download.js';
import { fileError } from '../../formats/file-errors.js';
import { hubSettings } from '../../formats/hub/settings.js';
import { InputFile } from '../../formats/input-file.js';
import { cacheFolder } from '../../paths.js';

const FILE_NAME = 'pt_inception-2015-12-05-6726825d.pth';

export const STANDARD_WEIGHTS = {
  url: `https://github.com/mseitzer/pytorch-fid/releases/download/fid_weights/${FILE_NAME}`,
  bytes: 95_628_359,
  sha256: '6726825d0af5f729cebd5821db510b11b1cfad8faad88a03f1befd49fb9129b2',
} as const;

export function sha256OfFile(path: string): string {
  const hash = createHash('sha256');
  for (const part of new InputFile(path).parts()) hash.update(part);
  return hash.digest('hex');
}

/** Where pytorch-fid keeps its own download. */
function torchCachePath(): string {
  const { TORCH_HOME, XDG_CACHE_HOME } = process.env;
  return join(
    TORCH_HOME || join(XDG_CACHE_HOME || join(homedir(), '.cache'), 'torch'),
    'hub',
    'checkpoints',
    FILE_NAME,
  );
}

function unavailable(cause: string): UserError {
  return new UserError(
    `The Inception weights are not on this machine and cannot be downloaded (${cause}). ` +
      `Get ${STANDARD_WEIGHTS.url} and pass it as --inception-weights, or use --features fashion or an ONNX file`,
    { code: 'NETWORK' },
  );
}

/** The path of a file with the standard hash. */
export async function standardWeights(control: DownloadControl): Promise<string> {
  const own = join(cacheFolder(), FILE_NAME);
  const cached = [own, torchCachePath()].find(
    (path) => existsSync(path) && sha256OfFile(path) === STANDARD_WEIGHTS.sha256,
  );
  if (cached) return cached;
  if (existsSync(own)) throw fileError(own, 'it does not match the checksum of the Inception weights; delete it');
  if (hubSettings().offline) throw unavailable('HF_HUB_OFFLINE is set');
  const url = process.env.DIFFQUANT_INCEPTION_URL || STANDARD_WEIGHTS.url;
  try {
    await download({ ...STANDARD_WEIGHTS, url }, own, control);
  } catch (error) {
    throw error instanceof DownloadError ? unavailable(error.message) : error;
  }
  return own;
}
