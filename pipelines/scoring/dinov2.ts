// Finds the DINOv2 network that `--features` names.
import { existsSync } from 'node:fs';
import { basename, join, resolve } from 'node:path';
import { openDinov2 } from '../../eval/extractors/dinov2.js';
import type { Extractor } from '../../eval/extractors/features.js';
import type { ResizeName } from '../../eval/extractors/preprocess.js';
import { type SelectFiles, selectDiffusersFiles } from '../../formats/hub/select.js';
import { CONFIG_FILE, folderSource } from '../../formats/weights/source.js';
import type { Job } from '../job.js';
import { download, meansHub } from '../loading/download.js';

const DINOV2 = 'dinov2';
/** The size behind published scores, which no other size's compare with. */
const USUAL_SIZE = 'facebook/dinov2-large';

const selectNetwork: SelectFiles = (files) =>
  selectDiffusersFiles(files, { denoisers: [], networks: [], settings: [] });

/** A statistics file may have the authors' networks downloaded, and no others. */
export function isPublishedDinov2(name: string): boolean {
  return /^facebook\/dinov2-(small|base|large)$/.test(name);
}

export function meansDinov2(features: string): boolean {
  return features === DINOV2 || existsSync(join(features, CONFIG_FILE)) || meansHub(features, undefined);
}

export async function locateDinov2(features: string, resize: ResizeName | undefined, job: Job): Promise<Extractor> {
  if (features !== DINOV2 && existsSync(features)) {
    return openDinov2(basename(resolve(features)), folderSource(features), resize);
  }
  const id = features === DINOV2 ? USUAL_SIZE : features;
  return openDinov2(id, folderSource(await download(id, undefined, selectNetwork, job)), resize);
}
