// The checks of LazyDiT's gates, and their way through the jobs.
import { join } from 'node:path';
import test from 'ava';
import { exportOnnx, generate, quantize } from '../../../index.js';
import { mapConditioning } from '../../../models/conditioning.js';
import { evaluate } from '../../../models/evaluate.js';
import { intercepting } from '../../../models/layer.js';
import { applyGates, gateLogits, sumsAfter, tokenSums } from '../../../quant/layer/extensions/lazy-gates.js';
import { blended } from '../../../quant/methods/lazydit.js';
import { loadDenoiser } from '../../../quant/saved-model.js';
import { binary, unary } from '../../../tensor/elementwise.js';
import { gradientsOf } from '../../../tensor/gradients/tape.js';
import { applyPrologue } from '../../../tensor/prologue.js';
import { total } from '../../../tensor/reduction.js';
import { Tensor } from '../../../tensor/tensor.js';
import { refusal, tempFolder } from '../../formats/support.js';
import { randomTensor } from '../../numbers.js';
import { inputFor, TINY } from '../tiny-denoisers.js';
import { MODELS, near, quick } from './support.js';

const TIMESTEPS = [900, 600, 300, 100];

function gatedBy(weightsOf) {
  const { network } = loadDenoiser(TINY.DiT);
  const weights = new Map(network.branches.map((branch, index) => [branch.name, weightsOf(branch, index)]));
  applyGates(network, { timesteps: TIMESTEPS, weights, ratio: 0 });
  return network;
}

/** Each step's output for some rows of a batch of six, and how many samples the modules really computed. */
function run(network, first = 0, count = 6) {
  const history = {};
  let computed = 0;
  const step = (timestep, index) => {
    const { sample, timesteps, conditioning } = inputFor(network, Array(6).fill(timestep), index);
    const rows = (x) => x.narrow(0, first, count);
    const input = {
      sample: rows(sample),
      timesteps: rows(timesteps),
      conditioning: mapConditioning(conditioning, rows),
    };
    return evaluate([], () => network.forward({ ...input, history }));
  };
  const counting = (_, kernel, x, fusion) => {
    computed += x.length(0) / 2;
    return kernel.forward(x, fusion);
  };
  const inModules = network.layers.filter(({ definition }) => /attention|feed/.test(definition.role));
  return { outputs: intercepting(inModules, counting, () => TIMESTEPS.map(step)), computed };
}

test('gates of zero skip nothing, and change no bit', (t) => {
  t.deepEqual(run(gatedBy(({ width }) => Tensor.zeros([4, width]))), run(loadDenoiser(TINY.DiT).network));
});

test('a gate’s score, blend and gradient are those of the formulas', (t) => {
  const weights = Tensor.of([0.5, -0.25], [1, 2]);
  const logit = () => gateLogits(tokenSums(Tensor.of([1, 2, 3, -1], [1, 2, 2])), weights);
  const score = () => unary('sigmoid', logit());
  near(t, [logit().data[0], score().data[0]], [1.75, 0.851953]);
  near(t, blended(Tensor.of([2], [1, 1, 1]), Tensor.of([4], [1, 1, 1]), score()).data, 3.703906);
  near(
    t,
    gradientsOf([weights], () => total(binary('sub', Tensor.of([1]), score()))).gradients[0].data,
    [-0.504517, -0.126129],
  );
});

test('the kernel’s sums of a gate’s input are those of the modulated tokens', (t) => {
  for (const [seed, shape] of [
    [1, 1, 3],
    [2, 7, 16],
    [3, 50, 37],
  ].entries()) {
    const [x, rows] = [randomTensor(shape, seed), [shape[0], shape[2]]];
    const before = { norm: { epsilon: 1e-6 }, scale: randomTensor(rows, 7), shift: randomTensor(rows, 8) };
    near(t, sumsAfter(x, before).data, tokenSums(applyPrologue(x, before)).data, 1e-4);
  }
});

test('with every gate forced, each module runs once a sample, and its output is gated afresh at each step', (t) => {
  const network = gatedBy(({ width }) => Tensor.of(new Float32Array(4 * width).fill(1), [4, width]));
  // A large shift makes every logit positive.
  const shifted =
    (forward) =>
    (x, { before, after }) =>
      forward(x, { before: { ...before, shift: binary('add', before.shift, 50) }, after });
  for (const branch of network.branches) branch.forward = shifted(branch.forward);
  const { outputs, computed } = run(network);
  t.is(1 - computed / (6 * 4 * network.branches.length), 3 / 4);

  const plain = loadDenoiser(TINY.DiT).network;
  for (const branch of plain.branches) {
    let first: Tensor;
    branch.forward = shifted((x, { before, after }) => {
      first ??= Tensor.of(applyPrologue(x, before).data.slice(), x.shape);
      return branch.compute(first, { after });
    });
  }
  t.deepEqual(outputs, run(plain).outputs);
});

test('a sample’s result depends neither on its batch, as under guidance, nor on an earlier run', (t) => {
  const network = gatedBy(({ width }, index) => randomTensor([4, width], index));
  const [whole, front, back] = [run(network), run(network, 0, 1), run(network, 1, 5)];
  t.true(whole.computed % 6 !== 0 && whole.computed === front.computed + back.computed);
  t.deepEqual(
    whole.outputs,
    front.outputs.map((output, step) => Float32Array.of(...output, ...back.outputs[step])),
  );
  t.deepEqual(run(network), whole);
});

test.serial('gates train to a ratio, alone or on a quantized model, and keep to their schedule', async (t) => {
  const folder = tempFolder(t);
  process.env.DIFFQUANT_CACHE = folder;
  const alone = { ...quick(['lazydit']), weightBits: 32, activationBits: 32 };
  for (const [name, recipe, lazyRatio] of [
    ['alone', alone, 0.5],
    ['quantized', quick(['rtn']), 0.25],
  ]) {
    const [output, threads] = [join(folder, name), 1];
    await quantize({ model: MODELS.DiT, recipe, lazyRatio, steps: 4, iterations: 135, threads, output });
    const { gates, layers } = loadDenoiser(join(output, 'transformer')).quantization;
    t.is(layers.size === 0, name === 'alone');
    near(t, gates.ratio, lazyRatio, name === 'alone' ? 0 : 0.07);
    const draw = (options) => generate({ model: output, count: 2, threads, ...options });
    const lazy = await draw({ profile: true });
    const full = await draw({ model: MODELS.DiT, steps: 4, profile: true });
    const attentions = ({ profile }) =>
      profile.filter(({ operator }) => operator.startsWith('attention')).reduce((sum, { macs }) => sum + macs, 0);
    t.true(lazy.steps === 4 && (name !== 'alone' || attentions(lazy) < attentions(full)));
    t.deepEqual((await draw({ batch: 1 })).images, lazy.images);
    await t.throwsAsync(draw({ steps: 5 }), refusal(/gates work only on the timesteps/));
    await t.throwsAsync(
      exportOnnx({ model: output, output: join(folder, 'onnx') }),
      refusal(/cannot express lazy gates/),
    );
  }
  await t.throwsAsync(generate({ lazyRatio: 0.3 }), refusal(/`lazyRatio` .* needs `recipe`/));
  await t.throwsAsync(generate({ recipe: 'rtn:w8a8', lazyRatio: 0.9 }), refusal(/ratio/));
  await t.throwsAsync(generate({ recipe: 'lazydit:w32a32', spacing: 'leading' }), refusal(/`spacing`/));
});
