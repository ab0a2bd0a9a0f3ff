import test from 'ava';
import { scope } from '../../../tensor/memory.js';
import { type Drawing, Sketch } from './sketch.js';
import { checkAgainstRuntime, kernelCalls, largestError, run, saved } from './support.js';

/** The graph gives ONNX Runtime's result with exactly these kernel calls, also on recycled memory. */
function runsAs(title: string, calls: Record<string, number>, draw: Drawing, opset?: number): void {
  test(title, async (t) => {
    const g = new Sketch();
    const graph = await checkAgainstRuntime(t, saved(t, g.model(draw(g), opset)), g.feeds, 5e-5);
    const [first, second] = [run(graph, g.feeds), run(graph, g.feeds)];
    for (const name of Object.keys(first)) t.is(largestError(first[name].data, second[name].data), 0);
    t.deepEqual(
      kernelCalls(() => scope(() => graph.run(g.feeds))),
      calls,
    );
  });
}

const tokens = (g: Sketch): string => g.input(2, 3, 8);
const rows = (g: Sketch): string => g.op('Unsqueeze', g.input(2, 8), g.integers([1]));
const upsample = (g: Sketch, x: string): string => g.op('Resize', x, '', g.list(1, 1, 2, 2));
const gelu = (g: Sketch, x: string, half = 0.5): string =>
  g.op('Mul', g.op('Mul', x, half), g.op('Add', g.op('Erf', g.op('Div', x, Math.SQRT2)), 1));

function attend(g: Sketch, x: string, context = x): { weights: string; out: string } {
  const heads = (input: string, ...order: number[]): string =>
    g.turn(g.reshape(g.linear(input), [0, 0, 2, 4]), ...order);
  const scores = g.op('MatMul', g.op('Mul', 0.7, heads(x, 0, 2, 1, 3)), heads(context, 0, 2, 3, 1));
  const weights = g.op('Softmax', g.op('Div', scores, 2));
  const mixed = g.op('MatMul', weights, heads(context, 0, 2, 1, 3));
  return { weights, out: g.linear(g.reshape(g.turn(mixed, 0, 2, 1, 3), [0, 0, 8])) };
}

runsAs('a residual block is two norms and two products', { norm: 2, fp32: 2 }, (g) => {
  const x = g.image();
  const shifted = g.op('Add', g.conv(g.silu(g.groupNorm(x))), g.input(2, 4, 1, 1));
  return g.op('Div', g.op('Add', x, g.conv(g.silu(g.groupNorm(shifted)))), 1);
});
runsAs('a group norm over five axes fuses', { norm: 1, fp32: 1 }, (g) =>
  g.conv(g.groupNorm(g.image(), [2, 2, 2, 6, 5])),
);
runsAs('a group norm spelled with means fuses', { norm: 1, fp32: 1 }, (g) =>
  g.conv(g.reshape(g.spelledNorm(g.reshape(g.image(), [2, 2, -1]), 2), [2, 4, 6, 5])),
);
runsAs('GroupNormalization fuses', { norm: 1, fp32: 1 }, (g) =>
  g.conv(g.add('GroupNormalization', [g.image(), g.random(4), g.random(4)], { num_groups: 2 })),
);
runsAs('a norm over the channels of an image fuses', { norm: 1, fp32: 1 }, (g) => g.conv(g.spelledNorm(g.image(), 1)));
runsAs('modulation, gate and residual fuse', { norm: 1, fp32: 1 }, (g) => {
  const x = tokens(g);
  const modulated = g.op('Add', g.op('Mul', g.spelledNorm(x, -1), g.op('Add', 1, rows(g))), rows(g));
  return g.op('Add', x, g.op('Mul', rows(g), g.linear(modulated)));
});
runsAs('a spelled-out GELU fuses after a layer', { fp32: 1 }, (g) => gelu(g, g.linear(tokens(g))));
runsAs('activation, upsampling and Pad fuse before a layer', { stage: 1, fp32: 1 }, (g) =>
  g.conv(g.op('Pad', upsample(g, g.silu(g.image())), g.integers([0, 0, 0, 0, 0, 0, 1, 1]))),
);
runsAs('self-attention is two products around one kernel', { fp32: 2, attention: 1 }, (g) => attend(g, tokens(g)).out);
runsAs(
  'cross-attention joins keys and values only',
  { fp32: 3, attention: 1 },
  (g) => attend(g, tokens(g), g.input(2, 5, 8)).out,
);
runsAs(
  'the Attention operator is one kernel',
  { fp32: 1, attention: 1 },
  (g) => {
    const x = tokens(g);
    return g.op('Attention', ...[0, 1, 2].map(() => g.turn(g.reshape(g.linear(x), [0, 0, 2, 4]), 0, 2, 1, 3)));
  },
  23,
);
runsAs("the zeros that PyTorch's baddbmm adds do not hide attention", { attention: 1 }, (g) => {
  const scores = g.op('MatMul', tokens(g), g.turn(tokens(g), 0, 2, 1));
  const zeros = g.op('Mul', g.op('ConstantOfShape', g.op('Shape', scores)), 0);
  return g.op('MatMul', g.op('Softmax', g.op('Add', g.op('Mul', scores, 0.3), zeros)), tokens(g));
});

runsAs('a curve that is nearly GELU is computed as written', { fp32: 1, 'element-wise': 5 }, (g) =>
  gelu(g, g.linear(tokens(g)), 0.501),
);
runsAs('a layer whose result is an output absorbs nothing', { fp32: 1, 'element-wise': 1 }, (g) => {
  const y = g.linear(tokens(g));
  return [y, g.op('Relu', y)];
});
runsAs('a layer with a second reader absorbs nothing', { fp32: 1, 'element-wise': 2 }, (g) => {
  const y = g.linear(tokens(g));
  return g.op('Add', y, g.op('Relu', y));
});
runsAs('a product that is an output keeps its bias apart', { fp32: 1, 'element-wise': 1 }, (g) => {
  const y = g.op('MatMul', tokens(g), g.random(8, 8));
  return [y, g.op('Add', y, g.random(8))];
});
runsAs('a norm that is also the residual runs on its own', { norm: 1, stage: 1, fp32: 1 }, (g) => {
  const normal = g.groupNorm(g.image());
  return g.op('Add', normal, g.conv(normal));
});
runsAs('an upsampled image that is an output is kept', { stage: 2, fp32: 1 }, (g) => {
  const large = upsample(g, g.image());
  return [large, g.conv(large)];
});
runsAs('a Pad with ones stays out of the convolution', { 'element-wise': 1, stage: 1, fp32: 1 }, (g) =>
  g.conv(g.op('Pad', g.image(), g.integers([0, 0, 1, 1, 0, 0, 1, 1]), 1)),
);
runsAs('an activation after the residual stays after it', { fp32: 1, 'element-wise': 1 }, (g) =>
  g.op('Relu', g.op('Add', g.linear(tokens(g)), tokens(g))),
);
runsAs('a factor for each token is not a gate', { fp32: 1, 'element-wise': 1 }, (g) =>
  g.op('Mul', g.linear(g.input(2, 8, 8)), g.input(2, 8, 1)),
);
runsAs('a slice keeps its memory while later steps run', { fp32: 4 }, (g) => {
  const y = g.linear(tokens(g));
  return [g.slice(y, 2, 1, 3), g.linear(g.linear(g.linear(y)))];
});

test('attention weights that are an output are still computed', async (t) => {
  const g = new Sketch();
  await checkAgainstRuntime(t, saved(t, g.model(Object.values(attend(g, tokens(g))))), g.feeds, 5e-5);
});
