// Quantizing and drawing within a limit of memory, and what `quantize` says before and after its work.
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { Similarity } from '../../eval/similarity.js';
import { readSafetensors, writeSafetensors } from '../../formats/weights/safetensors.js';
import { floatRows, storedArray, toFloat32 } from '../../formats/weights/stored-tensor.js';
import { generate, inspect, quantize } from '../../index.js';
import { floatBytesIn, Layer, limitFloatWeights } from '../../models/layer.js';
import { Checkpoint } from '../../models/parameters.js';
import { packagePath } from '../../paths.js';
import { planCalibration } from '../../pipelines/calibration/calibrate.js';
import { trajectorySource } from '../../pipelines/calibration/trajectories.js';
import { Job } from '../../pipelines/job.js';
import { openModel } from '../../pipelines/loading/model.js';
import { locateModel } from '../../pipelines/loading/model-files.js';
import { checkDiskSpace } from '../../pipelines/resources.js';
import { halfOf, trajectoryRequests } from '../../quant/calibration/replay.js';
import { quantizeNetwork } from '../../quant/quantize.js';
import { resolveRecipe } from '../../quant/recipes/recipe.js';
import { toArray } from '../../tensor/layout.js';
import { Generator } from '../../tensor/random.js';
import { squareWindow } from '../../tensor/spatial/window.js';
import { Tensor } from '../../tensor/tensor.js';
import { refusal, tempFolder } from '../formats/support.js';
import { draw, tinyPipeline } from './support.js';

/** Two replays a round, since the second pass sees what the first has done. */
const TWO_TURNS = {
  weightBits: 4,
  activationBits: 8,
  passes: [{ method: 'smoothing', options: { parts: 1 }, include: ['role:feed-forward'] }, { method: 'gptq' }],
  calibration: { trajectories: 1, steps: 1 },
};

function withMemory(t, gigabytes) {
  process.env.DIFFQUANT_MEMORY = String(gigabytes);
  t.teardown(() => delete process.env.DIFFQUANT_MEMORY);
}

/** The quantized layers' bytes, and how often the busiest layer ran. */
async function quantized(path, settingsFor) {
  const job = new Job({ threads: 1 });
  const model = openModel(await locateModel({ model: path }, job), job);
  const { network } = model.denoiser;
  const { recipe, prompts } = planCalibration(model, TWO_TURNS, {}, job);
  const calls = network.layers.map(() => 0);
  for (const [at, layer] of network.layers.entries()) {
    layer.forward = (...given) => {
      calls[at]++;
      return Layer.prototype.forward.apply(layer, given);
    };
  }
  const trajectories = trajectorySource(model, recipe, prompts, job);
  const { layers } = await quantizeNetwork(network, recipe, {
    trajectories,
    ...settingsFor(floatBytesIn(network.layers)),
  });
  const bytes = [...layers.values()].flatMap(({ tensors }) => [...tensors.values()].map((tensor) => tensor.bytes()));
  return { bytes: Buffer.concat(bytes), calls };
}

for (const name of ['ddpm', 'dit', 'sdxl', 'pixart', 'klein', 'flux', '../video/wan']) {
  test.serial(`${name} quantizes to the same bytes a few layers at a time, from kept activations`, async (t) => {
    const whole = await quantized(tinyPipeline(name), () => ({}));
    const streamed = await quantized(tinyPipeline(name), (bytes) => ({ statisticsBytes: bytes / 4 }));
    t.true(streamed.bytes.equals(whole.bytes));
    t.true(Math.max(...streamed.calls) > Math.max(...whole.calls));
  });
}

test.serial(
  'a replay does not run the blocks that earlier ones finished, and little memory changes nothing',
  async (t) => {
    const model = packagePath('assets', 'fashion-dit');
    const alone = await quantized(model, () => ({ statisticsBytes: 1 }));
    // The first layer lies outside the blocks, so every replay runs it.
    const [everyReplay, inFirstBlock] = [alone.calls[2], alone.calls[4]];
    t.true(inFirstBlock < everyReplay / 2, `${alone.calls}`);
    t.true((await quantized(model, (bytes) => ({ memoryBytes: 4 * bytes - 1 }))).bytes.equals(alone.bytes));
  },
);

test('a layer past the limit reads its weights for each call, and gives the same bits', (t) => {
  const weight = new Generator(1).normal(8 * 8);
  const reads = [0, 0];
  const layers = reads.map((_, at) => {
    const readWeight = () => {
      reads[at]++;
      return weight;
    };
    return new Layer({ name: `${at}`, inputs: 8, outputs: 8, window: squareWindow(1), readWeight });
  });
  limitFloatWeights(layers, 4 * 8 * 8);
  const x = Tensor.of(new Generator(2).normal(8), [1, 8]);
  const outputs = [...layers, ...layers, ...layers].map((layer) => toArray(layer.forward(x)));
  t.deepEqual(reads, [1, 3]);
  t.deepEqual(outputs[5], outputs[0]);
});

test('weights that are read in bands are those that are read whole, in each type', (t) => {
  const [outputs, inputs, path] = [80, 1024, join(tempFolder(t), 'weights.safetensors')];
  const shape = [outputs, inputs, 3, 3];
  const values = new Generator(3).normal(outputs * inputs * 9);
  const upperHalves = Uint16Array.from(new Uint32Array(values.buffer), (bits) => bits >>> 16);
  const forms = { F32: values, BF16: upperHalves, F16: upperHalves };
  writeSafetensors(
    path,
    new Map(Object.entries(forms).map(([dtype, data]) => [`${dtype}.weight`, storedArray(dtype, data, shape)])),
  );
  const { tensors } = readSafetensors(path);
  const x = Tensor.of(new Generator(4).normal(9 * inputs), [1, 3, 3, inputs]);
  for (const dtype of Object.keys(forms)) {
    const stored = tensors.get(`${dtype}.weight`);
    const whole = toFloat32(stored);
    const rows = floatRows(stored, 3, 2, new Float32Array(3 * 9 * inputs));
    t.true(rows.every((value, at) => value === whole[3 * 9 * inputs + at]));
    const layer = new Checkpoint(path, tensors).root.conv(dtype, inputs, outputs, squareWindow(3), { bias: false });
    const moved = (at) => whole[at - (at % (9 * inputs)) + (at % inputs) * 9 + (Math.floor(at / inputs) % 9)];
    t.true(layer.definition.readWeight().every((value, at) => value === moved(at)));
    t.deepEqual(toArray(layer.forward(x)), toArray(new Layer(layer.definition).forward(x)));
  }
});

test.serial('a float model that does not fit the memory draws the same picture', async (t) => {
  const options = { model: tinyPipeline('sd1'), prompt: 'a fox', steps: 2 };
  const usual = await draw(options);
  withMemory(t, 1e-5);
  const { images, warnings } = await generate({ ...options, threads: 1 });
  t.deepEqual(images, usual);
  t.regex(warnings.join(), /do not fit the free memory/);
});

test('a large model calibrates on a few short trajectories, unless its recipe says otherwise', (t) => {
  const plan = (changes, macs, needsAllSteps) => {
    const requests = trajectoryRequests(
      resolveRecipe({ ...TWO_TURNS, calibration: {}, ...changes }),
      macs,
      needsAllSteps,
    );
    return [requests[0].total, requests[0].steps];
  };
  t.deepEqual(plan({}, 1e8), [64, 20]);
  t.deepEqual(plan({}, 1e11), [8, 4]);
  t.deepEqual(plan({}, 4e11), [2, 4]);
  t.deepEqual(plan({ sampling: { steps: 1 } }, 4e11), [8, 1]);
  t.deepEqual(plan({ calibration: { steps: 10 } }, 4e11), [4, 10]);
  t.deepEqual(plan({}, 4e11, true), [4, 20]);
});

test('the halves of a guided call take turns', (t) => {
  const rows = Tensor.of([1, 2, 3, 4], [4, 1]);
  const call = { sample: rows, timesteps: Tensor.of([5, 5, 5, 5]), conditioning: { context: rows } };
  t.deepEqual(
    [0, 1, 2].map((turn) => [...halfOf(call, turn).conditioning.context.data]),
    [
      [1, 2],
      [3, 4],
      [1, 2],
    ],
  );
  t.deepEqual(halfOf(call, 1).timesteps.shape, [2]);
});

test.serial('what cannot fit is refused before any work', async (t) => {
  const folder = tempFolder(t);
  const writes = [{ path: join(folder, 'new', 'out'), bytes: 1e18, remedy: '--output' }];
  t.throws(() => checkDiskSpace('w4a8', writes), { code: 'FILE_SYSTEM', message: /w4a8 will write .* free.*--output/ });
  t.notThrows(() => checkDiskSpace('w4a8', [{ ...writes[0], bytes: 1000 }]));
  const options = { output: join(folder, 'out'), onProgress: () => t.fail() };
  withMemory(t, 1e-3);
  await t.throwsAsync(
    quantize({ ...options, recipe: 'efficientdm:w4a8' }),
    refusal(/needs at least .* does not train/),
  );
  withMemory(t, 1e-4);
  await t.throwsAsync(quantize({ ...options, recipe: 'rtn:w4a8' }), refusal(/needs at least .* of memory/));
  withMemory(t, 'lots');
  await t.throwsAsync(quantize({ ...options, recipe: 'rtn:w4a8' }), refusal(/DIFFQUANT_MEMORY must be a number/));
  t.deepEqual(readdirSync(folder), []);
});

test.serial('quantize says how close its pictures are, and warns of those that visibly differ', async (t) => {
  const made = (recipe, more) =>
    quantize({ recipe, output: join(tempFolder(t), 'out'), steps: 3, threads: 1, ...more });
  const good = await made('rtn:w8a8');
  t.like(good, { closeness: { seeds: 4, steps: 3, width: 28, height: 28 }, warnings: [] });

  const overrides = [{ layers: ['transformer_blocks.0.ff.net.2', 'role:last'], weightBits: 2 }];
  const poor = await made({ weightBits: 8, activationBits: 8, overrides, passes: [{ method: 'rtn' }] });
  t.true(poor.closeness.psnr < 30 && good.closeness.psnr > 35);
  t.regex(poor.warnings.join(), /visibly differ.*transformer_blocks\.0\.ff\.net\.2 \(\d+%\).*Try `recipe` w8a8/);
  // Other seeds, drawn as a user would, give about the same figure.
  const drawn = { count: 4, steps: 3, cfgScale: 1 };
  const { psnr } = new Similarity().add(await draw(drawn), await draw({ ...drawn, model: poor.output })).means();
  t.true(Math.abs(psnr - poor.closeness.psnr) < 4, `${psnr} and ${poor.closeness.psnr}`);

  const skipped = await made('rtn:w2a8', { check: false });
  t.deepEqual([skipped.closeness, skipped.warnings], [undefined, []]);
  t.true((await inspect({ model: skipped.output })).layers.every(({ error }) => error === null));
  t.is((await made('fast:w8a8')).closeness, undefined);
  t.is((await made('fast:w8a8', { check: true })).closeness.seeds, 4);
});
