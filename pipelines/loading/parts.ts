// Puts the weights in lone files in the places of a pipeline's own. Its configs stay, since such files have none.
import { existsSync, statSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { UserError } from '../../errors.js';
import { fileError, oneLine } from '../../formats/file-errors.js';
import { CONFIG_FILE, type WeightSource } from '../../formats/weights/source.js';
import { storedLength } from '../../formats/weights/stored-tensor.js';
import type { Tensors } from '../../formats/weights/views.js';
import type { ComponentSource } from '../../models/component.js';
import { denoiserSource } from '../../models/denoiser-source.js';
import { DENOISER_FOLDERS, FAMILIES } from '../../models/families.js';
import type { Components } from '../../models/family.js';
import { withCurrentKeys } from '../../models/key-renaming.js';
import {
  describeContents,
  type FoundDenoiser,
  findDenoiserIn,
  readSingleFile,
} from '../../models/single-file/contents.js';
import {
  encoderWanted,
  type FoundEncoder,
  findTextEncoders,
  withoutSpareBlock,
} from '../../models/single-file/text-encoders.js';
import { componentSource } from '../../quant/saved-model.js';
import { sumOf } from '../../tensor/values.js';

export interface PartOptions {
  /** For a single file: a pipeline's folder or Hub id, whose configs, schedule and tokenizers it takes. */
  readonly config?: string;
  /** Replaces the model's denoiser: a file or a folder. */
  readonly denoiser?: string;
  /** Files or folders, each of which replaces the text encoder of its kind and width. */
  readonly textEncoder?: string | readonly string[];
}

/** As they were given, to find the model again. */
export interface GivenParts extends PartOptions {
  readonly textEncoder?: string[];
}

interface Pipeline {
  readonly name: string;
  readonly denoiser: WeightSource;
  readonly components: Components;
  readonly schedulerChanges?: Readonly<Record<string, unknown>>;
}

/** An encoder that waits to learn its place. */
interface OtherEncoder extends Omit<FoundEncoder, 'tensors'> {
  readonly origin: string;
  replace(own: WeightSource): ComponentSource;
}

export interface Replacements {
  readonly denoiser?: (files: Pipeline) => Pick<Pipeline, 'denoiser' | 'schedulerChanges'>;
  readonly encoders: readonly OtherEncoder[];
}

/** `rename` may make the paths absolute. */
export function partsGiven(
  { config, denoiser, textEncoder = [] }: PartOptions,
  rename = (name: string): string => name,
): GivenParts {
  const encoders = [textEncoder].flat().map((name) => rename(name));
  return {
    ...(config !== undefined && { config: rename(config) }),
    ...(denoiser !== undefined && { denoiser: rename(denoiser) }),
    ...(encoders.length > 0 && { textEncoder: encoders }),
  };
}

export function inPlaceOf(own: WeightSource, path: string, tensors: Tensors): WeightSource {
  return {
    origin: path,
    files: () => [path, ...own.files().filter((file) => basename(file) === CONFIG_FILE)],
    config: () => own.config(),
    tensors: () => tensors,
    storedBytes: () => sumOf([...tensors.values()], storedLength),
  };
}

export function refuseContents(path: string, file: Tensors, wanted: string): never {
  const [contents, [first = 'nothing']] = [describeContents(file), file.keys()];
  throw fileError(
    path,
    contents ? `it holds ${contents}` : `it holds no ${wanted} that can be read; its tensors begin with ${first}`,
  );
}

export function fileDenoiser(own: WeightSource, path: string, { layout, tensors }: FoundDenoiser): WeightSource {
  return inPlaceOf(own, path, layout ? layout.toDiffusers(tensors) : withCurrentKeys(tensors));
}

/** Some trainers leave an empty tensor in the file to say how they changed the schedule. */
export function markedSchedule(file: Tensors): Pipeline['schedulerChanges'] {
  if (!file.has('v_pred')) return undefined;
  const fromPureNoise = file.has('ztsnr') && { rescale_betas_zero_snr: true, timestep_spacing: 'trailing' };
  return { prediction_type: 'v_prediction', ...fromPureNoise };
}

export function encodersIn(path: string, file: Tensors): OtherEncoder[] {
  return findTextEncoders(file).map(({ tensors, ...shape }) => ({
    ...shape,
    origin: path,
    replace: (own) => inPlaceOf(own, path, withoutSpareBlock(tensors, own.config())),
  }));
}

/** The folder that a path stands for: itself, or the one that it has as diffusers' or transformers' weights. */
function folderFor(path: string, what: string): string | undefined {
  const stats = statSync(path, { throwIfNoEntry: false });
  if (!stats)
    throw new UserError(`No ${what} "${oneLine(path)}": give a file or a folder that exists`, { code: 'NOT_FOUND' });
  if (stats.isDirectory()) return path;
  const isShard = /^config\.json$|\.index\.json$|-\d+-of-\d+\./.test(basename(path));
  return isShard && existsSync(join(dirname(path), CONFIG_FILE)) ? dirname(path) : undefined;
}

function otherDenoiser(path: string): Replacements['denoiser'] {
  const folder = folderFor(path, 'denoiser');
  if (folder !== undefined || /\.onnx$/i.test(path)) {
    const inner = DENOISER_FOLDERS.map((name) => join(folder ?? path, name)).find((place) => existsSync(place));
    return () => ({ denoiser: denoiserSource(inner ?? folder ?? path) });
  }
  const file = readSingleFile(path);
  const found = findDenoiserIn(file) ?? refuseContents(path, file, 'denoiser');
  return ({ denoiser }) => ({ denoiser: fileDenoiser(denoiser, path, found), schedulerChanges: markedSchedule(file) });
}

function otherEncoders(path: string): OtherEncoder[] {
  const folder = folderFor(path, 'text encoder');
  if (folder !== undefined) {
    const source = componentSource(folder);
    return [{ ...encoderWanted(source.config()), origin: path, replace: () => source }];
  }
  const file = readSingleFile(path);
  const found = encodersIn(path, file);
  return found.length > 0 ? found : refuseContents(path, file, 'text encoder');
}

/** Checks what can be checked before the model is downloaded. */
export function openReplacements({ denoiser, textEncoder = [] }: PartOptions): Replacements {
  return {
    denoiser: denoiser === undefined ? undefined : otherDenoiser(denoiser),
    encoders: [textEncoder].flat().flatMap(otherEncoders),
  };
}

export function describeEncoder({ kind, width }: Omit<FoundEncoder, 'tensors'>): string {
  return `${kind} of width ${width}`;
}

export function isEncoderFolder(folder: string): boolean {
  return FAMILIES.some(({ components }) => components[folder] === 'encoder');
}

export function withEncoders<Files extends Pipeline>(files: Files, encoders: readonly OtherEncoder[]): Files {
  if (encoders.length === 0) return files;
  const components = { ...files.components };
  const places = Object.keys(components).filter(isEncoderFolder);
  const wanted = new Map(places.map((folder) => [folder, describeEncoder(encoderWanted(components[folder].config()))]));
  const taken = new Set<string>();
  for (const encoder of encoders) {
    const given = describeEncoder(encoder);
    const folder = places.find((place) => wanted.get(place) === given && !taken.has(place));
    if (folder === undefined) {
      const takes = places.length > 0 ? `one ${[...wanted.values()].join(' and one ')}` : 'no text encoder';
      throw fileError(encoder.origin, `it holds a ${given}, but ${files.name} takes ${takes}`);
    }
    components[folder] = encoder.replace(components[folder]);
    taken.add(folder);
  }
  return { ...files, components };
}

export function withReplacements<Files extends Pipeline>(files: Files, { denoiser, encoders }: Replacements): Files {
  return withEncoders({ ...files, ...denoiser?.(files) }, encoders);
}
