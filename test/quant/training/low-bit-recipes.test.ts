// The bundled recipes of the trained low-bit methods, from the float model to the integer kernels.
import test from 'ava';
import { evaluate } from '../../../models/evaluate.js';
import { intercepting } from '../../../models/layer.js';
import { readLayer } from '../../../quant/layer/quantized-layer.js';
import { fixedSimulation, simulatedKernel } from '../../../quant/layer/simulated-kernel.js';
import { planRecipe } from '../../../quant/recipes/apply-recipe.js';
import { resolveRecipe } from '../../../quant/recipes/recipe.js';
import { loadDenoiser, saveQuantized } from '../../../quant/saved-model.js';
import { teacherOutput } from '../../../quant/training/examples.js';
import { meanSquaredError } from '../../../quant/training/losses.js';
import { Student } from '../../../quant/training/student.js';
import { gradientsOf } from '../../../tensor/gradients/tape.js';
import { toArray } from '../../../tensor/layout.js';
import { applyPrologue } from '../../../tensor/prologue.js';
import { tempFolder } from '../../formats/support.js';
import { relativeError } from '../../numbers.js';
import { inputFor, quantizedLayers, TINY } from '../tiny-denoisers.js';
import { bytesOf, MODELS, near, quick, trained, trainingAfter } from './support.js';

const RECIPES = [
  'paretoq:w1.58a8',
  'paretoq-distill:w2a8',
  'r2q:w2a8',
  'fairy2i:w2a8',
  'llm-qat:w4a8',
  'saq:w4a4',
  'dl-qat:w3a8',
  'q-blora:w3a8',
  'qa-blora:w3a8',
  'qvgen:w4a4',
];
const SOME_LAYERS = { DiT: ['transformer_blocks.0.*'], UNet: ['mid_block.resnets.0.*', '*.conv_shortcut'] };

const shortened = (name, family, iterations) => ({
  ...resolveRecipe(name),
  include: SOME_LAYERS[family],
  calibration: { trajectories: 2 },
  sampling: { sampler: 'ddim', steps: 2 },
  training: { iterations, batch: 1 },
});

/** The largest difference between a layer on the integer kernels and its simulation, on the same input. */
function worstLayer(model) {
  const [{ network, quantization }, errors] = [model, []];
  const compare = ({ name, definition }, kernel, x, fusion) => {
    const simulation = fixedSimulation(definition, readLayer(definition, quantization.layers.get(name)));
    // The kernel bounds the range of an activation where the simulation measures it, so both are given its result.
    const outputOf = (of) => toArray(of.forward(applyPrologue(x, fusion.before), { after: fusion.after }));
    errors.push(relativeError(outputOf(kernel), outputOf(simulatedKernel(definition, simulation))));
    return kernel.forward(x, fusion);
  };
  evaluate(network.layers, () =>
    intercepting(quantizedLayers(model), compare, () => network.forward(inputFor(network, [400]))),
  );
  return errors.length > 0 ? Math.max(...errors) : Infinity;
}

for (const family of Object.keys(SOME_LAYERS)) {
  for (const name of RECIPES) {
    test.serial(`${name} trains a ${family}, which saves, loads and runs as it is simulated`, async (t) => {
      const [model, folder] = [await trained(MODELS[family], shortened(name, family, 3)), tempFolder(t)];
      const [{ curve }] = model.quantization.training;
      t.not(curve.at(-1).validation, curve[0].validation);
      await saveQuantized(folder, model, model.quantization);
      const loaded = loadDenoiser(folder);
      t.true(bytesOf(loaded.quantization).equals(bytesOf(model.quantization)));
      near(t, worstLayer(loaded), 0, 1e-4);
      const branches = [...loaded.quantization.layers.values()].filter(({ settings }) => settings.pooling);
      t.is(branches.length > 0, name.startsWith('q-blora'));
    });
  }
}

for (const name of ['saq:w4a4', 'qvgen:w4a4']) {
  test.serial(`${name} resumes to the bytes of a whole run`, async (t) => {
    const [recipe, folder, stop] = [shortened(name, 'DiT', 5), tempFolder(t), new AbortController()];
    const onProgress = ({ task, fraction }) => task.startsWith('Training') && fraction > 0.3 && stop.abort();
    await t.throwsAsync(trained(MODELS.DiT, recipe, { folder, signal: stop.signal, onProgress }), { any: true });
    const [resumed, whole] = [await trained(MODELS.DiT, recipe, { folder }), await trained(MODELS.DiT, recipe)];
    t.deepEqual(resumed.quantization.training[0].curve, whole.quantization.training[0].curve);
    t.true(bytesOf(resumed.quantization).equals(bytesOf(whole.quantization)));
  });
}

test.serial('llm-qat trains through rounded keys and values', async (t) => {
  const recipe = quick(['kv', 'llm-qat', 'qat'], { activationBits: 8, include: ['role:attention-input'] });
  const { layers, training } = (await trained(MODELS.DiT, recipe)).quantization;
  t.true([...layers.values()].every(({ settings }) => settings.keyValueBits === 4));
  t.not(training[0].curve.at(-1).validation, training[0].curve[0].validation);
});

test.serial('a student that rounds nothing has no loss and no gradient', async (t) => {
  const training = await trainingAfter(MODELS.DiT, quick(['rtn']));
  const student = new Student(training, (definition) => {
    const values = fixedSimulation(definition).weight();
    return {
      weights: { parameters: [{ values }], weight: () => values },
      inputs: { parameters: [], roundInput: (x) => x },
    };
  });
  const input = inputFor(training.network, [400, 20]);
  const target = teacherOutput(training, input);
  const { loss, gradients } = gradientsOf(
    student.parameters.map(({ values }) => values),
    () => meanSquaredError(student.forward(input), target),
  );
  t.is(loss, 0);
  t.true(gradients.length > 0 && gradients.every(({ data }) => data.every((value) => value === 0)));
});

test('a recipe that cannot work is refused before any work', (t) => {
  const { network } = loadDenoiser(TINY.DiT);
  for (const [recipe, message] of [
    ['llm-qat:w1a8', /llm-qat rounds weights to 2, 3, .* not 1/],
    ['r2q:w1.58a8', /r2q rounds weights to 1, 2, 3, 4 bits/],
    ['rtn:w1a8', /rtn rounds weights to 2, 3/],
    [quick(['rtn', 'qvgen']), /needs weights that affine has rounded/],
    [quick([{ method: 'affine', options: { zeroPoints: true } }, 'dl-qat']), /"zeroPoints": false/],
    [quick(['paretoq', 'distill']), /train it with qat/],
    [quick(['paretoq', 'qat', 'saq']), /lose what qat has learned/],
    [quick(['svdquant', 'rtn', 'q-blora']), /a branch to that of svdquant/],
    [quick(['rtn', { method: 'q-blora', options: { pooling: 7 } }]), /cannot pool the channels/],
  ])
    t.throws(() => planRecipe(resolveRecipe(recipe), network), { message });
});
