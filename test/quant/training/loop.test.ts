import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import test from 'ava';
import { exportOnnx } from '../../../index.js';
import { concatConditioning } from '../../../models/conditioning.js';
import { evaluate } from '../../../models/evaluate.js';
import { intercepting } from '../../../models/layer.js';
import { integerKernels } from '../../../quant/layer/integer-kernel.js';
import { siteOf } from '../../../quant/layer/layer-state.js';
import { applyQuantization } from '../../../quant/quantization.js';
import { loadDenoiser, saveQuantized } from '../../../quant/saved-model.js';
import { blockOutputs, blockwiseError } from '../../../quant/training/blocks.js';
import { plainExamples, teacherExamples } from '../../../quant/training/examples.js';
import { finishedImages } from '../../../quant/training/image-validation.js';
import { train } from '../../../quant/training/loop.js';
import { meanSquaredError } from '../../../quant/training/losses.js';
import { parameter } from '../../../quant/training/optimizer.js';
import { Student, stepError } from '../../../quant/training/student.js';
import { tableForm } from '../../../quant/training/trainable/activations.js';
import { adapterForm, latentForm } from '../../../quant/training/trainable/weights.js';
import { withGuidance } from '../../../samplers/guidance.js';
import { planSampling, sample } from '../../../samplers/sample.js';
import { gradientsOf } from '../../../tensor/gradients/tape.js';
import { toArray } from '../../../tensor/layout.js';
import { Tensor } from '../../../tensor/tensor.js';
import { refusal, tempFolder } from '../../formats/support.js';
import { relativeError } from '../../numbers.js';
import { squaredDistance, squares } from '../one-layer.js';
import { bytesOf, quick, MODELS as TINY, trained, trainingAfter } from './support.js';

const scratch = mkdtempSync(join(tmpdir(), 'diffquant-'));
const MODELS = { ...TINY, ONNX: join(scratch, 'onnx') };
test.before(() => exportOnnx({ model: TINY.DiT, output: MODELS.ONNX, threads: 1 }));
test.after.always(() => rmSync(scratch, { recursive: true }));

const alignment = (options) => ({ method: 'trajectory-alignment', options });
const distill = (loss) => ({ method: 'distill', options: { loss, rate: 0.02, floatRate: 0.003 } });
const RECIPES = {
  'distill by steps': ['rtn', distill('end-to-end')],
  'distill by blocks': ['rtn', distill('block-wise')],
  efficientdm: ['timestep-groups', 'rtn', 'efficientdm'],
  'adp-dm': [{ method: 'timestep-groups', options: { even: true } }, 'rtn', 'adp-dm'],
  'alignment with adapters': ['rtn', alignment({ form: 'adapters' })],
  'alignment by rounding': ['rtn', alignment({ form: 'rounding', student: 'middle' })],
};
const SOME_LAYERS = { UNet: ['mid_block.*'], 'guided UNet': ['mid_block.*'] };

for (const [family, path] of Object.entries(MODELS)) {
  test.serial(`every learned method trains a ${family}, which saves and loads`, async (t) => {
    for (const [name, passes] of Object.entries(RECIPES)) {
      const recipe = quick(passes, {
        include: SOME_LAYERS[family] ?? ['*'],
        sampling: { sampler: 'ddim', steps: 2 },
        training: { iterations: 2, batch: 1 },
      });
      const model = await trained(path, recipe);
      const [{ iterations, curve }] = model.quantization.training;
      t.true(iterations === 2 && curve.some(({ validation }) => validation !== curve[0].validation), name);
      const folder = tempFolder(t);
      await saveQuantized(folder, model, model.quantization);
      const loaded = loadDenoiser(folder);
      t.true(bytesOf(loaded.quantization).equals(bytesOf(model.quantization)), name);
      t.deepEqual(loaded.quantization.training, model.quantization.training);
      for (const { kernel } of loaded.network.layers) kernel.prepare();
    }
  });
}

for (const family of ['DiT', 'UNet', 'ONNX']) {
  test.serial(`a trained ${family} gives on the integer kernels what its simulation gave`, async (t) => {
    const smooth = { method: 'svdquant', options: { parts: 2, rounds: 0, rank: 2 } };
    const passes = ['hadamard', smooth, { method: 'timestep-groups', include: ['role:attention-input'] }, 'rtn'];
    const training = await trainingAfter(MODELS[family], quick(passes, { include: SOME_LAYERS[family] ?? ['*'] }));
    const rates = { rate: 0.2, scaleRate: 0.02, rank: 2 };
    let count = 0;
    const student = new Student(training, (definition, parts) => ({
      weights: (count++ % 2 ? latentForm : adapterForm)(definition, parts, rates),
      inputs:
        parts.activations.table &&
        tableForm(siteOf({ definition, ...parts }), parts.activations.table, 0.05, training.plan.timesteps),
      floatRate: 0.02,
    }));
    const { batchAt, validation } = await teacherExamples(training);
    let score = 0;
    await train(training, {
      parameters: student.parameters,
      batchAt,
      loss: (example) => stepError(student.forward, example),
      validate: async () => --score,
    });
    t.false(bytesOf({ layers: student.layers() }).equals(bytesOf(training.quantization)));
    const integers = integerKernels(training.network.layers, student.layers());
    const compare = (layer, kernel, x, fusion) => {
      // Without an activation both sides see the same range. What is left is the branch's float16, and a rare tie.
      const plain = { before: { ...fusion.before, activation: 'none' } };
      const [simulated, actual] = [student.kernels, integers].map((kernels) =>
        toArray(kernels.get(layer).forward(x, plain)),
      );
      t.true(squaredDistance(simulated, actual) < 1e-5 * squares(simulated), layer.name);
      return kernel.forward(x, fusion);
    };
    intercepting([...integers.keys()], compare, () =>
      evaluate([], () => training.network.forward(validation[1].input)),
    );
  });
}

test.serial('training brings a model closer to float on seeds that it never saw', async (t) => {
  const training = await trainingAfter(MODELS.DiT, quick(['rtn'], { calibration: { seed: 77 } }));
  const [{ input, target }] = await plainExamples(training.trajectories('training', 0, 8), training);
  const errorOf = async (passes) => {
    const { network, quantization } = await trained(
      MODELS.DiT,
      quick(passes, { weightBits: 2, activationBits: 8, training: { iterations: 60, batch: 4 } }),
    );
    applyQuantization(network, quantization);
    return squaredDistance(
      evaluate([], () => network.forward(input)),
      target.data,
    );
  };
  const plain = await errorOf(['rtn']);
  for (const pass of [distill('end-to-end'), distill('block-wise'), 'efficientdm'])
    t.true((await errorOf(['rtn', pass])) < 0.9 * plain, JSON.stringify(pass));
});

test.serial('the loop keeps the parameters that validated best, and ends when its time is up', async (t) => {
  const run = async (limits) => {
    const training = await trainingAfter(MODELS.DiT, quick(['rtn'], { training: limits }));
    const learned = parameter([0], [1], 0.1);
    const spec = { parameters: [learned], batchAt: async () => undefined, pace: () => 1 };
    const loss = () => meanSquaredError(learned.values, Tensor.of([100]));
    const record = await train(training, {
      ...spec,
      loss,
      validate: async () => Math.abs(learned.values.data[0] - 0.6),
    });
    return { ...record, value: learned.values.data[0] };
  };
  const { iterations, bestIteration, value, curve } = await run({ iterations: 12 });
  t.deepEqual([iterations, bestIteration, curve.length], [12, 6, 13]);
  t.true(Math.abs(value - 0.6) < 1e-3);
  t.is((await run({ iterations: 1e8, seconds: 1e-9 })).iterations, 1);
});

test.serial('training that is stopped resumes to the same bytes, and a finished one is not done again', async (t) => {
  for (const passes of [RECIPES.efficientdm, RECIPES['adp-dm']]) {
    const [recipe, folder, controller] = [
      quick(passes, { training: { iterations: 24, batch: 1 } }),
      tempFolder(t),
      new AbortController(),
    ];
    const whole = (await trained(MODELS.DiT, recipe)).quantization;
    const seen = [];
    const watch = ({ task, fraction }) => task.startsWith('Training') && seen.push(fraction);
    const onProgress = (progress) => watch(progress) === 13 && controller.abort(new Error('stop'));
    await t.throwsAsync(trained(MODELS.DiT, recipe, { folder, signal: controller.signal, onProgress }), {
      message: 'stop',
    });
    for (let again = 0; again < 2; again++) {
      const { quantization } = await trained(MODELS.DiT, recipe, { folder, onProgress: watch });
      t.true(bytesOf(quantization).equals(bytesOf(whole)));
      t.deepEqual(quantization.training[0].curve, whole.training[0].curve);
      t.is(seen.length, 24);
    }
  }
});

test.serial('no batch has a seed of the validation, and the batches cover every step', async (t) => {
  const training = await trainingAfter(MODELS.DiT, quick(['rtn']));
  const { batchAt, validation } = await teacherExamples(training);
  const firstValues = ({ input: { sample: x } }) =>
    Array.from({ length: x.length(0) }, (_, row) => x.data[row * x.strides[0]]);
  const [held, timesteps] = [new Set(validation.flatMap(firstValues)), new Set()];
  for (let iteration = 0; iteration < 30; iteration++) {
    const batch = await batchAt(iteration);
    t.false(firstValues(batch).some((value) => held.has(value)));
    for (const timestep of batch.input.timesteps.data) timesteps.add(timestep);
  }
  t.deepEqual(
    [...timesteps].sort((a, b) => b - a),
    training.plan.timesteps,
  );
});

test.serial('in the block-wise loss, a block learns from its own error alone', async (t) => {
  const training = await trainingAfter(MODELS.DiT, quick(['rtn'], { include: ['role:feed-forward'] }));
  const student = new Student(training, (definition, parts) => ({
    weights: latentForm(definition, parts, { rate: 1, scaleRate: 1 }),
  }));
  const { input } = (await teacherExamples(training)).validation[0];
  const floats = blockOutputs(training.network, input);
  const direction = (targets) => {
    const [{ data }] = gradientsOf([student.parameters[0].values], () =>
      blockwiseError(training.network, student.kernels, input, { floats, targets }),
    ).gradients;
    const length = Math.sqrt(squares(data));
    return data.map((value) => value / length);
  };
  const moved = (block) =>
    floats.with(
      block,
      Tensor.of(
        floats.at(block).data.map((value) => value + 1),
        floats.at(block).shape,
      ),
    );
  // The blocks end at the condition, the first attention and the first feed-forward module.
  t.true(relativeError(direction(moved(-1)), direction(floats)) < 1e-4);
  t.true(relativeError(direction(moved(2)), direction(floats)) > 0.1);
});

for (const family of ['UNet', 'DiT', 'guided UNet']) {
  test.serial(`the unrolled sampler of a ${family} gives DDIM's images`, async (t) => {
    const training = await trainingAfter(MODELS[family], quick(['rtn'], { include: ['role:last'] }));
    const [{ input, partner, target }] = await finishedImages(training.trajectories('training', 0, 1), training);
    const call = (x, timestep) => {
      const rows = partner ? 2 : 1;
      const given = {
        ...input,
        conditioning: partner ? concatConditioning([input.conditioning, partner.conditioning]) : input.conditioning,
        timesteps: Tensor.of(Array(rows).fill(timestep)),
      };
      return evaluate([], () =>
        training.network.forward({ ...given, sample: Tensor.of(x, input.sample.shape.with(0, rows)) }),
      );
    };
    const denoiser = partner ? withGuidance(call, { scale: training.cfgScale, imageSize: target.size }) : call;
    let image: Float32Array;
    const plan = planSampling(training.plan.config, { sampler: 'ddim', steps: 3 });
    for await (const { x } of sample(denoiser, plan, {
      seeds: [0],
      imageSize: target.size,
      start: toArray(input.sample),
    }))
      image = x;
    t.true(relativeError(target.data, image) < 1e-3);
  });
}

test.serial('a recipe that cannot train is refused by its cause', async (t) => {
  const cases = [
    [MODELS.DiT, quick(['distill', 'rtn']), /distill must come after rtn/],
    [MODELS.DiT, 'distill:w32a32', /no quantized layer to train/],
    [MODELS.DiT, 'rtn:w32a32', /no layer to quantize/],
    [MODELS.DiT, quick(['rtn', 'adp-dm']), /timestep-groups must come before/],
    [MODELS.UNet, 'lazydit:w8a8', /modules of a DiT/],
    [MODELS.DiT, quick(['rtn', 'lazydit'], { sampling: { steps: 1 } }), /at least 2 steps/],
    [
      MODELS.DiT,
      quick(['rtn', 'trajectory-alignment'], { sampling: { sampler: 'ddpm', steps: 2 } }),
      /cannot align ddpm/,
    ],
    [MODELS.DiT, quick(['rtn', { method: 'distill', options: { floatRate: 1e30 } }]), /diverged|NaN/],
  ];
  for (const [path, recipe, message] of cases) {
    const onProgress = ({ task }) => String(message).includes('diverged') || t.fail(`${task} began`);
    await t.throwsAsync(trained(path, recipe, { onProgress }), refusal(message));
  }
});
