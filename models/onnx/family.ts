// An ONNX file does not say what it was exported from, so its inputs decide whose habits it gets.
import { dit } from '../dit/family.js';
import type { Family } from '../family.js';
import type { DenoiserInfo } from '../network.js';
import { sdxl } from '../sdxl/family.js';
import { stableDiffusion } from '../unet/family.js';
import { isSuperResolution } from '../upscalers/super-resolution.js';

const FROM_A_GRAPH = {
  denoiserFolder: undefined,
  networks: {},
  conventions: undefined,
  singleFile: undefined,
  upscales: false,
  assumedScheduler: {
    config: { _class_name: 'DDIMScheduler' },
    description: 'noise prediction and 1000 linear betas from 0.0001 to 0.02',
  },
};

function isGraph(denoiser: DenoiserInfo): boolean {
  return denoiser.className === 'onnx' && !isSuperResolution(denoiser);
}

export const onnxFromText: Family = {
  ...stableDiffusion,
  ...FROM_A_GRAPH,
  name: 'ONNX text-to-image',
  serves: (denoiser) => isGraph(denoiser) && 'context' in denoiser.conditioning && !('pooled' in denoiser.conditioning),
};

export const onnxSdxl: Family = {
  ...sdxl,
  ...FROM_A_GRAPH,
  name: 'ONNX SDXL',
  serves: (denoiser) => isGraph(denoiser) && 'pooled' in denoiser.conditioning,
};

export const onnxWithoutText: Family = {
  ...dit,
  ...FROM_A_GRAPH,
  name: 'ONNX',
  serves: (denoiser) => isGraph(denoiser) && !('context' in denoiser.conditioning),
};
