import { copyFileSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { readWeightFile } from '../../formats/weights/checkpoint.js';
import { readSafetensors, writeSafetensors } from '../../formats/weights/safetensors.js';
import { toFloat32 } from '../../formats/weights/stored-tensor.js';
import { evaluate } from '../../models/evaluate.js';
import { loadNetwork } from '../../models/load.js';
import { surveyEdsr } from '../../models/upscalers/edsr.js';
import { packagePath } from '../../paths.js';
import { Tensor } from '../../tensor/tensor.js';
import { refusal, tempFolder } from '../formats/support.js';
import { relativeError } from '../numbers.js';
import { seededWeight } from './support.js';

const fixture = (name) => packagePath('test', 'fixtures', 'upscale', name);
const { tensors } = readSafetensors(fixture('recorded.safetensors'));
const sample = Tensor.of(toFloat32(tensors.get('picture')), tensors.get('picture').shape);

function errorOf(path, name) {
  const { network } = loadNetwork(path);
  const actual = evaluate(network.layers, () => network.forward({ sample, timesteps: Tensor.of([0, 0]) }));
  return relativeError(actual, toFloat32(tensors.get(name)));
}

for (const name of ['edsr_x2', 'edsr_x4']) {
  test(`${name} matches PyTorch from its bare checkpoint`, (t) => t.true(errorOf(fixture(`${name}.pt`), name) < 1e-5));
}

test('a config.json beside a checkpoint gives the residual scale', (t) => {
  const folder = tempFolder(t);
  const path = join(folder, 'model.pt');
  copyFileSync(fixture('edsr_x3.pt'), path);
  t.true(errorOf(path, 'edsr_x3') > 1e-2);
  writeFileSync(join(folder, 'config.json'), '{ "_class_name": "EDSR", "res_scale": 0.1 }');
  t.true(errorOf(path, 'edsr_x3') < 1e-5);
});

test('the full-width model gets the residual scale that it was published with', (t) => {
  const weights = readWeightFile(fixture('edsr_x2.pt'));
  weights.set('head.0.weight', { ...weights.get('head.0.weight'), shape: [256, 3, 3, 3] });
  t.like(surveyEdsr('wide.pt', weights).config, { n_feats: 256, res_scale: 0.1, rgb_range: 255 });
});

test('a checkpoint that is not EDSR, or not all of it, is refused', (t) => {
  const [weights, path] = [readWeightFile(fixture('edsr_x2.pt')), join(tempFolder(t), 'model.safetensors')];
  weights.delete('body.1.body.2.bias');
  writeSafetensors(path, weights);
  t.throws(() => loadNetwork(path), refusal(/missing body.1.body.2.bias/));
  t.throws(() => loadNetwork(fixture('recorded.safetensors')), refusal(/EDSR checkpoint/));
});

for (const [name, prefixes] of Object.entries({
  x4: ['params.', 'params_ema.'],
  x2: ['params_ema.'],
  x1: ['module.'],
  old: [''],
  compact: ['params.'],
})) {
  test(`Real-ESRGAN's ${name} matches spandrel from its bare checkpoint`, (t) => {
    const own = (file) => packagePath('test', 'fixtures', 'real-esrgan', file);
    const [shapes, recorded] = [
      JSON.parse(readFileSync(own(`${name}.json`), 'utf8')),
      readWeightFile(own('recorded.safetensors')),
    ];
    // Only the last set has the weights that were recorded.
    const weights = prefixes.flatMap((prefix) =>
      Object.keys(shapes).map((key) => [
        prefix + key,
        seededWeight(prefix === prefixes.at(-1) ? key : prefix + key, shapes[key]),
      ]),
    );
    const path = join(tempFolder(t), 'model.safetensors');
    writeSafetensors(path, new Map(weights));
    const [{ network }, picture] = [loadNetwork(path), recorded.get('picture')];
    const input = { sample: Tensor.of(toFloat32(picture), picture.shape), timesteps: Tensor.of([0]) };
    const [actual, expected] = [evaluate(network.layers, () => network.forward(input)), toFloat32(recorded.get(name))];
    t.is(actual.length, expected.length);
    t.true(relativeError(actual, expected) < 2e-5);
  });
}
