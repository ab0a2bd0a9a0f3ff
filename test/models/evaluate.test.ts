import test, { type ExecutionContext } from 'ava';
import { storedFloats, toFloat32 } from '../../formats/weights/stored-tensor.js';
import { evaluate, NonFiniteError } from '../../models/evaluate.js';
import { loadNetwork } from '../../models/load.js';
import { Tensor } from '../../tensor/tensor.js';
import { assertMatches, denoiserInput, folderOf, modelOf, recorded } from './support.js';

/** Where `evaluate` places the fault when the weight `key` has its values replaced. */
function faultPlace(
  t: ExecutionContext,
  name: string,
  key: string,
  replace: (value: number, index: number) => number,
): string {
  const model = modelOf(name);
  const weight = model.weights.get(key);
  if (!weight) throw new Error(`${name} has no ${key}`);
  model.weights.set(key, storedFloats(toFloat32(weight).map(replace), weight.shape));
  const { network } = loadNetwork(folderOf(t, model));
  const run = (): Float32Array => evaluate(network.layers, () => network.forward(denoiserInput(name)));
  return t.throws(run, { instanceOf: NonFiniteError }).place;
}

const oneNaN = (value: number, index: number): number => (index === 1 ? Number.NaN : value);

test('a finite result is copied out in row-major order', (t) => {
  const { network } = loadNetwork(folderOf(t, modelOf('unet-options')));
  const { output } = recorded('unet-options');
  const values = evaluate(network.layers, () => network.forward(denoiserInput('unet-options')));
  assertMatches(t, () => Tensor.of(values, output.shape), output);
});

for (const [name, layer] of [
  ['dit-options', 'transformer_blocks.1.ff.net.0.proj'],
  ['unet-options', 'down_blocks.1.resnets.0.conv1'],
  ['unet-no-middle', 'down_blocks.0.resnets.0.conv1'],
  ['sd-options', 'mid_block.attentions.0.transformer_blocks.1.attn2.to_q'],
]) {
  test(`names the layer of ${name} whose weight holds a NaN`, (t) => {
    t.is(faultPlace(t, name, `${layer}.weight`, oneNaN), `in layer ${layer}`);
  });
}

test('names the layer that overflows', (t) => {
  const layer = 'down_blocks.1.resnets.0.conv2';
  t.is(
    faultPlace(t, 'sd-options', `${layer}.weight`, () => 3e38),
    `in layer ${layer}`,
  );
});

test('names the layer that a broken norm feeds', (t) => {
  const place = faultPlace(t, 'unet-options', 'mid_block.resnets.0.norm2.weight', oneNaN);
  t.is(place, 'in the input of layer mid_block.resnets.0.conv2');
});
