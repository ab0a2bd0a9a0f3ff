// A model in one file. What the file leaves out comes from the model that it is known to be, or from `--config`.
import { existsSync } from 'node:fs';
import { basename, join } from 'node:path';
import { UserError } from '../../errors.js';
import { fileError, oneLine } from '../../formats/file-errors.js';
import { isWeightFile } from '../../formats/weights/files.js';
import { folderSource, type WeightSource } from '../../formats/weights/source.js';
import type { Tensors } from '../../formats/weights/views.js';
import { COMPONENT_FOLDERS, TOKENIZER_FOLDERS } from '../../models/families.js';
import type { Components } from '../../models/family.js';
import { findAutoencoder } from '../../models/single-file/autoencoder.js';
import {
  describeContents,
  type FoundDenoiser,
  findDenoiserIn,
  readSingleFile,
} from '../../models/single-file/contents.js';
import type { HubFolder, PublishedModel } from '../../models/single-file/layout.js';
import { encoderWanted } from '../../models/single-file/text-encoders.js';
import { packagePath } from '../../paths.js';
import type { Job } from '../job.js';
import { download } from './download.js';
import { VAE_FOLDER } from './other-vae.js';
import { describeEncoder, encodersIn, fileDenoiser, inPlaceOf, markedSchedule, withEncoders } from './parts.js';

const TOKENIZER_FILE =
  /^(tokenizer(_config)?\.json|special_tokens_map\.json|added_tokens\.json|vocab\.json|merges\.txt|chat_template\.jinja)$/;

export interface SingleFile {
  readonly path: string;
  readonly tensors: Tensors;
  readonly denoiser: FoundDenoiser;
}

/** The part of a model's files that this fills in. */
interface Pipeline {
  readonly name: string;
  readonly denoiser: WeightSource;
  readonly components: Components;
  readonly scheduler?: string;
  readonly schedulerChanges?: PublishedModel['scheduler'];
  readonly index?: string;
  readonly published?: PublishedModel;
}

/** Undefined for a file that may be an upscaler's. */
export function openSingleFile(path: string): SingleFile | undefined {
  const tensors = readSingleFile(path);
  const denoiser = findDenoiserIn(tensors);
  const problem = denoiser?.layout?.whyUnsupported?.(denoiser.tensors);
  if (problem) throw fileError(path, problem);
  if (denoiser) return { path, tensors, denoiser };
  const contents = describeContents(tensors);
  if (contents) throw fileError(path, `it holds ${contents}`);
  return undefined;
}

/** A part with a config and no weights, until a file brings those. */
function vacancy(origin: string, config: object): WeightSource {
  const tensors = (): never => {
    throw fileError(origin, 'it lacks one of its parts');
  };
  return { origin, files: () => [], config: () => config, tensors };
}

/** The pipeline of the well-known model that the file is, without weights or tokenizers. */
export function publishedPipeline({ path, tensors, denoiser }: SingleFile, job: Job): Pipeline {
  const published = denoiser.layout?.identify(denoiser.tensors, basename(path));
  if (!published) {
    const what = denoiser.layout ? 'a denoiser of an unusual shape' : "a denoiser under diffusers' names";
    throw fileError(path, `it holds ${what}, and no config; give --config the folder or Hub id of a pipeline like it`);
  }
  const marked = markedSchedule(tensors);
  if (published.doubt && !marked) job.warn(`${path}: ${published.doubt}`);
  const folder = packagePath('assets', 'pipelines', published.pipeline);
  const components = Object.entries(published.components).map(([name, config]) => [name, vacancy(path, config)]);
  return {
    name: path,
    denoiser: vacancy(path, published.denoiser),
    components: Object.fromEntries(components),
    scheduler: join(folder, 'scheduler_config.json'),
    schedulerChanges: marked ?? published.scheduler,
    index: join(folder, 'model_index.json'),
    published,
  };
}

/** The pipeline with all the parts that the file holds. */
export function filledFrom<Files extends Pipeline>(pipeline: Files, { path, tensors, denoiser }: SingleFile): Files {
  const [own, vae] = [pipeline.components[VAE_FOLDER], findAutoencoder(tensors)];
  const components = { ...pipeline.components, ...(own && vae && { [VAE_FOLDER]: inPlaceOf(own, path, vae) }) };
  const filled = withEncoders({ ...pipeline, components }, encodersIn(path, tensors));
  return { ...filled, name: path, denoiser: fileDenoiser(pipeline.denoiser, path, denoiser) };
}

/** The folders of the parts for which neither the single file nor anything else has brought weights. */
function vacancies({ components }: Pipeline): string[] {
  const isVacant = (source: WeightSource): boolean =>
    !source.storedBytes && !source.files().some((path) => isWeightFile(basename(path)));
  return Object.keys(components).filter(
    (folder) => !TOKENIZER_FOLDERS.includes(folder) && isVacant(components[folder]),
  );
}

/** Transformers are mostly published without their other parts. */
export function checkFilled(files: Pipeline): void {
  const lacking = files.denoiser.storedBytes ? vacancies(files) : [];
  if (lacking.length === 0) return;
  const flags = lacking.map((folder) =>
    folder === VAE_FOLDER
      ? '--vae'
      : `--text-encoder (a ${describeEncoder(encoderWanted(files.components[folder].config()))})`,
  );
  throw fileError(
    files.name,
    `it is not a whole model; add ${flags.join(' and ')}, or give -m a pipeline's folder or Hub id, and --denoiser this file`,
  );
}

async function fetchTokenizer({ repository, folder }: HubFolder, model: string, job: Job): Promise<WeightSource> {
  const prefix = folder && `${folder}/`;
  let chosen: string[] = [];
  const select = (files: readonly { path: string }[]): string[] => {
    chosen = files
      .map(({ path }) => path)
      .filter((path) => path.startsWith(prefix) && TOKENIZER_FILE.test(path.slice(prefix.length)));
    return chosen;
  };
  try {
    const snapshot = await download(repository, undefined, select, job, { trustsCache: true });
    // The cache may hold more of the repository than this.
    const files = (): string[] =>
      chosen
        .map((path) => join(snapshot, path))
        .filter((path) => existsSync(path))
        .sort();
    return { ...folderSource(join(snapshot, folder)), files };
  } catch (error) {
    if (!(error instanceof UserError)) throw error;
    const advice = "give --config a pipeline's folder that has one, or let it be fetched once";
    throw new UserError(oneLine(`${model} holds no tokenizer: ${advice}. ${error.message}`), { code: error.code });
  }
}

/** Nothing is fetched for a model that lacks a text encoder, and is about to be refused for that. */
export async function withTokenizers<Files extends Pipeline>(files: Files, job: Job): Promise<Files> {
  if (!files.published || vacancies(files).some((folder) => folder !== VAE_FOLDER)) return files;
  const sources = { ...files.components };
  for (const [folder, place] of Object.entries(files.published.tokenizers))
    sources[folder] = await fetchTokenizer(place, files.name, job);
  const present = COMPONENT_FOLDERS.filter((folder) => folder in sources);
  return { ...files, components: Object.fromEntries(present.map((folder) => [folder, sources[folder]])) };
}
