// What must hold for a model, whichever passes made its layers.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { storedArray, storedFloats, storedHalves, toFloat32 } from '../../formats/weights/stored-tensor.js';
import { configure } from '../../kernels/runtime.js';
import { NonFiniteError } from '../../models/evaluate.js';
import { intercepting, Layer } from '../../models/layer.js';
import { openRuntimeDenoiser } from '../../models/onnx/runtime-session.js';
import { layerSettingsSchema, readLayer } from '../../quant/layer/quantized-layer.js';
import { fixedSimulation, simulatedKernel } from '../../quant/layer/simulated-kernel.js';
import { exportDenoiser } from '../../quant/onnx-export.js';
import { planRecipe } from '../../quant/recipes/apply-recipe.js';
import { resolveRecipe } from '../../quant/recipes/recipe.js';
import { loadDenoiser, saveQuantized } from '../../quant/saved-model.js';
import { channelsFirst, channelsLast, toArray } from '../../tensor/layout.js';
import { applyPrologue } from '../../tensor/prologue.js';
import { POINTWISE, squareWindow } from '../../tensor/spatial/window.js';
import { refusal, tempFolder } from '../formats/support.js';
import { denoise, relativeError, sampleOf, saved } from '../models/onnx/support.js';
import { randomTensor } from '../numbers.js';
import { callAt, definitionOf, outputWith, quantizeOne, withOutliers } from './one-layer.js';
import { applied, inputFor, quantizedLayers, quantizeTiny, TINY, withLearnedBiases } from './tiny-denoisers.js';

const EVERYTHING = ['hadamard', 'svdquant', 'timestep-groups', 'hidi-tq', 'gptq'];
const RECIPES = {
  ...Object.fromEntries(
    ['timestep-groups', 'qvd', 'hidi-tq', 'scri', 'smoothing', 'svdquant', 'hadamard'].map((method) => [
      method,
      resolveRecipe(`${method}:w4a8`).passes.map((pass) => ({
        ...pass,
        options: pass.method === 'timestep-groups' ? pass.options : {},
      })),
    ]),
  ),
  'smoothing, hadamard and gptq': ['smoothing', 'hadamard', 'gptq'],
  'every part': EVERYTHING,
};
const TIMESTEPS = [800, 431.5, 3];

const filesOf = (folder) => readdirSync(folder).map((name) => [name, readFileSync(join(folder, name))]);

async function save(t, model) {
  const folder = tempFolder(t);
  await saveQuantized(folder, model, model.quantization);
  return folder;
}

/** The worst layer's distance from its simulation, on that layer's own inputs. */
function worstMismatch({ network, quantization }, input) {
  let worst = { error: 0, name: '' };
  const check = ({ name, definition }, kernel, x, fusion) => {
    const parts = readLayer(definition, quantization.layers.get(name));
    // Before a dynamic grid, the kernel bounds the range of an activation where the simulation measures it.
    const [given, same] = parts.activations.settings
      ? [x, fusion]
      : [applyPrologue(x, fusion.before), { after: fusion.after }];
    const simulated = simulatedKernel(definition, fixedSimulation(definition, parts)).forward(given, same);
    const error = relativeError(toArray(kernel.forward(given, same)), toArray(simulated));
    if (!(error <= worst.error)) worst = { error, name };
    return kernel.forward(x, fusion);
  };
  intercepting(quantizedLayers({ network, quantization }), check, () => denoise(network, input));
  return worst;
}

for (const [family, path] of Object.entries(TINY)) {
  for (const [name, passes] of Object.entries(RECIPES)) {
    test.serial(`${name} on a ${family}: simulation, saving, batch, threads and NaN`, async (t) => {
      const model = await quantizeTiny(path, passes);
      const input = inputFor(model.network, TIMESTEPS);
      const [float, folder] = [denoise(model.network, input), await save(t, model)];
      const output = denoise(applied(model).network, input);
      const distance = relativeError(output, float);
      t.true(distance > 0 && distance < 0.5, `${distance} from float`);
      const worst = worstMismatch(model, input);
      t.true(worst.error < 1e-3, `${worst.name} is ${worst.error} from its simulation`);

      const { network } = loadDenoiser(folder);
      t.deepEqual(denoise(network, input), output);
      configure({ threads: 3 });
      t.deepEqual(denoise(network, sampleOf(input, 2)), output.slice((2 * output.length) / 3));
      configure({ threads: 1 });
      input.sample.data[7] = Number.NaN;
      t.throws(() => denoise(network, input), { instanceOf: NonFiniteError, message: /in the input of layer/ });
    });
  }

  test.serial(
    `a ${family} with every part resumes to the same files, in other rounds and on other threads`,
    async (t) => {
      const [controller, progressFolder] = [new AbortController(), tempFolder(t)];
      const onProgress = () => readdirSync(progressFolder).length > 5 && controller.abort(new Error('stop'));
      const settings = { progressFolder, signal: controller.signal, onProgress, statisticsBytes: 1e7 };
      await t.throwsAsync(quantizeTiny(path, EVERYTHING, settings), { message: 'stop' });
      configure({ threads: 2 });
      const resumed = filesOf(await save(t, await quantizeTiny(path, EVERYTHING, { progressFolder })));
      configure({ threads: 1 });
      t.deepEqual(resumed, filesOf(await save(t, await quantizeTiny(path, EVERYTHING))));
    },
  );

  test.serial(`a ${family} with divisors, rotations, branches and biases exports`, async (t) => {
    const folder = await save(t, withLearnedBiases(await quantizeTiny(path, ['hadamard', 'svdquant', 'rtn'])));
    const model = loadDenoiser(folder);
    const [session, input] = [
      await openRuntimeDenoiser(saved(t, exportDenoiser(model)), { threads: 1 }),
      inputFor(model.network, [800, 3]),
    ];
    const error = relativeError(await session(input), denoise(model.network, input));
    await session.close();
    t.true(error < 1e-2, `off by ${error}`);
  });
}

const CALL = callAt(withOutliers([2, 3, 4, 32], 1), 500);
const MODULATION = definitionOf(32, 8, { role: 'modulation' });
const passesOf = (...methods) =>
  methods.map((method) => ({ method, options: method === 'svdquant' ? { rank: 2 } : {} }));

function toyOf(definition, stored) {
  const layer = new Layer(definition);
  const forward = ({ sample }) => channelsFirst(layer.forward(channelsLast(sample)));
  return {
    network: {
      className: 'toy',
      conditioning: {},
      layers: [layer],
      classes: 0,
      input: { channels: 32, height: 3, width: 4 },
      forward,
    },
    quantization: { recipe: { name: 'toy' }, layers: new Map([['only', stored]]) },
  };
}

for (const [kind, window] of Object.entries({ linear: POINTWISE, convolution: squareWindow(3, 1, 1) })) {
  test.serial(`each part of a ${kind} layer exports exactly`, async (t) => {
    const definition = definitionOf(32, 32, { window });
    for (const [methods, part] of [
      [['smoothing'], 'divisors'],
      [['hadamard'], 'rotation'],
      [['svdquant'], 'lowRank'],
      [['hadamard', 'svdquant'], 'lowRank'],
    ]) {
      const { stored, parts } = await quantizeOne(definition, [CALL], passesOf(...methods), { activationBits: 6 });
      t.truthy(parts[part]);
      const model = applied(withLearnedBiases(toyOf(definition, stored)));
      const [session, input] = [
        await openRuntimeDenoiser(saved(t, exportDenoiser(model)), { threads: 1 }),
        inputFor(model.network, [1, 2]),
      ];
      const error = relativeError(await session(input), denoise(model.network, input));
      await session.close();
      t.true(error < 1e-5, `${methods} is off by ${error}`);
    }
  });
}

test.serial('export refuses the other kinds of activations by name', async (t) => {
  const { stored } = await quantizeOne(MODULATION, [CALL], []);
  for (const activations of [
    { kind: 'static', interpolate: false },
    { kind: 'log2', scale: 1, shift: 0 },
    { kind: 'grouped', groupSize: 16, percentile: 100, phases: [] },
    { kind: 'subset', centred: true },
  ]) {
    const model = toyOf(MODULATION, { ...stored, settings: { ...stored.settings, activations } });
    t.throws(() => exportDenoiser(model), refusal(new RegExp(`the ${activations.kind} activations of layer only`)));
  }
});

test.serial('no grid or transform swallows a NaN or an infinity', async (t) => {
  for (const methods of [
    ['timestep-groups'],
    ['hidi-tq'],
    ['hadamard'],
    ['hadamard', 'timestep-groups'],
    ['svdquant'],
  ]) {
    const { output, parts } = await quantizeOne(MODULATION, [CALL], passesOf(...methods));
    const simulated = simulatedKernel(MODULATION, fixedSimulation(MODULATION, parts));
    for (const poison of [Number.NaN, Infinity, -Infinity]) {
      const call = callAt(randomTensor([2, 3, 32], 1));
      call.sample.data[40] = poison;
      t.throws(() => output(call), { instanceOf: NonFiniteError }, `${methods} ${poison}`);
      // Training's rounding clips an infinity, as it does any value beyond its grid.
      if (Number.isNaN(poison))
        t.throws(() => outputWith(simulated.forward, call), { instanceOf: NonFiniteError }, `${methods}`);
    }
  }
});

test.serial('a damaged part is refused in one line that names it', async (t) => {
  const calls = [CALL, callAt(randomTensor([2, 3, 4, 32], 2), 100)];
  const { stored } = await quantizeOne(MODULATION, calls, passesOf('hadamard', 'svdquant', 'timestep-groups'));
  const withPart = (name, tensor) => {
    const tensors = new Map([...stored.tensors, [name, tensor]]);
    if (!tensor) tensors.delete(name);
    return { ...stored, tensors };
  };
  const withValue = (name, at, value) => {
    const tensor = stored.tensors.get(name);
    return withPart(name, storedFloats(toFloat32(tensor).with(at, value), tensor.shape));
  };
  const withSettings = (settings) => ({ ...stored, settings: { ...stored.settings, ...settings } });
  const divisors = (value) => withPart('divisors', storedFloats(new Float32Array(32).fill(1).with(3, value), [32]));
  for (const [layer, message] of [
    [divisors(Number.NaN), /NaN.*divisors/],
    [divisors(0), /divisors/],
    [withPart('divisors', storedFloats(new Float32Array(31), [31])), /needs divisors of F32 \[32\]/],
    [withPart('right', undefined), /needs right/],
    [withPart('left', undefined), /has right/],
    [withPart('right', storedHalves(new Float32Array(96), [3, 32])), /needs right of F16 \[2,32\]/],
    [withPart('left', storedArray('F16', new Uint16Array(16).fill(0x7c00), [8, 2])), /infinity in its left/],
    [withPart('bias', storedFloats(new Float32Array(7), [7])), /needs bias/],
    [withPart('grids', undefined), /needs grids/],
    [withValue('grids', 0, 0), /activation grids/],
    [withValue('grids', 1, 16), /activation grids/],
    [withValue('timesteps', 0, 999), /activation grids/],
    [withPart('groups', storedArray('U16', Uint16Array.of(0, 2), [2])), /activation grids/],
    [withSettings({ activations: undefined }), /settings do not call for/],
    [withSettings({ rotation: 64 }), /cannot rotate 32 channels by 64/],
  ]) {
    t.notRegex(t.throws(() => readLayer(MODULATION, layer), refusal(message), String(message)).message, /\n/);
  }
  for (const settings of [
    { rotation: 12 },
    { activations: { kind: 'log2', scale: 0, shift: 0 } },
    { activations: { kind: 'other' } },
  ]) {
    t.false(layerSettingsSchema.safeParse(withSettings(settings).settings).success);
  }
});

test.serial('passes in an impossible order are refused in one line', (t) => {
  const { network } = loadDenoiser(TINY.DiT);
  for (const [methods, message] of [
    [['timestep-groups', 'hadamard', 'rtn'], /transformed before a grid/],
    [['hidi-tq', 'scri', 'rtn'], /transformed before a grid/],
    [['rtn', 'smoothing'], /rounds its weights, as its last/],
    [['gptq', 'timestep-groups'], /rounds its weights, as its last/],
    [['svdquant'], /exactly one pass that rounds/],
  ]) {
    const recipe = resolveRecipe({ weightBits: 4, activationBits: 8, passes: passesOf(...methods) });
    t.notRegex(t.throws(() => planRecipe(recipe, network), refusal(message)).message, /\n/);
  }
});
