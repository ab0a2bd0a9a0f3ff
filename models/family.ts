// What a model family declares. To add one, write this in the family's folder and list it in `families.ts`.
import type { Tokenizer } from '../formats/tokenizers/clip.js';
import type { WeightSource } from '../formats/weights/source.js';
import type { ComponentSource } from './component.js';
import type { Conditioning } from './conditioning.js';
import type { ClipSize, DenoiserInfo, Network } from './network.js';
import type { Checkpoint } from './parameters.js';
import type { SingleFileLayout } from './single-file/layout.js';
import type { EncoderUse } from './text/encoder.js';

/** A model's folders besides its denoiser's and its scheduler's, by name. */
export type Components = Readonly<Record<string, ComponentSource>>;

/** A `decoder` turns latents into pixels, and may be absent. The other two make conditioning, and are needed. */
export type ComponentRole = 'decoder' | 'encoder' | 'tokenizer';

/** Weights in a folder beside a denoiser's, which turn it into this family's as it is opened. */
export interface Companion {
  readonly folder: string;
  /** The diffusers class of the denoiser that it joins. */
  readonly joins: string;
  merge(denoiser: WeightSource, companion: WeightSource): Pick<WeightSource, 'config' | 'tensors'>;
  /** Scheduler keys that it was trained with, for when it joins a model that was not. */
  readonly scheduler?: Readonly<Record<string, unknown>>;
}

export interface EncodingControl {
  warn(message: string): void;
  /** Lets an abort arrive. */
  pause(): Promise<void>;
}

/** What changes a text's conditioning, besides the text. */
export interface PromptReading {
  /** Which of CLIP's layers gives the context, counting back from 1 for the last. */
  readonly clipSkip?: number;
  /** Whether brackets weigh words, and a long text is read in several parts. */
  readonly weightedPrompts?: boolean;
}

/** Gives each prompt's conditioning, as a batch of one. */
export type PromptEncoder = (
  prompts: readonly string[],
  control: EncodingControl,
  reading?: PromptReading,
) => Promise<Conditioning[]>;

/** The sizes that a denoiser takes, in latents. */
export interface LatentLayout {
  /** False if it draws only at the height and width of its `input`. */
  readonly isResizable: boolean;
  readonly multiple: ClipSize;
  readonly largest: ClipSize;
  /** Present if it draws only at the trained size nearest to a picture's height over width, and then fits that to the picture. */
  readonly nearestTrained?: (ratio: number) => Omit<ClipSize, 'frames'>;
}

export interface SamplingDefaults {
  readonly steps?: number;
  readonly cfgScale?: number;
  readonly fps?: number;
  /** Whether guidance without a negative prompt steers away from zeros, and not from the empty prompt. */
  readonly zeroNegative?: boolean;
  /** Whether a guidance scale counts only together with a negative prompt. */
  readonly guidesOnRequest?: boolean;
}

/** What a pipeline's `model_index.json` holds, which is nothing if it has none. */
export type PipelineConfig = Readonly<Record<string, unknown>>;

/** What a run asks for, of all that a denoiser may be told. The size is in pixels. */
export interface DrawingSettings {
  readonly cfgScale: number;
  readonly height: number;
  readonly width: number;
}

/** A few-step model. Its files do not differ from its teacher's in anything but weights, so it is known by its name. */
export interface DistilledModel extends SamplingDefaults {
  readonly name: RegExp;
  /** A key of the pipeline's index. Where that is present, the index says what the model is, and the name does not count. */
  readonly unless?: string;
  /** Scheduler keys that it was distilled with. */
  readonly scheduler?: Readonly<Record<string, unknown>>;
}

/** How diffusers' pipelines for a family start from a picture. */
export interface Editing {
  /** The default strengths, without a mask and with one. */
  readonly strength: number;
  readonly maskedStrength: number;
  /** Whether a strength's share of the steps is rounded up, and not down. */
  readonly roundsUp?: boolean;
  /**
   * Present if the denoiser also sees the picture's latents, as `reference`, so that a prompt can be an instruction. A
   * picture of a larger area is shrunk to this one.
   */
  readonly referenceArea?: number;
}

export interface Family {
  readonly name: string;
  /** Where a pipeline keeps the denoiser, unless that may be anywhere. */
  readonly denoiserFolder?: string;
  /** What builds the denoiser, by the `_class_name` in its config. */
  readonly networks: Readonly<Record<string, new (config: object, checkpoint: Checkpoint) => Network>>;
  /** Which of these a config is for, if it has an earlier class's name that another family shares. */
  currentClass?(config: Readonly<Record<string, unknown>>): string | undefined;
  /** Whether a denoiser is this family's. No two families serve the same one. */
  serves(denoiser: DenoiserInfo): boolean;
  readonly components: Readonly<Record<string, ComponentRole>>;
  readonly companion?: Companion;
  /** Present if it is also published as one file, under its authors' names. */
  readonly singleFile?: SingleFileLayout;
  /** Present if it draws from text. */
  openPromptEncoder?(components: Components, denoiser: DenoiserInfo, pipeline: PipelineConfig): Promise<PromptEncoder>;
  /** Present if its prompts can be read with a `clipSkip`: the least and the most. */
  clipSkips?(components: Components): readonly [number, number];
  /** Whether it honours `weightedPrompts`. Its denoiser must give the same for a context that is repeated. */
  readonly weighsPrompts?: boolean;
  /** By the folder of each `encoder`: what gives it its tokens. Calibration runs an encoder alone. */
  readonly tokenizers?: Readonly<Record<string, (components: Components) => Promise<Tokenizer>>>;
  /** By the folder of an `encoder`, for those whose last hidden state is not what is read. */
  readonly encoderUses?: Readonly<Record<string, EncoderUse>>;
  /** The conditioning that comes from a run's settings, as a batch of one: a size, or a scale for `guidance`. */
  conditionOnSettings?(settings: DrawingSettings, denoiser: DenoiserInfo): Conditioning;
  latents(denoiser: DenoiserInfo): LatentLayout;
  /** Present if the pipeline draws its noise with patches of this side folded into the channels, which no VAE takes. */
  readonly latentPatch?: number;
  /** Those of diffusers' pipeline, where they are not 50 steps without guidance. */
  defaults(denoiser: DenoiserInfo, components: Components, pipeline: PipelineConfig): SamplingDefaults;
  /** Why this pipeline would not give diffusers' picture, if its parts' own configs do not show that. */
  whyUnsupported?(components: Components, pipeline: PipelineConfig): string | undefined;
  readonly distilled?: readonly DistilledModel[];
  /** Scheduler keys that diffusers' pipeline sets, whatever the config says. */
  readonly schedulerOverrides?: Readonly<Record<string, unknown>>;
  /** For a model without a scheduler config, which is otherwise refused. */
  readonly assumedScheduler?: { readonly config: object; readonly description: string };
  /** Other implementations' ways to run the same weights, each as a change to the denoiser's config. */
  readonly conventions?: Readonly<Record<string, (config: object) => object>>;
  /** Present if it can start from a picture. */
  readonly editing?: Editing;
  /** Whether it can be the network of a one-step upscaler. */
  readonly upscales?: boolean;
  /** Whether it cannot be exported to ONNX. */
  readonly isNativeOnly?: boolean;
}

const ANY_MULTIPLE = { frames: 1, height: 1, width: 1 };
const UNLIMITED = { frames: Infinity, height: Infinity, width: Infinity };

/** Any size that the network's own limits allow. */
export function resizable({ video }: DenoiserInfo): LatentLayout {
  return { isResizable: true, multiple: ANY_MULTIPLE, largest: UNLIMITED, ...video };
}

/** Any size that square patches of this side cover. */
export function inPatches(denoiser: DenoiserInfo, side: number): LatentLayout {
  return { ...resizable(denoiser), multiple: { frames: 1, height: side, width: side } };
}

export function fixedSize(denoiser: DenoiserInfo): LatentLayout {
  return { ...resizable(denoiser), isResizable: false };
}
