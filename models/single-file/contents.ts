// What a lone weight file holds: a denoiser that some family knows, or something to name in an error.
import { readWeightFile } from '../../formats/weights/checkpoint.js';
import { type Tensors, under } from '../../formats/weights/views.js';
import { FAMILIES } from '../families.js';
import { findAutoencoder } from './autoencoder.js';
import type { SingleFileLayout } from './layout.js';
import { findTextEncoders } from './text-encoders.js';

const DENOISER_PREFIXES = ['model.diffusion_model.', 'diffusion_model.'];

const UNSUPPORTED = 'which is not supported';
const AS_FOLDER = 'which is read only from a folder in the diffusers layout';

/** The first whose pattern matches a tensor's name counts, so what resembles a model comes before that model. */
const OTHER_FILES: readonly (readonly [RegExp, string])[] = [
  [/\.(lora[._](down|up|A|B)|lora\.down|hada_w1_a|lokr_w1)\b/, 'a LoRA; give it with --lora, and its model with -m'],
  [/^(string_to_param\.|emb_params$|clip_[lg]$)/, 'a textual inversion; give it with --embedding, and a model with -m'],
  [/(^|\.)(input_hint_block|controlnet_\w+)\./, `a ControlNet, ${UNSUPPORTED}`],
  [/^(ip_adapter|image_proj)\./, `an IP-Adapter, ${UNSUPPORTED}`],
  [/\.motion_modules\./, `an AnimateDiff motion module, ${AS_FOLDER}; give that with --motion-adapter`],
  [/(^|\.)joint_blocks\./, `Stable Diffusion 3, ${UNSUPPORTED}`],
  [/(^|\.)distilled_guidance_layer\./, `Chroma, ${UNSUPPORTED}`],
  [/(^|\.)individual_token_refiner\./, `a Hunyuan model, ${UNSUPPORTED}`],
  [/(^|\.)transformer_blocks\.0\.img_mod\./, `Qwen-Image, ${UNSUPPORTED}`],
  [/(^|\.)time_stack\./, `Stable Video Diffusion, ${UNSUPPORTED}`],
  [/(^|\.)clip_txt_pooled_mapper\./, `Stable Cascade, ${UNSUPPORTED}`],
  [/(^|\.)head\.modulation$/, `Wan under its authors' names, ${AS_FOLDER}`],
  [/(^|\.)y_embedder\.embedding_table\./, `a DiT under its authors' names, ${AS_FOLDER}`],
  [/^(edm_mean|edm_vpred\.sigma_max)$/, `an SDXL with an EDM schedule, such as Playground 2.5, ${UNSUPPORTED}`],
];

const DIFFUSERS_DENOISER = /^(time_embedding\.linear_1|proj_out(_2)?)\.weight$/;

/** Without the prefix that a trainer's checkpoint gives them. */
export function readSingleFile(path: string): Tensors {
  const tensors = readWeightFile(path);
  const weights = under(tensors, 'state_dict.');
  return weights.size > 0 ? weights : tensors;
}

export interface FoundDenoiser {
  /** Under the file's own names. */
  readonly tensors: Tensors;
  /** Absent where those are diffusers'. */
  readonly layout?: SingleFileLayout;
}

/** Says what a file is, as in "it holds …", if that is something that cannot be a model's part. */
export function describeForeign(file: Tensors): string | undefined {
  const names = [...file.keys()];
  return OTHER_FILES.find(([pattern]) => names.some((name) => pattern.test(name)))?.[1];
}

export function findDenoiserIn(file: Tensors): FoundDenoiser | undefined {
  if (describeForeign(file)) return undefined;
  const tensors = DENOISER_PREFIXES.map((prefix) => under(file, prefix)).find(({ size }) => size > 0) ?? file;
  const layout = FAMILIES.find(({ singleFile }) => singleFile?.holds(tensors))?.singleFile;
  return layout || [...tensors.keys()].some((name) => DIFFUSERS_DENOISER.test(name)) ? { tensors, layout } : undefined;
}

/** Likewise for any file that can be told, with the flag that takes it. */
export function describeContents(file: Tensors): string | undefined {
  if (findDenoiserIn(file)) return 'a denoiser; give it with -m or --denoiser';
  const foreign = describeForeign(file);
  if (foreign) return foreign;
  if (findAutoencoder(file)) return 'a VAE; give it with --vae, and a model with -m';
  const [encoder] = findTextEncoders(file);
  return encoder && `a ${encoder.kind} text encoder; give it with --text-encoder, and a model with -m`;
}
