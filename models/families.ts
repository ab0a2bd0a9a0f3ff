// Every model family. Nothing outside this file and the families' own folders asks which one a model is.
import { dit } from './dit/family.js';
import type { Family } from './family.js';
import { flux } from './flux/family.js';
import { flux2Klein } from './flux2/family.js';
import type { DenoiserInfo } from './network.js';
import { onnxFromText, onnxSdxl, onnxWithoutText } from './onnx/family.js';
import { pixart } from './pixart/family.js';
import { sdxl } from './sdxl/family.js';
import { animateDiff, ddpm, stableDiffusion } from './unet/family.js';
import { superResolution } from './upscalers/family.js';
import { wan, wanWithClasses } from './wan/family.js';
import { zImage } from './z-image/family.js';

export const FAMILIES: readonly Family[] = [
  dit,
  ddpm,
  stableDiffusion,
  animateDiff,
  wan,
  wanWithClasses,
  superResolution,
  onnxFromText,
  onnxWithoutText,
  sdxl,
  flux2Klein,
  flux,
  zImage,
  onnxSdxl,
  pixart,
];

function distinct(pick: (family: Family) => string | readonly string[] | undefined): string[] {
  return [...new Set(FAMILIES.flatMap((family) => pick(family) ?? []))];
}

export const DENOISER_FOLDERS = distinct(({ denoiserFolder }) => denoiserFolder);
/** In the order in which a model's digest takes them, so a new family's must come last. */
export const COMPONENT_FOLDERS = distinct(({ components }) => Object.keys(components));
export const TOKENIZER_FOLDERS = distinct(({ components }) =>
  Object.keys(components).filter((folder) => components[folder] === 'tokenizer'),
);
export const COMPANION_FOLDERS = distinct(({ companion }) => companion?.folder);
export const CONVENTIONS = distinct(({ conventions = {} }) => Object.keys(conventions));

export function familyOf(denoiser: DenoiserInfo): Family {
  const family = FAMILIES.find(({ serves }) => serves(denoiser));
  if (!family) throw new Error(`no family serves ${denoiser.className}`);
  return family;
}
