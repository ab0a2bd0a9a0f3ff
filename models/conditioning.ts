// What a denoiser is told besides the sample and the timestep. Only a family's own files know the names in it: sampling,
// calibration, training and export pass on whatever it holds.
import { concat } from '../tensor/layout.js';
import { Tensor } from '../tensor/tensor.js';

/** Named tensors, each with the batch as its first axis. */
export type Conditioning = Readonly<Record<string, Tensor>>;

export interface ConditioningInput {
  /** Its name in diffusers' `forward`, and so in an ONNX export. */
  readonly argument: string;
  /** The axes after the batch. A name stands for any length. */
  readonly axes: readonly (number | string)[];
  readonly isInteger?: boolean;
}

/** The tensors that a network takes, under their names in its `Conditioning`. */
export type ConditioningInputs = Readonly<Record<string, ConditioningInput>>;

export const CLASS_INPUTS: ConditioningInputs = { labels: { argument: 'class_labels', axes: [], isInteger: true } };

export function textInputs(width: number): ConditioningInputs {
  return { context: { argument: 'encoder_hidden_states', axes: ['tokens', width] } };
}

/** A network with an input named `guidance` is told the guidance scale, and runs without an unconditional batch. */
export function embedsGuidance({ conditioning }: { readonly conditioning: ConditioningInputs }): boolean {
  return 'guidance' in conditioning;
}

/** The mask, and then the latents of the picture without its masked part. diffusers joins them to the sample. */
export function inpaintingInputs(channels: number): ConditioningInputs {
  return { inpainting: { argument: 'inpainting', axes: [channels + 1, 'height', 'width'] } };
}

export function takesMask({ conditioning }: { readonly conditioning: ConditioningInputs }): boolean {
  return 'inpainting' in conditioning;
}

export function classConditioning(labels: ArrayLike<number>): Conditioning {
  return { labels: Tensor.of(Array.from(labels)) };
}

export function mapConditioning(
  conditioning: Conditioning = {},
  map: (tensor: Tensor, name: string) => Tensor,
): Conditioning {
  return Object.fromEntries(Object.entries(conditioning).map(([name, tensor]) => [name, map(tensor, name)]));
}

/** One batch from several, which all hold the same names. */
export function concatConditioning(batches: readonly Conditioning[]): Conditioning {
  return mapConditioning(batches[0], (_, name) =>
    concat(
      batches.map((batch) => batch[name]),
      0,
    ),
  );
}

/**
 * Repeats the tokens of each until all have as many. Cross-attention gives the same for keys and values that come several
 * times over, which padding would not.
 */
export function repeatedToMatch(batches: readonly Conditioning[]): Conditioning[] {
  const divisor = (a: number, b: number): number => (b === 0 ? a : divisor(b, a % b));
  const commonLength = (name: string): number =>
    batches.map((batch) => batch[name].length(1)).reduce((a, b) => (a * b) / divisor(a, b));
  return batches.map((batch) =>
    mapConditioning(batch, (tensor, name) => {
      const times = tensor.rank === 3 ? commonLength(name) / tensor.length(1) : 1;
      return times === 1 ? tensor : concat(Array(times).fill(tensor), 1);
    }),
  );
}
