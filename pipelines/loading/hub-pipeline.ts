// Which files of a pipeline on the Hub a job needs.
import { type HubFile, type SelectFiles, selectDiffusersFiles } from '../../formats/hub/select.js';
import { COMPANION_FOLDERS, COMPONENT_FOLDERS, DENOISER_FOLDERS, TOKENIZER_FOLDERS } from '../../models/families.js';
import { EXPORTED_VAE_FOLDERS, VAE_FOLDER } from './other-vae.js';

const NETWORKS = [...COMPONENT_FOLDERS, ...COMPANION_FOLDERS].filter((folder) => !TOKENIZER_FOLDERS.includes(folder));
const SETTINGS = ['scheduler', ...TOKENIZER_FOLDERS];

export const EVERY_NETWORK = [...DENOISER_FOLDERS, ...NETWORKS];

/** The folders in `replaced` are left out, and of those in `refilled` only the config is fetched. */
export function selectModel(replaced: readonly string[] = [], refilled: readonly string[] = []): SelectFiles {
  return (files: HubFile[]) => {
    const hasVae = files.some(({ path }) => path.startsWith(`${VAE_FOLDER}/`));
    const standsFor = (folder: string): string => (EXPORTED_VAE_FOLDERS.includes(folder) ? VAE_FOLDER : folder);
    const all = [...NETWORKS, ...(hasVae ? [] : EXPORTED_VAE_FOLDERS)];
    const networks = all.filter((folder) => !replaced.includes(standsFor(folder)));
    const isRefilled = (folder: string): boolean => refilled.includes(standsFor(folder));
    return selectDiffusersFiles(files, {
      denoisers: DENOISER_FOLDERS,
      networks,
      settings: SETTINGS,
      configsOnly: [...DENOISER_FOLDERS, ...networks].filter(isRefilled),
    });
  };
}
