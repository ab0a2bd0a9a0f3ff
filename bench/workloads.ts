import { homedir } from 'node:os';
import { join } from 'node:path';
import { packagePath } from '../paths.js';

/** Holds the peers' environment, the full-size models and every converted copy: about 40 GB in all. */
export const BENCH_FOLDER = process.env.DIFFQUANT_BENCH ?? join(homedir(), '.cache', 'diffquant-bench');
export const PUBLIC = process.env.DIFFQUANT_PUBLIC ?? packagePath('..', 'shared', 'public');
export const FACES_FOLDER = join(PUBLIC, 'faces64');

export const IMAGES = 1000;
export const STEPS = 20;
/** The one whose ids full-size.py records. */
export const PROMPT = 'a photo of the red fox';

export interface Workload {
  readonly title: string;
  /** A diffusers folder. */
  readonly model: string;
  /** The name under which full-size.py writes the model, if its weights are random. */
  readonly generated?: string;
  /** The folder within the model that is timed. */
  readonly part: string;
  /** Present for a whole picture, of which `part` is then empty. */
  readonly pictureSteps?: number;
  /** The workload that an earlier release runs in its place, if it cannot run this one. */
  readonly forBaseline?: string;
  /** `fp32`, or recipes. */
  readonly ours: readonly string[];
  readonly peers: readonly string[];
  readonly rounds: number;
  /** Timed runs in each turn. More than one are preceded by an untimed run, which refills the caches. */
  readonly runs: number;
}

const OURS = ['fp32', 'w8a8', 'w4a8'];
/** Random weights give a measured recipe nothing to measure. */
const FAST = ['fast:w8a8', 'fast:w4a8'];
const FLOAT_PEERS = ['onnxruntime-fp32', 'openvino-fp32', 'openvino-bf16'];
const ONNX_PEERS = [...FLOAT_PEERS, 'onnxruntime-int8', 'onnxruntime-int4', 'openvino-int8'];

const generated = (name: string): Pick<Workload, 'model' | 'generated'> => ({
  model: join(BENCH_FOLDER, 'models', name),
  generated: name,
});

function picture(model: string, steps: number, rounds: number, name = 'Stable Diffusion 1.5'): Workload {
  return {
    title: `${name}, 512 pixels, a whole picture of ${steps} unguided step${steps > 1 ? 's' : ''}, random weights`,
    ...generated(model),
    part: '',
    pictureSteps: steps,
    ours: FAST,
    peers: ['openvino-bf16', 'openvino-int8'],
    rounds,
    runs: 1,
  };
}

export const WORKLOADS: Readonly<Record<string, Workload>> = {
  'dit-xl': {
    title: 'DiT-XL/2, 256 pixels, one guided step (batch 2), random weights',
    ...generated('dit-xl'),
    part: 'transformer',
    ours: ['fp32', ...FAST],
    peers: ['pytorch-fp32', ...ONNX_PEERS],
    rounds: 9,
    runs: 1,
  },
  faces64: {
    title: 'faces64, one step (batch 1)',
    model: FACES_FOLDER,
    part: 'unet',
    ours: OURS,
    peers: ONNX_PEERS,
    rounds: 9,
    runs: 5,
  },
  'fashion-dit': {
    title: `fashion-dit, ${IMAGES} images of ${STEPS} DDIM steps`,
    model: packagePath('assets', 'fashion-dit'),
    part: 'transformer',
    ours: OURS,
    peers: ['pytorch-fp32', ...ONNX_PEERS],
    rounds: 3,
    runs: 1,
  },
  sd15: {
    title: 'Stable Diffusion 1.5 UNet, 512 pixels, one step (batch 1), random weights',
    ...generated('sd15'),
    part: 'unet',
    ours: ['fp32', ...FAST],
    peers: ['pytorch-fp32', ...FLOAT_PEERS, 'openvino-int8', 'sdcpp-q4_0', 'sdcpp-q8_0'],
    rounds: 3,
    runs: 1,
  },
  'sd15-vae': {
    title: 'Stable Diffusion 1.5 VAE decode, 512 pixels, random weights',
    ...generated('sd15'),
    part: 'vae',
    ours: ['fp32', 'fast:w8a8'],
    peers: ['pytorch-fp32', ...FLOAT_PEERS, 'openvino-int8'],
    rounds: 3,
    runs: 1,
  },
  'sd15-tiny-vae': {
    title: "A tiny decoder of TAESD's size, 512 pixels, random weights",
    ...generated('sd15-tiny'),
    part: 'vae',
    forBaseline: 'sd15-vae',
    ours: ['fp32', 'fast:w8a8'],
    peers: ['openvino-fp32', 'openvino-bf16', 'openvino-int8'],
    rounds: 5,
    runs: 1,
  },
  'sd15-1': picture('sd15', 1, 3),
  'sd15-4': picture('sd15', 4, 3),
  'sd15-20': picture('sd15', 20, 1),
  'sd15-tiny-1': { ...picture('sd15-tiny', 1, 3, 'Stable Diffusion 1.5 with a tiny decoder'), forBaseline: 'sd15-1' },
  klein: {
    title: 'FLUX.2-klein-4B, 512 pixels, one step (batch 1), random weights',
    ...generated('klein'),
    part: 'transformer',
    ours: FAST,
    peers: ['pytorch-bf16', 'openvino-bf16', 'openvino-int8', 'sdcpp-q4_0', 'sdcpp-q8_0'],
    rounds: 3,
    runs: 1,
  },
  'sdxl-1': {
    ...picture('sdxl', 1, 3, 'SDXL-Turbo'),
    peers: ['openvino-bf16', 'openvino-int8', 'sdcpp-q4_0', 'sdcpp-q8_0'],
  },
};

export function workFolder(name: string): string {
  return join(BENCH_FOLDER, 'work', name);
}

/** The model that one of our contenders loads. The workloads of one model share its quantized copies. */
export function ourModel(name: string, precision: string): string {
  const { model, generated = name } = WORKLOADS[name];
  return precision === 'fp32' ? model : join(workFolder(generated), `diffquant-${precision}`);
}
