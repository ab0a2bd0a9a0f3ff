// Inception-v3 (Szegedy et al., 2016) as FID uses it: TensorFlow's graph of 2015-12-05, under pytorch-fid's names.
import { fileError } from '../formats/file-errors.js';
import type { StoredTensor } from '../formats/weights/stored-tensor.js';
import { activate, binary, copyInto } from '../tensor/elementwise.js';
import { concat, reshape, toArray } from '../tensor/layout.js';
import { chain, scope } from '../tensor/memory.js';
import { floatProduct, type PackedFloats, packFloats } from '../tensor/product.js';
import { applyPrologue } from '../tensor/prologue.js';
import { reduce } from '../tensor/reduction.js';
import { pool } from '../tensor/spatial/sliding.js';
import { NO_PADDING, type Pair, squareWindow, type Window } from '../tensor/spatial/window.js';
import { sameShape, Tensor } from '../tensor/tensor.js';
import { Checkpoint, type Parameters } from './parameters.js';

export const INCEPTION_INPUT = { channels: 3, height: 299, width: 299 } as const;

export const POOLED = 2048;
const CLASSES = 1008;
const SPATIAL_CHANNELS = 7;
const NORM_EPSILON = 1e-3;

const same = (kernel: Pair): Window => {
  const [rows, columns] = kernel.map((length) => (length - 1) / 2);
  return { kernel, stride: [1, 1], dilation: [1, 1], padding: [rows, columns, rows, columns] };
};
const [POINT, SAME_3, SAME_5] = [same([1, 1]), same([3, 3]), same([5, 5])];
const [ROW_3, COLUMN_3, ROW_7, COLUMN_7] = [same([1, 3]), same([3, 1]), same([1, 7]), same([7, 1])];
const VALID_3: Window = { ...SAME_3, padding: NO_PADDING };
const HALVE = squareWindow(3, 2);

/** Channels-last in and out. */
type Step = (x: Tensor) => Tensor;

export interface InceptionFeatures {
  /** [images, 2048] */
  readonly pool: Float32Array;
  /** [images, 17, 17, 7] */
  readonly spatial: Float32Array;
  /** [images, 1008], without the bias, as the Inception Score has always had them. */
  readonly logits: Float32Array;
}

function sequence(...steps: Step[]): Step {
  return (x) => chain(x, steps, (value, step) => step(value));
}

function branches(...steps: Step[]): Step {
  return (x) =>
    concat(
      steps.map((step) => scope(() => step(x))),
      -1,
    );
}

function maxPool(window: Window): Step {
  return (x) => pool('max', x, window);
}

/** A convolution with its batch norm folded in. */
function conv(module: Parameters, inputs: number, outputs: number, window: Window, relu = true): Step {
  const { readWeight } = module.conv('conv', inputs, outputs, window, { bias: false }).definition;
  const [gain, shift, mean, variance] = ['weight', 'bias', 'running_mean', 'running_var'].map(
    (name) => module.tensor(`bn.${name}`, [outputs]).data,
  );
  module.checkpoint.ignore(`${module.prefix}bn.num_batches_tracked`);
  const scales = gain.map((value, i) => value / Math.sqrt(variance[i] + NORM_EPSILON));
  const bias = Tensor.of(shift.map((value, i) => value - mean[i] * scales[i]));
  const pack = (): PackedFloats =>
    scope(() => {
      const weight = readWeight();
      const rows = Tensor.of(weight, [outputs, weight.length / outputs]);
      return packFloats(binary('mul', rows, Tensor.of(scales, [outputs, 1])), 'lasting');
    });
  let packed: PackedFloats | undefined;
  return (x) => {
    packed ??= pack();
    return floatProduct(applyPrologue(x, {}, window.padding), packed, window, {
      bias,
      activation: relu ? 'relu' : 'none',
    });
  };
}

/** Convolutions in a row, named `name`_1, `name`_2 and so on. */
function tower(block: Parameters, name: string, inputs: number, layers: [outputs: number, window: Window][]): Step {
  return sequence(
    ...layers.map(([outputs, window], i) =>
      conv(block.at(`${name}_${i + 1}`), layers[i - 1]?.[0] ?? inputs, outputs, window),
    ),
  );
}

/** An average that leaves out the padding commutes with the 1×1 convolution, so it is taken over fewer channels. */
function averageBranch(block: Parameters, inputs: number, outputs: number): Step {
  const project = conv(block.at('branch_pool'), inputs, outputs, POINT, false);
  return (x) => {
    const ones = Tensor.empty([1, x.length(1), x.length(2), outputs]);
    ones.data.fill(1);
    return activate('relu', binary('div', pool('add', project(x), SAME_3), pool('add', ones, SAME_3)));
  };
}

function block35(block: Parameters, inputs: number, pooled: number): Step {
  // biome-ignore format: a branch a line
  return branches(
    conv(block.at('branch1x1'), inputs, 64, POINT),
    tower(block, 'branch5x5', inputs, [[48, POINT], [64, SAME_5]]),
    tower(block, 'branch3x3dbl', inputs, [[64, POINT], [96, SAME_3], [96, SAME_3]]),
    averageBranch(block, inputs, pooled),
  );
}

function reduction35(block: Parameters): Step {
  // biome-ignore format: a branch a line
  return branches(
    conv(block.at('branch3x3'), 288, 384, HALVE),
    tower(block, 'branch3x3dbl', 288, [[64, POINT], [96, SAME_3], [96, HALVE]]),
    maxPool(HALVE),
  );
}

function block17(block: Parameters, width: number): Step {
  // biome-ignore format: a branch a line
  return branches(
    conv(block.at('branch1x1'), 768, 192, POINT),
    tower(block, 'branch7x7', 768, [[width, POINT], [width, ROW_7], [192, COLUMN_7]]),
    tower(block, 'branch7x7dbl', 768, [[width, POINT], [width, COLUMN_7], [width, ROW_7], [width, COLUMN_7], [192, ROW_7]]),
    averageBranch(block, 768, 192),
  );
}

function reduction17(block: Parameters): Step {
  // biome-ignore format: a branch a line
  return branches(
    tower(block, 'branch3x3', 768, [[192, POINT], [320, HALVE]]),
    tower(block, 'branch7x7x3', 768, [[192, POINT], [192, ROW_7], [192, COLUMN_7], [192, HALVE]]),
    maxPool(HALVE),
  );
}

function block8(block: Parameters, inputs: number, pooling: 'average' | 'max'): Step {
  const fork = (name: string): Step =>
    branches(conv(block.at(`${name}a`), 384, 384, ROW_3), conv(block.at(`${name}b`), 384, 384, COLUMN_3));
  // biome-ignore format: a branch a line
  return branches(
    conv(block.at('branch1x1'), inputs, 320, POINT),
    sequence(tower(block, 'branch3x3', inputs, [[384, POINT]]), fork('branch3x3_2')),
    sequence(tower(block, 'branch3x3dbl', inputs, [[448, POINT], [384, SAME_3]]), fork('branch3x3dbl_3')),
    pooling === 'max' ? sequence(maxPool(SAME_3), conv(block.at('branch_pool'), inputs, 192, POINT)) : averageBranch(block, inputs, 192),
  );
}

/** The early activations are large, and stay in cache only for one image. */
function eachImage(step: Step, shape: readonly number[]): Step {
  return (x) => {
    const out = Tensor.empty([x.length(0), ...shape]);
    for (let i = 0; i < x.length(0); i++) scope(() => copyInto(out.narrow(0, i, 1), step(x.narrow(0, i, 1))));
    return out;
  };
}

/** The network takes [images, 299, 299, 3], from −1 to 1. */
export function loadInception(
  origin: string,
  stored: ReadonlyMap<string, StoredTensor>,
): (images: Tensor) => InceptionFeatures {
  if (!sameShape(stored.get('fc.weight')?.shape ?? [], [CLASSES, POOLED])) {
    throw fileError(origin, `not the FID network, whose fc.weight has ${CLASSES} classes; torchvision's will not do`);
  }
  const checkpoint = new Checkpoint(origin, stored);
  const { root } = checkpoint;
  const stem = sequence(
    conv(root.at('Conv2d_1a_3x3'), 3, 32, HALVE),
    conv(root.at('Conv2d_2a_3x3'), 32, 32, VALID_3),
    conv(root.at('Conv2d_2b_3x3'), 32, 64, SAME_3),
    maxPool(HALVE),
    conv(root.at('Conv2d_3b_1x1'), 64, 80, POINT),
    conv(root.at('Conv2d_4a_3x3'), 80, 192, VALID_3),
    maxPool(HALVE),
    block35(root.at('Mixed_5b'), 192, 32),
    block35(root.at('Mixed_5c'), 256, 64),
    block35(root.at('Mixed_5d'), 288, 64),
    reduction35(root.at('Mixed_6a')),
  );
  const lower = sequence(
    eachImage(stem, [17, 17, 768]),
    block17(root.at('Mixed_6b'), 128),
    block17(root.at('Mixed_6c'), 160),
    block17(root.at('Mixed_6d'), 160),
  );
  const upper = sequence(
    block17(root.at('Mixed_6e'), 192),
    reduction17(root.at('Mixed_7a')),
    block8(root.at('Mixed_7b'), 1280, 'average'),
    block8(root.at('Mixed_7c'), POOLED, 'max'),
  );
  const classifier = root.linear('fc', POOLED, CLASSES, { bias: false });
  checkpoint.ignore('fc.bias');
  checkpoint.finish();

  return (images) =>
    scope(() => {
      const middle = lower(images);
      const last = upper(middle);
      const pooled = binary('div', reshape(reduce('sum', last, [1, 2]), [-1, POOLED]), last.length(1) * last.length(2));
      return {
        pool: toArray(pooled),
        // A block's first channels are those of its branch1x1, which is the graph's mixed_6/conv.
        spatial: toArray(middle.narrow(-1, 0, SPATIAL_CHANNELS)),
        logits: toArray(classifier.forward(pooled)),
      };
    });
}
