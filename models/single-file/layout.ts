// What a family declares so that its checkpoints can be read as their authors publish them: one file, without configs.

import type { Tensors } from '../../formats/weights/views.js';
import type { ModuleParts } from './modules.js';

/** A folder in a Hub repository; empty for its top. */
export interface HubFolder {
  readonly repository: string;
  readonly folder: string;
}

/** All that a single file leaves unsaid about a well-known model. */
export interface PublishedModel {
  /** It differs wherever the rest does. */
  readonly name: string;
  /** The folder in `assets/pipelines/` with its index and its schedule. */
  readonly pipeline: string;
  /** Keys that replace those of that schedule. */
  readonly scheduler?: Readonly<Record<string, unknown>>;
  readonly denoiser: object;
  /** The configs of its decoder and its text encoders, by folder. */
  readonly components: Readonly<Record<string, object>>;
  readonly tokenizers: Readonly<Record<string, HubFolder>>;
  /** A warning, where the tensors leave room for doubt. */
  readonly doubt?: string;
}

/** Each function takes the denoiser's tensors under their authors' names, without a checkpoint's prefix. */
export interface SingleFileLayout {
  holds(denoiser: Tensors): boolean;
  /** The same under diffusers' names. It leaves what it does not know as it is, for the network to refuse. */
  toDiffusers(denoiser: Tensors): Tensors;
  /** Present if it knows a model of its shape that no config would make run. */
  whyUnsupported?(denoiser: Tensors): string | undefined;
  /** What diffusers makes of a LoRA's module, such as `input_blocks_4_1_proj_in`, in a denoiser with this config. */
  underscoredModule(name: string, config: unknown): ModuleParts | undefined;
  /** Undefined for an unusual model, whose configs the user must give. */
  identify(denoiser: Tensors, fileName: string): PublishedModel | undefined;
}
