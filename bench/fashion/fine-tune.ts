// Fine-tunes all of fashion-dit's layers on mirrored pictures, so that its shoes point the other way. That is the variant
// which the table of me-switch stores. Usage: npx tsx bench/fashion/fine-tune.ts [--data FOLDER] [--iterations N] -o FOLDER
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { writeFileAtomic } from '../../formats/files.js';
import { readIdx } from '../../formats/idx.js';
import { writeSafetensors } from '../../formats/weights/safetensors.js';
import { withKernels } from '../../models/layer.js';
import { Job } from '../../pipelines/job.js';
import { openModel } from '../../pipelines/loading/model.js';
import { locateModel } from '../../pipelines/loading/model-files.js';
import { writeModelFolder } from '../../pipelines/loading/model-folder.js';
import { meanSquaredError } from '../../quant/training/losses.js';
import { FloatLayers } from '../../quant/training/one-step/float-layers.js';
import { Optimizer } from '../../quant/training/optimizer.js';
import { alphaBars, levelOfAlphaBar } from '../../samplers/schedule.js';
import { gradientsOf } from '../../tensor/gradients/tape.js';
import { scope } from '../../tensor/memory.js';
import { Generator } from '../../tensor/random.js';
import { Tensor } from '../../tensor/tensor.js';
import { FASHION_FOLDER, openFashion, SIDE } from './pairs.js';

const BATCH = 16;
const RATE = 3e-4;
const WARM_UP = 0.1;

const { values: flags } = parseArgs({
  options: {
    data: { type: 'string', default: FASHION_FOLDER },
    iterations: { type: 'string', default: '200' },
    output: { type: 'string', short: 'o' },
  },
});
if (!flags.output) throw new Error('give a new folder with -o');
const [job, random, iterations] = [new Job({}), new Generator(0), Number(flags.iterations)];
const model = openModel(await locateModel({ model: 'fashion-dit' }, job), job);
const [{ network }, levels] = [model.denoiser, [...alphaBars(model.scheduler)].map(levelOfAlphaBar)];
const images = await openFashion(flags.data, 'train');
const labels = (await readIdx(join(flags.data, 'train-labels-idx1-ubyte.gz'))).bytes();
const learned = new FloatLayers(network.layers, ({ definition }) => ({
  weight: definition.readWeight(),
  bias: definition.bias?.data,
  rate: RATE,
}));

/** The model predicts the velocity. */
function errorFrom(first: number): Tensor {
  const [pixels, shape] = [images(first, BATCH), [BATCH, 1, SIDE, SIDE]];
  const timesteps = random.uniform(BATCH).map((share) => Math.floor(share * levels.length));
  const [noisy, velocity] = [random.normal(pixels.length), new Float32Array(pixels.length)];
  for (const [at, noise] of noisy.entries()) {
    const { alpha, sigma } = levels[timesteps[Math.floor(at / SIDE ** 2)]];
    const mirrored = pixels[at + SIDE - 1 - 2 * (at % SIDE)] / 127.5 - 1;
    noisy[at] = alpha * mirrored + sigma * noise;
    velocity[at] = alpha * noise - sigma * mirrored;
  }
  const input = {
    sample: Tensor.of(noisy, shape),
    timesteps: Tensor.of(timesteps),
    conditioning: { labels: Tensor.of(labels.subarray(first, first + BATCH)) },
  };
  return meanSquaredError(
    withKernels(learned.kernels, () => network.forward(input)),
    Tensor.of(velocity, shape),
  );
}

const [optimizer, weights] = [new Optimizer(learned.parameters), learned.parameters.map(({ values }) => values)];
for (let iteration = 0; iteration < iterations; iteration++) {
  const [first, progress] = [(iteration * BATCH) % labels.length, (iteration + 0.5) / iterations];
  scope(() =>
    optimizer.update(
      gradientsOf(weights, () => errorFrom(first)).gradients,
      Math.min(progress / WARM_UP, 1 - progress),
    ),
  );
}

await writeModelFolder(flags.output, model, job, async (folder) => {
  const [config, stored] = [model.files.denoiser.config(), model.files.denoiser.tensors()];
  // Only the first block's copy of the condition embedder is trained, and without the others all blocks share it.
  const tensors = [...learned.writtenInto(stored)].filter(
    ([key]) => !/^transformer_blocks\.[1-9]\d*\.norm1\.emb\./.test(key),
  );
  writeFileAtomic(join(folder, 'config.json'), `${JSON.stringify(config, null, 2)}\n`);
  writeSafetensors(join(folder, 'diffusion_pytorch_model.safetensors'), new Map(tensors), { format: 'pt' });
});
