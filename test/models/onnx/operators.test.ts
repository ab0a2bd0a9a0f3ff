import test from 'ava';
import { onnxTypeOf } from '../../../formats/onnx.js';
import { storedArray, storedBytes } from '../../../formats/weights/stored-tensor.js';
import { storedIntegers } from '../../../models/onnx/canonical.js';
import type { Attributes, GraphWriter } from '../../../models/onnx/export/writer.js';
import { type Drawing, float, Sketch } from './sketch.js';
import { checkAgainstRuntime, saved } from './support.js';

function matches(title: string, draw: Drawing, opset?: number): void {
  test(`${title} matches ONNX Runtime`, async (t) => {
    const g = new Sketch();
    await checkAgainstRuntime(t, saved(t, g.model(draw(g), opset)), g.feeds, 2e-5);
  });
}

function onImage(
  operator: string,
  attributes: Attributes = {},
  more: (g: Sketch) => string[] = () => [],
  opset = 21,
): void {
  const title = `${operator} ${JSON.stringify(attributes)} with [${more(new Sketch())}] at opset ${opset}`;
  matches(title, (g) => g.add(operator, [g.image(), ...more(g)], attributes), opset);
}

const cast = (g: Sketch, x: string, type: 'F32' | 'I64' | 'BOOL' = 'F32'): string =>
  g.add('Cast', [x], { to: onnxTypeOf(type) });

for (const operator of 'Neg Abs Exp Erf Tanh Sigmoid Sin Cos Floor Ceil Round Softplus Relu Gelu LeakyRelu HardSigmoid HardSwish Identity Dropout Softmax Flatten Transpose GlobalAveragePool GlobalMaxPool'.split(
  ' ',
))
  onImage(operator);
for (const operator of ['Sqrt', 'Log', 'Reciprocal']) matches(operator, (g) => g.op(operator, g.op('Exp', g.image())));
for (const operator of ['Add', 'Sub', 'Mul', 'Min', 'Max', 'Sum', 'PRelu']) {
  matches(`${operator} with broadcasting`, (g) => [
    g.op(operator, g.image(), g.input(4, 1, 5)),
    g.op(operator, g.input(2, 4, 6, 5), g.image()),
  ]);
}
for (const operator of ['Equal', 'Less', 'LessOrEqual', 'Greater', 'GreaterOrEqual']) {
  matches(`Where after ${operator}`, (g) =>
    g.op('Where', g.op(operator, g.op('Round', g.image()), 1), g.input(6, 1), -2),
  );
}
matches('logic', (g) => {
  const [a, b] = [g.op('Less', g.image(), 0), cast(g, g.op('Round', g.image()), 'BOOL')];
  return [g.op('And', a, b), g.op('Or', a, g.op('Not', b)), g.op('IsNaN', g.op('Sqrt', g.image()))].map((x) =>
    cast(g, x),
  );
});
matches('powers and quotients', (g) =>
  [2, 3, 0.5].map((power) => g.op('Pow', g.op('Div', g.op('Abs', g.image()), g.op('Exp', g.list(1))), power)),
);
matches('integer division and remainder', (g) => {
  const whole = cast(g, g.op('Mul', g.image(), 9), 'I64');
  return ['Div', 'Mod'].map((operator) => g.op('CastLike', g.op(operator, whole, g.integers([4])), 0));
});
matches('MatMulInteger, with and without zero points', (g) => {
  const codes = g.cast(g.op('Mul', g.op('Abs', g.input(2, 3, 4)), 20), 'U8');
  const weights = g.bytes(Uint8Array.of(0, 255, 7, 128, 90, 1, 200, 33), [4, 2]);
  const zeros = [g.bytes(Uint8Array.of(9), []), g.bytes(Uint8Array.of(128, 3), [2])];
  return [[], zeros].map((given) => cast(g, g.op('MatMulInteger', codes, weights, ...given)));
});
matches('If on constant conditions, nested', (g) => {
  const [x, yes, no] = [g.image(), g.op('Less', 0, 1), g.op('Less', 1, 0)];
  const of = (operator: string, input: string) => (branch: GraphWriter) => branch.add(operator, [input]);
  const nested = (branch: GraphWriter): string => {
    const sine = branch.add('Sin', [x]);
    return branch.choose(no, 'F32', of('Abs', sine), of('Neg', sine));
  };
  return [yes, no].map((condition) => g.choose(condition, 'F32', nested, of('Exp', x)));
});
onImage('Gelu', { approximate: 'tanh' });
onImage('LeakyRelu', { alpha: float(1.5) });
onImage('Clip', {}, (g) => ['', g.scalar(0.3)]);
onImage('Clip', { min: float(-0.2) }, undefined, 7);

for (const operator of ['ReduceMean', 'ReduceSum', 'ReduceMax', 'ReduceMin', 'ReduceL2']) {
  onImage(operator, { keepdims: 0 }, (g) => [g.integers([-1, 1])]);
  onImage(operator, { axes: [2, 3] }, undefined, 11);
  onImage(operator);
}
onImage('Softmax', { axis: 1 });
onImage('Softmax', {}, undefined, 11);
onImage('LayerNormalization', { axis: 2 }, (g) => [g.random(6, 5), g.random(6, 5)]);
onImage('InstanceNormalization', { epsilon: float(0.1) }, (g) => [g.random(4), g.random(4)]);
onImage('GroupNormalization', { num_groups: 2 }, (g) => [g.random(4), g.random(4)]);
onImage('BatchNormalization', {}, (g) => [g.random(4), g.random(4), g.random(4), g.list(1, 2, 3, 0.5)], 9);

onImage('Reshape', {}, (g) => [g.integers([0, -1, 3])]);
onImage('Unsqueeze', {}, (g) => [g.integers([-1, 1])]);
onImage('Unsqueeze', { axes: [0] }, undefined, 11);
onImage('Einsum', { equation: 'nchw -> wnhc' });
onImage('Tile', {}, (g) => [g.integers([1, 2, 1, 3])]);
onImage('Slice', {}, (g) =>
  [
    [-1, 1],
    [-99, 99],
    [2, 1],
    [-2, 2],
  ].map((values) => g.integers(values)),
);
onImage('Slice', { starts: [1], ends: [-1], axes: [3] }, undefined, 9);
onImage('Gather', { axis: 2 }, (g) => [g.weight('ids', storedIntegers([5, -2, 0, 0], [2, 2]))]);
onImage('Gather', { axis: -1 }, (g) => [g.weight('id', storedIntegers([-1], []))]);
for (const mode of ['DCR', 'CRD'])
  matches(`DepthToSpace ${mode}`, (g) => g.add('DepthToSpace', [g.input(2, 12, 3, 2)], { blocksize: 2, mode }));
matches('SpaceToDepth', (g) => g.add('SpaceToDepth', [g.input(2, 3, 4, 6)], { blocksize: 2 }));
for (const mode of ['constant', 'reflect', 'edge', 'wrap'])
  onImage('Pad', { mode }, (g) => [g.integers([0, 0, 2, 0, 0, 0, 1, 3]), g.scalar(0.5)]);
onImage('Pad', {}, (g) => [g.integers([-1, 2, 1, -2]), '', g.integers([-1, 1])]);
onImage('Pad', { pads: [0, 1, 0, 0, 0, 0, 1, 0], value: float(2) }, undefined, 7);
matches('Squeeze', (g) => [g.op('Squeeze', g.input(1, 3, 1)), g.op('Squeeze', g.input(1, 3, 1), g.integers([-1]))]);
matches('Concat', (g) => [1, -1].map((axis) => g.add('Concat', [g.image(), g.input(2, 4, 6, 5)], { axis })));
matches('an uneven Split', (g) => g.add('Split', [g.image()], { axis: 3, num_outputs: 2 }) && g.outputs(2));
matches('Split by sizes', (g) => g.add('Split', [g.image(), g.integers([1, 2, 1])], { axis: 1 }) && g.outputs(3));
matches('shape arithmetic', (g) => {
  const x = g.image();
  const tail = g.add('Shape', [x], { start: -2 });
  const ramp = g.op('Range', 0, cast(g, g.op('Size', x)), 48);
  return [g.op('Add', g.op('ConstantOfShape', tail), ramp), g.op('Expand', g.input(3, 1, 1), tail)];
});

matches('MatMul of computed values', (g) => [
  g.op('MatMul', g.image(), g.input(4, 5, 3)),
  g.op('MatMul', g.input(6), g.image()),
  g.op('MatMul', g.image(), g.input(5)),
  g.op('MatMul', g.random(3, 6), g.image()),
]);
matches('MatMul by a weight', (g) => [
  g.linear(g.input(8)),
  g.linear(g.input(2, 3, 8), 8, 5),
  g.linear(g.image(), 5, 3),
]);
matches('Gemm', (g) => [
  g.add('Gemm', [g.input(3, 8), g.random(5, 8), g.random(5)], { transB: 1 }),
  g.add('Gemm', [g.input(8, 3), g.random(8, 5), g.random(3, 1)], { transA: 1, alpha: float(0.5), beta: float(2) }),
]);
for (const attributes of [
  { strides: [2, 1], pads: [1, 0, 2, 1] },
  { dilations: [2, 1] },
  { auto_pad: 'SAME_LOWER' },
  { auto_pad: 'SAME_UPPER', strides: [2, 2] },
] as Attributes[]) {
  onImage('Conv', attributes, (g) => [g.random(3, 4, 3, 2), g.random(3)]);
}
onImage('Conv', { group: 2, pads: [1, 1, 1, 1] }, (g) => [g.random(6, 2, 3, 3), g.random(6)]);
onImage('Conv', { group: 4, strides: [2, 2] }, (g) => [g.random(4, 1, 3, 3)]);
onImage('Conv', {}, (g) => [g.input(3, 4, 1, 1)]);
onImage('ConvTranspose', { strides: [2, 3], pads: [1, 0, 1, 2], output_padding: [1, 0] }, (g) => [
  g.random(4, 3, 3, 4),
  g.random(3),
]);
onImage('ConvTranspose', { group: 2, dilations: [2, 1] }, (g) => [g.random(4, 3, 2, 2)]);
for (const attributes of [
  { strides: [2, 2] },
  { pads: [1, 1, 1, 1] },
  { strides: [2, 3], pads: [1, 0, 1, 0], ceil_mode: 1 },
  { auto_pad: 'SAME_UPPER', strides: [2, 2] },
] as Attributes[]) {
  onImage('MaxPool', { kernel_shape: [3, 3], ...attributes });
  for (const count_include_pad of [0, 1])
    onImage('AveragePool', { kernel_shape: [3, 3], count_include_pad, ...attributes });
}
for (const mode of ['nearest', 'linear', 'cubic']) {
  for (const coordinate_transformation_mode of ['half_pixel', 'pytorch_half_pixel', 'align_corners', 'asymmetric']) {
    onImage('Resize', { mode, coordinate_transformation_mode }, (g) => ['', '', g.integers([2, 4, 13, 3])]);
    onImage('Resize', { mode, coordinate_transformation_mode }, (g) => ['', g.list(1, 1, 2, 2)]);
  }
}
onImage('Resize', { nearest_mode: 'ceil', axes: [3] }, (g) => ['', g.list(1.5)]);
onImage('Resize', { mode: 'linear' }, (g) => [g.list(1, 1, 2, 3)], 10);
onImage('Upsample', { scales: { type: 'floats', value: [1, 1, 3, 3] } }, undefined, 7);

matches('quantizing and dequantizing by channel', (g) => {
  const grid = [g.list(0.01, 0.1, 0.2, 0.5), g.weight('zero', storedBytes(Int8Array.of(0, -3, 120, 7), [4]))];
  return g.op('DequantizeLinear', g.op('QuantizeLinear', g.image(), ...grid), ...grid);
});
matches('a weight behind DequantizeLinear, Transpose and Identity', (g) => {
  const codes = g.weight('codes', storedArray('I4', Uint8Array.of(0x18, 0x7f, 0x23, 0xc5, 0x90, 0x4e), [2, 6]));
  const weight = g.add('DequantizeLinear', [codes, g.random(2, 2)], { axis: 1, block_size: 4 });
  return g.op('MatMul', g.input(3, 6), g.op('Identity', g.op('Transpose', weight)));
});
matches('a float16 weight behind Cast', (g) => {
  const halves = g.weight('halves', storedArray('F16', Uint16Array.of(0x3c00, 0xc100, 0x3555, 0x0001), [2, 2]));
  return g.op('MatMul', g.input(3, 2), cast(g, halves));
});
