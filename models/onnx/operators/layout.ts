import { toFloat32 } from '../../../formats/weights/stored-tensor.js';
import { broadcastShape } from '../../../tensor/elementwise.js';
import { dense } from '../../../tensor/layout.js';
import { resample } from '../../../tensor/spatial/resample.js';
import { padded } from '../../../tensor/spatial/sliding.js';
import { type Shape, sizeOf } from '../../../tensor/tensor.js';
import { joined, picked, range } from '../arithmetic.js';
import type { Operator } from '../node.js';
import { compute, inverseOrder, scalar, Value } from '../value.js';

function clamp(value: number, low: number, high: number): number {
  return Math.min(Math.max(value, low), high);
}

function slice(x: Value, axis: number, from: number, to: number, step: number): Value {
  if (step === 0) throw new RangeError('a step cannot be 0');
  const length = x.layout.length(axis);
  const [start, end] = [from, to].map((index) => (index < 0 ? index + length : index));
  const first = clamp(start, 0, step > 0 ? length : length - 1);
  const last = step > 0 ? clamp(end, 0, length) : clamp(end, -1, length - 1);
  const count = Math.max(0, Math.ceil((last - first) / step));
  return step > 0
    ? x.narrow(axis, first, count, step)
    : picked(
        x,
        axis,
        range(count, (index) => first + index * step),
      );
}

export function padConstant(x: Value, before: Shape, after: Shape, fill = 0): Value {
  const order = x.memoryOrder;
  const [front, back] = [before, after].map((counts) => order.map((axis) => counts[axis]));
  const shape = order.map((axis) => before[axis] + x.shape[axis] + after[axis]);
  return compute(shape, [x.permute(order)], ([input]) => padded(input, front, back, fill)).permute(inverseOrder(order));
}

const BORDERS = {
  edge: (index: number, length: number): number => clamp(index, 0, length - 1),
  reflect: (index: number, length: number): number => length - 1 - Math.abs(length - 1 - Math.abs(index)),
  wrap: (index: number, length: number): number => ((index % length) + length) % length,
};

const pad: Operator = (node) => {
  const mode = node.choice('mode', ['constant', 'reflect', 'edge', 'wrap']);
  const [listed, value] = [node.list('pads'), node.number('value', 0)];
  return (x, pads, fill, axes) => {
    const counts = listed ?? pads.numbers();
    const chosen = axes?.numbers().map((axis) => x.layout.axis(axis)) ?? range(x.rank);
    const [before, after] = [0, chosen.length].map((start) =>
      range(x.rank, (axis) => (chosen.includes(axis) ? counts[start + chosen.indexOf(axis)] : 0)),
    );
    let out = x;
    for (const axis of chosen) {
      const [front, back] = [Math.max(0, -before[axis]), Math.max(0, -after[axis])];
      const length = x.shape[axis] - front - back;
      out = out.narrow(axis, front, length);
      [before[axis], after[axis]] = [before[axis] + front, after[axis] + back];
      if (mode === 'constant' || before[axis] + after[axis] === 0) continue;
      const source = (index: number): number => BORDERS[mode](index - before[axis], length);
      out = picked(out, axis, range(before[axis] + length + after[axis], source));
    }
    return mode === 'constant' ? padConstant(out, before, after, fill?.numbers()[0] ?? value) : out;
  };
};

export const LAYOUT: Record<string, Operator> = {
  Shape: (node) => {
    const [start, end] = [node.number('start', 0), node.number('end', Infinity)];
    return (x) => Value.of(x.shape.slice(start, end));
  },
  Size: () => (x) => scalar(x.size),
  ConstantOfShape: (node) => {
    const stored = node.tensor('value');
    const fill = scalar(stored ? toFloat32(stored)[0] : 0);
    return (shape) => fill.expand(shape.numbers());
  },
  Range:
    () =>
    (...inputs) => {
      const [start, limit, step] = inputs.map((input) => input.numbers()[0]);
      return Value.of(range(Math.max(0, Math.ceil((limit - start) / step)), (index) => start + index * step));
    },
  Reshape: (node) => {
    const keepsZero = node.number('allowzero', 0);
    return (x, shape) => {
      const lengths = shape.numbers().map((length, axis) => (length === 0 && !keepsZero ? x.shape[axis] : length));
      const resolved = lengths.map((length) => (length === -1 ? Math.floor(x.size / -sizeOf(lengths)) : length));
      return x.reshape(resolved);
    };
  },
  Flatten: (node) => {
    const axis = node.number('axis', 1);
    return (x) => x.reshape([sizeOf(x.shape.slice(0, axis)), sizeOf(x.shape.slice(axis))]);
  },
  Squeeze: (node) => {
    const listed = node.list('axes');
    return (x, axes) => {
      const dropped = (listed ?? axes?.numbers())?.map((axis) => x.layout.axis(axis));
      return x.reshape(x.shape.filter((length, axis) => (dropped ? !dropped.includes(axis) : length !== 1)));
    };
  },
  Unsqueeze: (node) => {
    const listed = node.list('axes');
    return (x, axes) => {
      const added = (listed ?? axes.numbers()).map((axis, _, all) => (axis < 0 ? axis + x.rank + all.length : axis));
      return x.reshape(added.sort((a, b) => a - b).reduce((shape, axis) => shape.toSpliced(axis, 0, 1), x.shape));
    };
  },
  Transpose: (node) => {
    const order = node.list('perm');
    return (x) => x.permute(order ?? range(x.rank).reverse());
  },
  Einsum: (node) => {
    const equation = node.text('equation')?.replaceAll(' ', '') ?? '';
    const [, from = '', to = '?'] = /^([a-zA-Z]+)->([a-zA-Z]+)$/.exec(equation) ?? [];
    if ([...from].sort().join() !== [...new Set(to)].sort().join()) {
      node.refuse(`equation "${equation}" is not supported, only one that reorders axes`);
    }
    return (x) => x.permute([...to].map((letter) => from.indexOf(letter)));
  },
  Expand: () => (x, shape) => x.expand(broadcastShape(x.shape, shape.numbers())),
  Tile: () => (x, repeats) => {
    const counts = repeats.numbers();
    const spread = x.reshape(x.shape.flatMap((length) => [1, length]));
    const repeated = spread.expand(x.shape.flatMap((length, axis) => [counts[axis], length]));
    return repeated.reshape(x.shape.map((length, axis) => length * counts[axis]));
  },
  Concat: (node) => {
    const axis = node.number('axis');
    return (...parts) => joined(parts, axis);
  },
  Split: (node) => {
    const [axis, listed, parts] = [node.number('axis', 0), node.list('split'), node.node.outputs.length];
    node.ignore('num_outputs');
    return (x, split) => {
      const length = x.layout.length(axis);
      const even = Math.ceil(length / parts);
      let end = 0;
      return (listed ?? split?.numbers() ?? range(parts, (part) => Math.min(even, length - part * even))).map(
        (size) => {
          end += size;
          return x.narrow(axis, end - size, size);
        },
      );
    };
  },
  Slice: (node) => {
    const listed = [node.list('starts'), node.list('ends'), node.list('axes')];
    return (x, ...inputs) => {
      const [starts = [], ends = [], axes, steps] = node.opset < 10 ? listed : inputs.map((input) => input?.numbers());
      return starts.reduce((out, start, at) => slice(out, axes?.[at] ?? at, start, ends[at], steps?.[at] ?? 1), x);
    };
  },
  Gather: (node) => {
    const given = node.number('axis', 0);
    return (x, indices) => {
      const axis = x.layout.axis(given);
      const shape = x.shape.toSpliced(axis, 1, ...indices.shape);
      const resolve = (index: number): number => (index < 0 ? index + x.shape[axis] : index);
      if (indices.size === 1 && indices.scalar !== undefined)
        return x.narrow(axis, resolve(indices.scalar), 1).reshape(shape);
      return compute(shape, [x, indices], ([table, ids]) =>
        resample(
          table,
          axis,
          Array.from(dense(ids).data.subarray(0, ids.size), (id) => [[resolve(id), 1]]),
        ),
      );
    };
  },
  Pad: pad,
  DepthToSpace: (node) => {
    const [block, mode] = [node.number('blocksize'), node.choice('mode', ['DCR', 'CRD'])];
    return (x) => {
      const [batch, depth, height, width] = x.shape;
      const channels = depth / block ** 2;
      const pixels =
        mode === 'DCR'
          ? x.reshape([batch, block, block, channels, height, width]).permute([0, 4, 1, 5, 2, 3])
          : x.reshape([batch, channels, block, block, height, width]).permute([0, 4, 2, 5, 3, 1]);
      return pixels.reshape([batch, height * block, width * block, channels]).moveAxis(-1, 1);
    };
  },
  SpaceToDepth: (node) => {
    const block = node.number('blocksize');
    return (x) => {
      const [batch, channels, height, width] = [x.shape[0], x.shape[1], x.shape[2] / block, x.shape[3] / block];
      if (![height, width].every(Number.isInteger)) throw new RangeError(`blocks of ${block} do not tile [${x.shape}]`);
      const pixels = x.reshape([batch, channels, height, block, width, block]).permute([0, 2, 4, 3, 5, 1]);
      return pixels.reshape([batch, height, width, channels * block ** 2]).moveAxis(-1, 1);
    };
  },
};
