import { join } from 'node:path';
import test from 'ava';
import { readOnnx, writeOnnx } from '../../../formats/onnx.js';
import { compileGraph } from '../../../models/onnx/graph.js';
import { packagePath } from '../../../paths.js';
import { refusal, tempFolder } from '../../formats/support.js';
import { type Drawing, Sketch } from './sketch.js';
import { checkAgainstRuntime, random, run } from './support.js';

function refuses(title: string, message: RegExp, draw: Drawing, opset?: number): void {
  test(`${title} is refused at load`, (t) => {
    const g = new Sketch();
    const error = t.throws(() => compileGraph(g.model(draw(g), opset), 'net.onnx'), refusal(message));
    t.regex(error.message, /^net\.onnx[^\n]*$/);
  });
}

refuses('an unknown operator', /operator LSTM, acme\.Relu$/, (g) => g.op('acme.Relu', g.op('LSTM', g.image())));
refuses('an unknown attribute', /Relu.*attribute leak/, (g) => g.add('Relu', [g.image()], { leak: 1 }));
refuses('an unknown attribute value', /Resize.*antialias 1/, (g) => g.add('Resize', [g.image()], { antialias: 1 }));
refuses('a contracting Einsum', /"ij->i"/, (g) => g.add('Einsum', [g.input(2, 2)], { equation: 'ij->i' }));
refuses('a one-dimensional convolution', /two spatial axes/, (g) => g.op('Conv', g.input(1, 2, 5), g.random(2, 2, 3)));
refuses(
  "MaxPool's indices",
  /first output/,
  (g) => g.add('MaxPool', [g.image()], { kernel_shape: [2, 2] }) && g.outputs(2),
);
refuses('an input that nothing computes', /computes ghost/, (g) => g.op('Relu', 'ghost'));
refuses('a branch on an input', /If.*constant condition/, (g) =>
  g.choose(
    g.op('Less', g.input(1), 0),
    'F32',
    () => g.list(1),
    () => g.list(2),
  ),
);
refuses('an If without branches', /If.*then_branch must be a graph/, (g) => g.op('If', g.op('Less', 0, 1)));
refuses('opset 6', /opset 6/, (g) => g.op('Relu', g.image()), 6);

test('a missing or misshapen input is named', (t) => {
  const g = new Sketch();
  const graph = compileGraph(g.model(g.linear(g.input(2, 8))), 'net.onnx');
  t.throws(() => run(graph, {}), refusal(/needs the input input0/));
  t.throws(() => run(graph, { input0: random([2, 7]) }), refusal(/input0 \(F32 \[2, 8\]\), but was given \[2, 7\]/));
});

test('a zero point for each row of a MatMulInteger is refused', (t) => {
  const g = new Sketch();
  const [codes, zeros] = [g.cast(g.input(2, 2), 'U8'), g.bytes(Uint8Array.of(1, 2), [2])];
  const graph = compileGraph(g.model(g.op('MatMulInteger', codes, codes, zeros)), 'net.onnx');
  t.throws(() => run(graph, g.feeds), refusal(/net\.onnx/));
});

test('shapes that do not fit name their node', (t) => {
  const g = new Sketch();
  const graph = compileGraph(g.model(g.linear(g.input(2, 7))), 'net.onnx');
  t.throws(() => run(graph, g.feeds), refusal(/MatMul node .*expected 8 channels/));
});

test('weights are not read until a layer runs', (t) => {
  const g = new Sketch();
  let reads = 0;
  const bytes = (): Uint8Array => {
    reads++;
    return new Uint8Array(24);
  };
  const weight = g.op('Transpose', g.weight('head.weight', { dtype: 'F32', shape: [2, 3], bytes }));
  const graph = compileGraph(g.model(g.op('MatMul', g.input(1, 3), weight)), 'net.onnx');
  t.like(graph.layers[0].definition, { name: 'head', inputs: 3, outputs: 2, weightKeys: ['head.weight'] });
  t.is(reads, 0);
  run(graph, g.feeds);
  run(graph, g.feeds);
  t.is(reads, 1);
});

test('layers that share a weight have their own names, and neither owns it', (t) => {
  const g = new Sketch();
  const weight = g.random(8, 8);
  const { layers } = compileGraph(g.model(g.op('MatMul', g.op('MatMul', g.input(1, 8), weight), weight)), 'net.onnx');
  t.deepEqual(
    layers.map(({ name, definition }) => [name, definition.weightKeys]),
    [
      ['p1', []],
      ['p1#2', []],
    ],
  );
});

test('external data is read', async (t) => {
  const [g, path] = [new Sketch(), join(tempFolder(t), 'model.onnx')];
  writeOnnx(path, g.model(g.linear(g.input(2, 64), 64, 64)), { externalData: true });
  await checkAgainstRuntime(t, path, g.feeds, 2e-5);
});

test('the bundled feature extractor matches ONNX Runtime', async (t) => {
  const path = packagePath('assets', 'fashion-features.onnx');
  await checkAgainstRuntime(t, path, { images: random([3, 1, 28, 28]) }, 2e-4);
  t.is(compileGraph(readOnnx(path), path).layers.length, 7);
});
