// A diffusion model that enlarges a picture in one step, in pixels or through a VAE.

import { fileError } from '../../formats/file-errors.js';
import { type Conditioning, mapConditioning } from '../../models/conditioning.js';
import type { DenoiserInput, ImageShape } from '../../models/network.js';
import type { SuperResolutionNetwork } from '../../models/upscalers/super-resolution.js';
import { loadDenoiser } from '../../quant/saved-model.js';
import { isFlow } from '../../samplers/config.js';
import { stepAt, takeStep } from '../../samplers/one-step.js';
import { binary } from '../../tensor/elementwise.js';
import { channelsFirst, channelsLast, dense } from '../../tensor/layout.js';
import { roundUp } from '../../tensor/prologue.js';
import { mirroredTo, resizeBicubic } from '../../tensor/spatial/image-resize.js';
import { Tensor } from '../../tensor/tensor.js';
import type { Job } from '../job.js';
import { assembleModel, type NativeModel, takesPrompts } from '../loading/model.js';
import type { ModelFiles } from '../loading/model-files.js';
import { writeModelFolder } from '../loading/model-folder.js';
import { readModelIndex } from '../loading/model-index.js';
import { encodePrompts, promptKey } from '../sampling/prompts.js';
import { SMALLEST_TILE } from './model.js';

/** The longest side of an enlarged crop. Gradients go through the decoder only while it does not tile. */
const LARGEST_CROP = 512;

export interface OneStepModel extends NativeModel {
  readonly scale: number;
  /** An index into the schedule, from 0. */
  readonly timestep: number;
  readonly prompt: string;
  /** The prompt's, as a batch of one, for a denoiser that takes text. */
  readonly conditioning?: Conditioning;
}

/** Why the model cannot take its step at this timestep, if it cannot. */
export function timestepProblem({ scheduler }: NativeModel, timestep: number): string | undefined {
  const count = scheduler.num_train_timesteps;
  if (timestep >= count) return `timestep ${timestep} is outside the schedule, which runs from 0 to ${count - 1}`;
  if (!Number.isFinite(stepAt(scheduler, timestep).ofOutput))
    return `timestep ${timestep} is pure noise, from which predicted noise gives no image`;
  return undefined;
}

/** The first layer of a VAE is its encoder's. */
function coloursOf({ vae, denoiser }: NativeModel): number {
  return vae ? vae.layers[0].definition.inputs : denoiser.network.input.channels;
}

function problemOf(model: NativeModel, timestep: number, prompt: string | undefined): string | undefined {
  const { classes, input, layers } = model.denoiser.network;
  if (!model.family.upscales || classes)
    return 'a one-step upscaler needs a UNet2DModel or UNet2DConditionModel for still pictures, without classes';
  if (![input.channels, 2 * input.channels].includes(layers[layers.length - 1].definition.outputs))
    return 'its UNet gives other channels than it takes; a one-step upscaler gets the enlarged picture alone';
  if (![1, 3].includes(coloursOf(model))) return 'its VAE takes neither grey nor RGB pictures';
  if (isFlow(model.scheduler)) return 'a one-step upscaler needs a schedule of betas, not flow matching';
  if (prompt !== undefined && !takesPrompts(model))
    return 'its model_index.json has a prompt, but its UNet takes no text';
  return timestepProblem(model, timestep);
}

/** Undefined unless the model's index says that it is one. */
export async function openOneStep(files: ModelFiles, job: Job): Promise<OneStepModel | undefined> {
  const { upscale, ...index } = readModelIndex(files.index);
  if (!upscale) return undefined;
  const denoiser = loadDenoiser(files.denoiser);
  const model = { ...assembleModel(files, index, denoiser.network, job), denoiser };
  const { scale, timestep, prompt = '' } = upscale;
  const problem = problemOf(model, timestep, upscale.prompt);
  if (problem) throw fileError(files.name, problem);
  return withConditioning({ ...model, scale, timestep, prompt }, job);
}

/** From the text encoder that the model has now. */
export async function withConditioning(model: OneStepModel, job: Job): Promise<OneStepModel> {
  return { ...model, conditioning: (await encodePrompts(model, [model.prompt], job)).get(promptKey(model.prompt)) };
}

/** Z_L for channels-first pictures in 0..1: enlarged, mirrored out to a size that fits, and encoded. */
export function latentsOf(model: OneStepModel, pictures: Tensor): Tensor {
  const [height, width] = pictures.shape.slice(2).map((side) => side * model.scale);
  const large = resizeBicubic(channelsLast(pictures), height, width);
  const [scale, { multiple }] = [model.vae?.scale ?? 1, model.layout];
  const fitted = mirroredTo(large, roundUp(height, scale * multiple.height), roundUp(width, scale * multiple.width));
  const signed = channelsFirst(binary('sub', binary('mul', fitted, 2), 1));
  return model.vae?.encode(signed) ?? signed;
}

export function callOf({ timestep, conditioning }: OneStepModel, sample: Tensor): DenoiserInput {
  const batch = sample.length(0);
  const timesteps = Tensor.of(Array(batch).fill(timestep));
  const repeated = mapConditioning(conditioning, (tensor) => dense(tensor.expand(tensor.shape.with(0, batch))));
  return { sample, timesteps, conditioning: repeated };
}

/** The input pictures that the UNet's usual size stands for. */
function usualSides({ denoiser, vae, scale }: OneStepModel, largest = Infinity): number[] {
  const { height, width } = denoiser.network.input;
  return [height, width].map((side) => Math.ceil(Math.min(largest, side * (vae?.scale ?? 1)) / scale));
}

export function cropShape(model: OneStepModel): ImageShape {
  const [height, width] = usualSides(model, LARGEST_CROP);
  return { channels: coloursOf(model), height, width };
}

/** The whole way from picture to picture. Norms and attention see all of a tile, so tiles keep near the usual size. */
export function pictureNetwork(model: OneStepModel): SuperResolutionNetwork {
  const { denoiser, vae, scale, timestep, prompt } = model;
  const { network } = denoiser;
  const [step, [height, width]] = [stepAt(model.scheduler, timestep), usualSides(model)];
  return {
    className: network.className,
    conditioning: {},
    layers: [...network.layers, ...(vae?.layers ?? [])],
    input: cropShape(model),
    classes: 0,
    scale,
    tile: [Math.max(SMALLEST_TILE, height), Math.max(SMALLEST_TILE, width)],
    hasFixedSize: false,
    settings: { scale, timestep, prompt },
    forward({ sample: pictures }) {
      const sample = latentsOf(model, pictures);
      const clean = takeStep(step, sample, network.forward(callOf(model, sample)));
      const large = (vae?.decode(clean) ?? clean)
        .narrow(2, 0, scale * pictures.length(2))
        .narrow(3, 0, scale * pictures.length(3));
      return binary('mul', binary('add', large, 1), 0.5);
    },
  };
}

/** The index is written anew, with the timestep that the model has now. */
export function writeOneStep(
  output: string,
  model: OneStepModel,
  job: Job,
  fill: (denoiserFolder: string) => Promise<void>,
): Promise<number> {
  const { upscale } = readModelIndex(model.files.index);
  return writeModelFolder(output, model, job, fill, { upscale: { ...upscale, timestep: model.timestep } });
}
