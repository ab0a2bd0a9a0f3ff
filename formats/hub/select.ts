import { UserError } from '../../errors.js';
import { oneLine } from '../file-errors.js';
import {
  CONFIG_FILE,
  isAmbiguous,
  isWeightFile,
  type ListedFile,
  type RankedSet,
  rankWeightSets,
} from '../weights/files.js';

export interface HubFile {
  path: string;
  size: number;
}

/** Chooses the paths to download. It throws a UserError if the files do not make what is needed. */
export type SelectFiles = (files: HubFile[]) => string[];

/** The names of the folders to fetch. Those that a repository lacks are skipped. */
export interface ComponentFolders {
  /** Only the first that is there is fetched. Without any, the denoiser is at the top, as in early DDPM repositories. */
  readonly denoisers: readonly string[];
  /** The other folders with a config and weights. */
  readonly networks: readonly string[];
  /** Folders without weights, such as a scheduler's or a tokenizer's. */
  readonly settings: readonly string[];
  /** Those among the denoisers and networks whose weights come from elsewhere. */
  readonly configsOnly?: readonly string[];
}

const TOP = '';
const PIPELINE_SETTINGS = ['model_index.json', 'scheduler_config.json'];
/** A listing tells a Git LFS pointer that was committed as a file only by its size. */
const LONGEST_LFS_POINTER = 140;

function listingOf(files: HubFile[], prefix: string): ListedFile[] {
  return files
    .filter(({ path }) => path.startsWith(prefix))
    .map(({ path, size }) => ({
      name: path.slice(prefix.length),
      isPlaceholder: size <= LONGEST_LFS_POINTER && !path.endsWith('.json'),
    }))
    .filter(({ name }) => !name.includes('/') && !name.startsWith('.'));
}

function isSetting(name: string): boolean {
  return /\.(json|txt|model|jinja)$/.test(name) && !isWeightFile(name);
}

function bestWeights(listing: ListedFile[], prefix: string): RankedSet {
  const sets = rankWeightSets(listing);
  const names = listing.map(({ name }) => name);
  // Without a config, a file of any name is a checkpoint in some other layout.
  if (sets[0]?.isComplete && !isAmbiguous(sets) && (sets[0].kind !== 'other' || names.includes(CONFIG_FILE)))
    return sets[0];
  const found = names.join(', ') || 'no files';
  const advice =
    prefix === TOP && /\.(gguf|safetensors|ckpt)\b/.test(found) ? ' (download one file, and give -m that)' : '';
  throw new UserError(
    oneLine(`no weights in the diffusers layout in ${prefix || 'its top folder'}${advice}; found ${found}`),
  );
}

/**
 * The settings and the best weights of each component. It leaves the stray settings that diffusers leaves, so a
 * pipeline that Python downloaded counts as whole.
 */
export function selectDiffusersFiles(files: HubFile[], folders: ComponentFolders): string[] {
  const present = (names: readonly string[]): string[] =>
    names.map((name) => `${name}/`).filter((prefix) => listingOf(files, prefix).length > 0);
  const pathsIn = (prefix: string, isWanted: (name: string) => boolean): string[] =>
    listingOf(files, prefix).flatMap(({ name }) => (isWanted(name) ? [prefix + name] : []));
  const [denoiser = TOP] = present(folders.denoisers);
  const configsOnly = present(folders.configsOnly ?? []);
  const networks = [denoiser, ...present(folders.networks)].flatMap((prefix) => {
    if (configsOnly.includes(prefix)) return pathsIn(prefix, (name) => name === CONFIG_FILE);
    const weights = bestWeights(listingOf(files, prefix), prefix);
    return pathsIn(prefix, (name) => name === CONFIG_FILE || weights.files.includes(name));
  });
  const isPlainPipeline =
    denoiser !== TOP &&
    (configsOnly.includes(denoiser) || bestWeights(listingOf(files, denoiser), denoiser).kind !== 'quantized');
  const top = pathsIn(TOP, (name) => (isPlainPipeline ? PIPELINE_SETTINGS.includes(name) : isSetting(name)));
  const settings = present(folders.settings).flatMap((prefix) => pathsIn(prefix, isSetting));
  return [...new Set([...top, ...settings, ...networks])];
}
