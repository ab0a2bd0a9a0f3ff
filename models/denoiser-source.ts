// The source of a denoiser's or an upscaler's weights: a folder, a single file, or a folder with a companion merged in.

import { existsSync, statSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { UserError } from '../errors.js';
import { fileError, oneLine } from '../formats/file-errors.js';
import { readJson } from '../formats/files.js';
import { isRecord } from '../formats/text.js';
import { readWeightFile } from '../formats/weights/checkpoint.js';
import { CONFIG_FILE, configName, filesIn, folderSource, type WeightSource } from '../formats/weights/source.js';
import { CONVENTIONS, FAMILIES } from './families.js';
import type { Companion } from './family.js';
import { withCurrentKeys } from './key-renaming.js';
import { isOnnxNetwork } from './onnx/denoiser.js';
import { surveyEdsr } from './upscalers/edsr.js';
import { surveyRealEsrgan } from './upscalers/real-esrgan.js';
import type { Survey } from './upscalers/super-resolution.js';

/** An ONNX file, or else an upscaler's checkpoint. A config.json beside it that names that class overrides what it implies. */
function fileSource(path: string): WeightSource {
  const survey = (): Survey => {
    const tensors = readWeightFile(path);
    return surveyRealEsrgan(tensors) ?? surveyEdsr(path, tensors);
  };
  const folder = dirname(path);
  return {
    origin: path,
    files: () => filesIn(folder).flatMap((name) => (name.startsWith(basename(path)) ? join(folder, name) : [])),
    config() {
      const [{ config }, beside] = [survey(), join(folder, CONFIG_FILE)];
      const stated = existsSync(beside) ? readJson(beside) : undefined;
      return isRecord(stated) && stated._class_name === config._class_name ? { ...config, ...stated } : config;
    },
    tensors: () => survey().stored,
  };
}

function classNameOf(source: WeightSource): unknown {
  const hasConfig = source.storedBytes !== undefined || existsSync(configName(source));
  const config = hasConfig && !isOnnxNetwork(source.origin) ? source.config() : undefined;
  return isRecord(config) ? config._class_name : undefined;
}

function merging(denoiser: WeightSource, { merge }: Companion, folder: string): WeightSource {
  const companion = folderSource(folder);
  return {
    origin: denoiser.origin,
    merged: folder,
    files: () => [...denoiser.files(), ...companion.files()],
    ...merge(denoiser, companion),
  };
}

function ownSource(path: string): WeightSource {
  if (statSync(path, { throwIfNoEntry: false })?.isFile()) return fileSource(path);
  const folder = folderSource(path);
  return { ...folder, tensors: () => withCurrentKeys(folder.tensors()) };
}

/** What is at a path, with the companion that a saved pipeline keeps beside it. */
export function denoiserSource(weights: WeightSource | string): WeightSource {
  if (typeof weights !== 'string') return weights;
  const own = ownSource(weights);
  for (const { companion, denoiserFolder } of FAMILIES) {
    if (!companion || denoiserFolder !== basename(resolve(weights))) continue;
    const folder = join(weights, '..', companion.folder);
    if (existsSync(folder) && classNameOf(own) === companion.joins) return merging(own, companion, folder);
  }
  return own;
}

/**
 * A denoiser with a companion that was published apart from it, in place of any beside it. Undefined if the
 * two do not go together.
 */
export function joinedSource(source: WeightSource, companion: Companion, folder: string): WeightSource | undefined {
  const own = source.merged ? ownSource(source.origin) : source;
  return classNameOf(own) === companion.joins ? merging(own, companion, folder) : undefined;
}

/** The same weights, to be run as another implementation than diffusers runs them. */
export function withConvention(source: WeightSource, name: string): WeightSource {
  if (!CONVENTIONS.includes(name))
    throw new UserError(oneLine(`Unknown convention "${name}"; choose ${CONVENTIONS.join(' or ')}, or leave it out`));
  const className = String(classNameOf(source));
  const having = FAMILIES.filter(({ conventions }) => conventions?.[name]);
  const change = having.find(({ networks }) => Object.hasOwn(networks, className))?.conventions?.[name];
  if (!change) {
    const names = having.map((family) => family.name).join(' or ');
    throw fileError(source.origin, `the convention "${name}" is only for a ${names} in the diffusers layout`);
  }
  return { ...source, config: () => change(source.config() as object) };
}
