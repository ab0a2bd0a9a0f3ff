import { join } from 'node:path';
import test from 'ava';
import { inspect, quantize } from '../../index.js';
import { tempFolder } from '../formats/support.js';
import { assertPsnr, draw } from './support.js';

test.serial('quantize records errors that follow the bits, and inspect shows them with the kernels', async (t) => {
  const output = join(tempFolder(t), 'out');
  const recipe = {
    weightBits: 8,
    activationBits: 8,
    exclude: ['proj_out_1'],
    overrides: [{ layers: ['transformer_blocks.2.ff.net.2'], weightBits: 3 }],
    passes: [{ method: 'rtn' }],
  };
  await quantize({ recipe, output, threads: 1 });
  const { layers, ...model } = await inspect({ model: output });
  const [worst, next] = layers.toSorted((a, b) => b.error - a.error);
  t.like(worst, { name: 'transformer_blocks.2.ff.net.2', kernel: 'int4', activations: 'dynamic', smoothed: false });
  t.like(next, { kernel: 'int8', rotation: null, rank: null });
  t.true(worst.error > 4 * next.error);
  t.is(worst.error, Number(worst.error.toPrecision(3)));
  t.deepEqual(
    layers.filter(({ error }) => !(error > 0)).map(({ name, kernel, error }) => [name, kernel, error]),
    [['proj_out_1', 'float', null]],
  );
  t.like(model, { sampling: null, gates: null });
});

test.serial("inspect shows a layer's other parts, and the model's sampling, gates and training", async (t) => {
  const { layers, sampling, gates, training } = await inspect({ model: 'test/fixtures/saved/1/every-part' });
  t.like(
    layers.find(({ name }) => name === 'transformer_blocks.0.attn1.to_qkv'),
    { kernel: 'int4', activations: 'static', smoothed: true, rotation: 32, rank: 2 },
  );
  t.deepEqual(
    new Set(layers.map(({ activations }) => activations)),
    new Set(['dynamic', 'static', 'log2', 'grouped', 'subset']),
  );
  t.deepEqual(sampling, { sampler: 'ddim', steps: 2 });
  t.deepEqual(gates, { modules: ['transformer_blocks.1.ff'], timesteps: [800, 200], ratio: 0.25 });
  t.like(training, [{ method: 'efficientdm', bestIteration: 2 }]);
});

test.serial('grids fitted on one schedule serve other samplers and step counts', async (t) => {
  const recipe = {
    weightBits: 8,
    activationBits: 8,
    passes: [{ method: 'timestep-groups', include: ['*.to_qkv', '*.ff.net.2'] }, { method: 'rtn' }],
    calibration: { trajectories: 12, steps: 4 },
  };
  for (const [sampler, steps] of [
    ['ddim', 7],
    ['euler', 3],
    ['dpm-solver-2', 5],
  ]) {
    const options = { sampler, steps, count: 2 };
    assertPsnr(t, await draw({ ...options, recipe }), await draw(options), 25);
  }
});
