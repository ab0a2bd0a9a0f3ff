import test from 'ava';
import { startProfile } from '../../kernels/profile.js';
import { configure, instructionSets, native } from '../../kernels/runtime.js';
import { matmul } from '../../tensor/spatial/convolve.js';
import { randomTensor } from '../numbers.js';
import { recordCalls, trainOnce } from './recorded-calls.js';

test.serial('every array that is too short or of another type is refused', (t) => {
  const calls = recordCalls();
  t.is(new Set(calls.map(({ name }) => name)).size, Object.keys(native()).length - 4);
  for (const { name, args } of calls) {
    for (const [index, array] of args.entries()) {
      if (!ArrayBuffer.isView(array)) continue;
      const otherType = array instanceof Float64Array ? Float32Array : Float64Array;
      for (const bad of [array.subarray(1), new otherType(array.length), [...array], null]) {
        t.throws(
          () => native()[name](...args.with(index, bad)),
          { instanceOf: RangeError },
          `${name}, argument ${index}`,
        );
      }
    }
  }
});

// Any number is a valid epsilon, scale or setting of Adam, and a product reads only the options of its own kind.
const UNCHECKED = {
  log2Planes: /^(scale|shift)$/,
  floatProduct: /^(scalesPerRow|largest|nibbles|groupSize|phase)/,
  weightGradient: /^(scalesPerRow|largest|nibbles|groupSize|phase|activation|(out|shift|gate|residual|partial)Stride)/,
  winograd: /^(scalesPerRow|largest|nibbles|groupSize|phase|epsilon|pixelStride|kernel|stride|dilation)/,
  adam: /^(?!count)/,
};

test.serial('every option that is not a fitting number is refused', (t) => {
  for (const { name, args } of recordCalls()) {
    const unchecked = UNCHECKED[name] ?? /^(epsilon|scale)$/;
    for (const key of Object.keys(args[0]).filter((option) => !unchecked.test(option))) {
      for (const bad of [-1, 1.5, NaN, 2 ** 40, undefined]) {
        t.throws(
          () => native()[name]({ ...args[0], [key]: bad }, ...args.slice(1)),
          { instanceOf: RangeError, message: new RegExp(`^${key} must be`) },
          `${name}.${key}`,
        );
      }
      // A huge group or step is legal, and so is any stride of an array that is absent.
      if (/^(groupSize|stride|dilation)/.test(key) || (key.endsWith('Stride') && args.includes(undefined))) continue;
      t.throws(
        () => native()[name]({ ...args[0], [key]: 2 ** 31 - 1 }, ...args.slice(1)),
        { instanceOf: RangeError },
        `${name}.${key}`,
      );
    }
  }
});

test.serial('the instruction set can be forced, and an unknown one is refused', (t) => {
  t.teardown(() => delete process.env.DIFFQUANT_ISA);
  process.env.DIFFQUANT_ISA = '';
  t.is(configure().isa, instructionSets().at(-1));
  process.env.DIFFQUANT_ISA = 'scalar';
  t.is(configure().isa, 'scalar');
  process.env.DIFFQUANT_ISA = 'mmx';
  t.throws(() => configure(), { name: 'UserError', message: /"mmx".*scalar/ });
  t.throws(() => configure({ isa: 'scalar', threads: 0 }), { name: 'UserError', message: /thread count/ });
});

test.serial('the profile counts calls and multiply-adds until it is stopped', (t) => {
  const multiply = () => matmul(randomTensor([3, 4], 1), randomTensor([4, 5], 2));
  const stop = startProfile();
  multiply();
  multiply();
  stop();
  multiply();
  t.like(
    stop().find((row) => row.macs > 0),
    { operator: 'fp32 linear 3x4x5', calls: 2, macs: 120 },
  );
});

test.serial('the profile covers training', (t) => {
  const stop = startProfile();
  trainOnce();
  t.like(Object.fromEntries(stop().map((row) => [row.operator, row])), {
    'weight-gradient linear 6x8x16': { macs: 768 },
    'attention-gradient 4x3x3x8': { macs: 1440 },
    'stage-gradient 6x16': { calls: 1 },
    rounding: { calls: 2 },
    adam: { calls: 1 },
  });
});

test.serial('a group far wider than its layer gives the same product, in no more memory', (t) => {
  const { args } = recordCalls().find(({ name }) => name === 'integerProduct');
  const productAt = (groupSize: number): Float32Array => {
    const out = new Float32Array(args[1].length);
    native().integerProduct({ ...args[0], groupSize }, out, ...args.slice(2));
    return out;
  };
  const [usual, before] = [productAt(args[0].channels), process.memoryUsage.rss()];
  t.deepEqual(productAt(2 ** 30), usual);
  t.true(process.memoryUsage.rss() - before < 100e6);
});
