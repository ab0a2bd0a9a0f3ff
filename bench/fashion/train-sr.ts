// Trains the bundled one-step upscaler from random weights, on our own gradients and optimizer.
// Usage: npm run train:fashion-sr -- [--data FOLDER] [--iterations N] [--output FOLDER]
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { writeFileAtomic } from '../../formats/files.js';
import { writeSafetensors } from '../../formats/weights/safetensors.js';
import { type StoredTensor, storedFloats } from '../../formats/weights/stored-tensor.js';
import { withKernels } from '../../models/layer.js';
import { buildNetwork } from '../../models/load.js';
import { Checkpoint } from '../../models/parameters.js';
import { packagePath } from '../../paths.js';
import { meanSquaredError } from '../../quant/training/losses.js';
import { FloatLayers } from '../../quant/training/one-step/float-layers.js';
import { Optimizer, type Parameter } from '../../quant/training/optimizer.js';
import { parseSchedulerConfig } from '../../samplers/config.js';
import { stepAt, takeStep } from '../../samplers/one-step.js';
import { gradientsOf } from '../../tensor/gradients/tape.js';
import { channelsFirst } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { Generator } from '../../tensor/random.js';
import { resizeBicubic } from '../../tensor/spatial/image-resize.js';
import { type Shape, sizeOf, Tensor } from '../../tensor/tensor.js';
import { FASHION_FOLDER, openFashion, resized, SCALE, SIDE, SMALL_SIDE, writePictures } from './pairs.js';

const TIMESTEP = 699;
const BATCH = 8;
const RATE = 0.003;
const WARM_UP = 0.02;
/** The rest of the 60,000 are kept for validating, and for choosing the settings of methods. */
const TRAINING_IMAGES = 56_000;
const VALIDATION_IMAGES = 64;
const CALIBRATION_IMAGES = 512;
const REPORTS = 10;

const UNET = {
  _class_name: 'UNet2DModel',
  sample_size: SIDE,
  in_channels: 1,
  out_channels: 1,
  block_out_channels: [16, 32],
  down_block_types: ['DownBlock2D', 'DownBlock2D'],
  mid_block_type: null,
  up_block_types: ['UpBlock2D', 'UpBlock2D'],
  layers_per_block: 1,
  norm_num_groups: 2,
  time_embedding_dim: 16,
};
/** Stable Diffusion's, which the published one-step models inherit. */
const SCHEDULER = {
  _class_name: 'DDPMScheduler',
  num_train_timesteps: 1000,
  beta_schedule: 'scaled_linear',
  beta_start: 0.00085,
  beta_end: 0.012,
  prediction_type: 'epsilon',
  clip_sample: false,
};

/** Makes up each tensor as the network asks for it. */
class RandomCheckpoint extends Checkpoint {
  readonly norms: Parameter[] = [];
  private readonly random = new Generator(0);

  override take(key: string, shape: Shape): StoredTensor {
    const tensor = key.includes('norm') ? this.norm(key, shape) : this.drawn(key, shape);
    this.needed.set(key, tensor);
    return tensor;
  }

  /** The network gets the parameter's own memory and no copy, so the tape follows it. */
  private norm(key: string, shape: Shape): StoredTensor {
    const values = new Float32Array(sizeOf(shape)).fill(key.endsWith('weight') ? 1 : 0);
    this.norms.push({ values: Tensor.of(values), rate: RATE });
    return { dtype: 'F32', shape, bytes: () => new Uint8Array(values.buffer) };
  }

  /** Residual branches start small, so that the input reaches the output from the first update on. */
  private drawn(key: string, shape: Shape): StoredTensor {
    const bound = key.endsWith('bias') ? 0.1 : (key.includes('conv2') ? 0.1 : 1) / Math.sqrt(sizeOf(shape.slice(1)));
    const values = this.random.uniform(sizeOf(shape)).map((value) => bound * (2 * value - 1));
    return storedFloats(values, key.includes('time_emb') ? shape.slice(0, 2) : shape);
  }
}

const { values: flags } = parseArgs({
  options: {
    data: { type: 'string', default: FASHION_FOLDER },
    iterations: { type: 'string', default: '3600' },
    output: { type: 'string', default: packagePath('assets', 'fashion-sr') },
  },
});
const [iterations, images] = [Number(flags.iterations), await openFashion(flags.data, 'train')];
const checkpoint = new RandomCheckpoint('fashion-sr', new Map());
const network = buildNetwork(UNET, checkpoint);
const learned = new FloatLayers(network.layers, ({ definition }) => ({
  weight: definition.readWeight(),
  bias: definition.bias?.data,
  rate: RATE,
}));
const parameters = [...learned.parameters, ...checkpoint.norms];
const [optimizer, step] = [new Optimizer(parameters), stepAt(parseSchedulerConfig(SCHEDULER), TIMESTEP)];

function signed(pixels: Uint8Array, side: number): Tensor {
  const values = Float32Array.from(pixels, (value) => value / 127.5 - 1);
  return Tensor.of(values, [pixels.length / side ** 2, side, side, 1]);
}

function errorOn(truth: Uint8Array): Tensor {
  const sample = channelsFirst(resizeBicubic(signed(resized(truth, SIDE, SMALL_SIDE), SMALL_SIDE), SIDE, SIDE));
  const timesteps = Tensor.of(Array(sample.length(0)).fill(TIMESTEP));
  const output = withKernels(learned.kernels, () => network.forward({ sample, timesteps }));
  return meanSquaredError(takeStep(step, sample, output), channelsFirst(signed(truth, SIDE)));
}

for (let iteration = 0; iteration < iterations; iteration++) {
  const [truth, progress] = [images((iteration * BATCH) % TRAINING_IMAGES, BATCH), (iteration + 0.5) / iterations];
  scope(() => {
    const values = parameters.map((parameter) => parameter.values);
    optimizer.update(gradientsOf(values, () => errorOn(truth)).gradients, Math.min(progress / WARM_UP, 1 - progress));
  });
  if ((iteration + 1) % Math.ceil(iterations / REPORTS) > 0) continue;
  const error = scope(() => errorOn(images(TRAINING_IMAGES, VALIDATION_IMAGES)).data[0]);
  console.log(`${iteration + 1}: ${(10 * Math.log10(4 / error)).toFixed(2)} dB`);
}

for (const [path, json] of Object.entries({
  'model_index.json': { _diffquant: { upscale: { scale: SCALE, timestep: TIMESTEP } } },
  'scheduler/scheduler_config.json': SCHEDULER,
  'unet/config.json': UNET,
})) {
  writeFileAtomic(join(flags.output, path), `${JSON.stringify(json, null, 2)}\n`);
}
const weights = join(flags.output, 'unet', 'diffusion_pytorch_model.safetensors');
writeSafetensors(weights, learned.writtenInto(checkpoint.needed), { format: 'pt' });
const calibration = resized(images(0, CALIBRATION_IMAGES), SIDE, SMALL_SIDE);
await writePictures(join(flags.output, 'calibration.npz'), calibration, SMALL_SIDE);
