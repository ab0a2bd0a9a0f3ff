// Holds our networks to what bench/full-size.py recorded. Usage: npx tsx bench/check-full-size.ts PIPELINE_FOLDER
import { join } from 'node:path';
import { readSafetensors } from '../formats/weights/safetensors.js';
import { toFloat32 } from '../formats/weights/stored-tensor.js';
import type { Conditioning } from '../models/conditioning.js';
import { limitFloatWeights } from '../models/layer.js';
import { loadNetwork } from '../models/load.js';
import { encode } from '../models/text/encoder.js';
import { loadTextEncoder } from '../models/text/load.js';
import { loadVae } from '../models/vae/load.js';
import { Job } from '../pipelines/job.js';
import { openModel } from '../pipelines/loading/model.js';
import { locateModel } from '../pipelines/loading/model-files.js';
import { encodePrompts, promptKey } from '../pipelines/sampling/prompts.js';
import { toArray } from '../tensor/layout.js';
import { dropIdleMemory, scope } from '../tensor/memory.js';
import { Tensor } from '../tensor/tensor.js';
import { PROMPT } from './workloads.js';

const TOLERANCE = 1e-4;

function check(part: string, forward: () => Tensor, { data: expected }: Tensor): void {
  const actual = scope(() => toArray(forward()));
  dropIdleMemory();
  const error = expected.reduce((most, value, index) => Math.max(most, Math.abs(value - actual[index])), 0);
  const peak = expected.reduce((most, value) => Math.max(most, Math.abs(value)), 0);
  console.log(`${part}: largest error ${error.toExponential(1)}, on values up to ${peak.toFixed(1)}`);
  if (!(error < TOLERANCE)) process.exitCode = 1;
}

const folder = process.argv[2];
if (!folder) throw new Error('give a pipeline folder that bench/full-size.py wrote');
const { tensors } = readSafetensors(join(folder, 'reference.safetensors'));
const { sample, timesteps, labels, ids, context, pooled, size, output, latents, images } = Object.fromEntries(
  [...tensors].map(([name, stored]) => [name, Tensor.of(toFloat32(stored), stored.shape)]),
);

if (pooled) {
  const job = new Job({});
  const model = openModel(await locateModel({ model: folder }, job), job);
  const encoded = (await encodePrompts(model, [PROMPT], job)).get(promptKey(PROMPT)) as Conditioning;
  check('text encoders', () => encoded.context, context);
  check('pooled text', () => encoded.pooled, pooled);
} else if (ids)
  check('text encoder', () => encode(loadTextEncoder(join(folder, 'text_encoder')), [[...ids.data]]), context);
const denoiser = join(folder, ids ? 'unet' : 'transformer');
const { network } = loadNetwork(denoiser);
// One pass uses each weight once.
limitFloatWeights(network.layers, 0);
check(
  'denoiser',
  () => network.forward({ sample, timesteps, conditioning: { labels, context, pooled, size } }),
  output,
);
check('VAE decode', () => loadVae(join(folder, 'vae')).decode(latents), images);
