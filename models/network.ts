import type { StoredTensor } from '../formats/weights/stored-tensor.js';
import type { Tensor } from '../tensor/tensor.js';
import type { SkippableModule } from './blocks/skippable.js';
import type { Conditioning, ConditioningInputs } from './conditioning.js';
import type { AttentionPrecision, Layer } from './layer.js';
import type { StepReuse } from './step-reuse.js';

export interface ImageShape {
  readonly channels: number;
  /** Present for a clip. */
  readonly frames?: number;
  readonly height: number;
  readonly width: number;
}

/** The axes of one sample. */
export function axesOf({ channels, frames, height, width }: ImageShape): number[] {
  return frames === undefined ? [channels, height, width] : [channels, frames, height, width];
}

export type ClipSize = Required<Omit<ImageShape, 'channels'>>;

export interface VideoTraits {
  /** An input's sizes are multiples of these, and no larger than those. */
  readonly multiple: ClipSize;
  readonly largest: ClipSize;
}

export interface DenoiserInput {
  /** [batch, channels, height, width], or [batch, channels, frames, height, width]. */
  readonly sample: Tensor;
  /** [batch] */
  readonly timesteps: Tensor;
  readonly conditioning?: Conditioning;
  /** The same object for every step of one batch, by which a module may find what it kept from the last. */
  readonly history?: object;
  /** Present in sampling only, where it is the same for every step of one batch: what `onceForBatch` has computed. */
  readonly settled?: Map<object, Tensor>;
  /** Present in sampling that carries deep features over from earlier steps. */
  readonly reuse?: StepReuse;
  /** For layers whose weights are slices: the width to run at, in place of their own. */
  readonly weightBits?: number;
}

/** A denoiser, whatever file it came from. */
export interface Network {
  /** The diffusers class, or "onnx". */
  readonly className: string;
  /** Every swappable layer, in the order of a forward pass. */
  readonly layers: readonly Layer[];
  /** Absent where attention can only run in float. */
  readonly attention?: AttentionPrecision;
  /** The modules that a gate can skip, if the network has such. */
  readonly branches?: readonly SkippableModule[];
  readonly input: ImageShape;
  /** Present if the network denoises clips. */
  readonly video?: VideoTraits;
  /** 0 if the network takes no labels. */
  readonly classes: number;
  /** The label that means "no class", if the network was trained with one. */
  readonly nullClass?: number;
  /** What `forward` needs in its `conditioning`. */
  readonly conditioning: ConditioningInputs;
  /** Present if guidance moves only so many of the first channels. */
  readonly guidedChannels?: number;
  /** Gives the sample's shape, with twice the channels for a learned variance. Call it in a scope. */
  forward(input: DenoiserInput): Tensor;
}

/** What sampling must know about a denoiser, whatever runs it. */
export type DenoiserInfo = Omit<Network, 'forward'>;

export interface LoadedNetwork {
  readonly network: Network;
  /** What it was built from, by the names in its layers' `weightKeys`. A graph has none. */
  readonly tensors?: ReadonlyMap<string, StoredTensor>;
  /** Writes into `folder` all that is needed to load the network again, except the weights of the `replaced` layers. */
  saveRemainder(folder: string, replaced: readonly Layer[]): Promise<void>;
}
