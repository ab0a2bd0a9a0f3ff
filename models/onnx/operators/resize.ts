import { cubic } from '../../../tensor/spatial/image-resize.js';
import type { Taps } from '../../../tensor/spatial/resample.js';
import { range, resampled } from '../arithmetic.js';
import type { Operator } from '../node.js';
import { fused, type Value } from '../value.js';

type Locate = (index: number, scale: number, inputs: number, outputs: number) => number;

const COORDINATES = {
  half_pixel: (index, scale) => (index + 0.5) / scale - 0.5,
  pytorch_half_pixel: (index, scale, _, outputs) => (outputs > 1 ? (index + 0.5) / scale - 0.5 : 0),
  align_corners: (index, _, inputs, outputs) => (outputs > 1 ? (index * (inputs - 1)) / (outputs - 1) : 0),
  asymmetric: (index, scale) => index / scale,
  tf_half_pixel_for_nn: (index, scale) => (index + 0.5) / scale,
} satisfies Record<string, Locate>;

const ROUNDINGS = {
  round_prefer_floor: (place: number): number => Math.ceil(place - 0.5),
  round_prefer_ceil: Math.round,
  floor: Math.floor,
  ceil: Math.ceil,
};

function keysOf<Table extends object>(table: Table): (keyof Table & string)[] {
  return Object.keys(table) as (keyof Table & string)[];
}

/** The factor by which these taps repeat each pixel of an image, if that is all they do. */
function repetition(x: Value, axes: readonly Taps[][]): number | undefined {
  const factor = x.rank === 4 ? axes[2].length / x.shape[2] : 0;
  const repeats = (positions: Taps[], axis: number): boolean => {
    const times = axis < 2 ? 1 : factor;
    const isCopy = (taps: Taps, index: number): boolean =>
      taps.length === 1 && taps[0][0] === Math.floor(index / times);
    return positions.length === x.shape[axis] * times && positions.every(isCopy);
  };
  return Number.isInteger(factor) && factor > 1 && axes.every(repeats) ? factor : undefined;
}

const resize: Operator = (node) => {
  const early = node.opset < 11;
  const mode = node.choice('mode', ['nearest', 'linear', 'cubic']);
  const locate: Locate =
    COORDINATES[early ? 'asymmetric' : node.choice('coordinate_transformation_mode', keysOf(COORDINATES))];
  const round = ROUNDINGS[early ? 'floor' : node.choice('nearest_mode', keysOf(ROUNDINGS))];
  const [coefficient, listedScales, listedAxes] = [
    node.number('cubic_coeff_a', -0.75),
    node.list('scales'),
    node.list('axes'),
  ];
  node.choice('antialias', [0]);
  node.choice('exclude_outside', [0]);
  node.choice('keep_aspect_ratio_policy', ['stretch']);
  node.ignore('extrapolation_value');

  const tapsAt = (place: number): Taps => {
    const below = Math.floor(place);
    if (mode === 'nearest') return [[round(place), 1]];
    if (mode === 'linear') return [below, below + 1].map((position) => [position, 1 - Math.abs(place - position)]);
    return range(4, (tap) => below - 1 + tap).map((position) => [position, cubic(place - position, coefficient)]);
  };
  return (x, ...inputs) => {
    const [scales, sizes] = [listedScales ?? inputs[early ? 0 : 1]?.numbers(), inputs[2]?.numbers()];
    const chosen = listedAxes?.map((axis) => x.layout.axis(axis)) ?? range(x.rank);
    if ((sizes?.length || scales?.length) !== chosen.length) throw new RangeError('it needs a scale or a size an axis');
    const axes = x.shape.map((length, axis): Taps[] => {
      const at = chosen.indexOf(axis);
      const scale = at < 0 ? 1 : sizes?.length ? sizes[at] / length : scales[at];
      const outputs = sizes?.[at] ?? Math.floor(Math.fround(length * scale));
      if (scale === 1) return range(length).map((index) => [[index, 1]]);
      return range(outputs).map((index) =>
        tapsAt(Math.fround(locate(index, scale, length, outputs))).map(([position, weight]) => [
          Math.min(Math.max(position, 0), length - 1),
          weight,
        ]),
      );
    });
    const upsample = repetition(x, axes);
    if (upsample) {
      const shape = [x.shape[0], axes[2].length, axes[3].length, x.shape[1]];
      return fused({ x: x.moveAxis(1, -1), shape, upsample }).moveAxis(-1, 1);
    }
    const changes = (axis: number): boolean =>
      axes[axis].length !== x.shape[axis] || axes[axis].some((taps, index) => taps.length > 1 || taps[0][0] !== index);
    // The last axis goes first, so that the larger pass has the longer runs of memory.
    return range(x.rank)
      .filter(changes)
      .reduceRight((out, axis) => resampled(out, axis, axes[axis]), x);
  };
};

export const RESIZE: Record<string, Operator> = { Resize: resize, Upsample: resize };
