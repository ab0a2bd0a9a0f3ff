import test from 'ava';
import { binary } from '../../tensor/elementwise.js';
import { chain, scope } from '../../tensor/memory.js';
import { Tensor } from '../../tensor/tensor.js';

test('a scope reuses what it does not return', (t) => {
  let temporary = Tensor.zeros([1]);
  const kept = scope(() => {
    temporary = Tensor.zeros([1000]);
    return [Tensor.zeros([1000]).narrow(0, 1, 5)];
  });
  scope(() => {
    t.is(Tensor.empty([1000]).data.buffer, temporary.data.buffer);
    t.not(Tensor.empty([1000]).data.buffer, kept[0].data.buffer);
  });
});

test('a scope that throws gives its memory back', (t) => {
  let buffer = new ArrayBuffer(0);
  const fail = () => {
    buffer = Tensor.empty([5000]).data.buffer;
    throw new Error('failed');
  };
  t.throws(() => scope(fail));
  scope(() => t.is(Tensor.empty([5000]).data.buffer, buffer));
});

test('a chain of any length alternates between two buffers and leaves its input alone', (t) => {
  scope(() => {
    const [first, buffers] = [Tensor.zeros([300]), new Set()];
    const last = chain(first, Array(50).fill(1), (x, step) => {
      buffers.add(x.data.buffer);
      return binary('add', x, step);
    });
    t.deepEqual([first.data[0], last.data[0], buffers.size], [0, 50, 3]);
  });
});
