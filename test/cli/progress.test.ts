import test from 'ava';
import { ProgressDisplay } from '../../cli/progress.js';

process.env.TERM = 'xterm';

/** What is written for a task that takes `seconds`, and reports once a second. */
function watch(seconds: number, terminal: { isTTY?: boolean; columns?: number }): string[] {
  const written: string[] = [];
  let now = 0;
  const display = new ProgressDisplay({ ...terminal, write: (text) => written.push(text) }, () => now);
  for (; now <= seconds; now++) display.show({ task: 'Sampling', fraction: now / seconds });
  display.close();
  return written;
}

test('a log gets an occasional plain line, and none for a quick task', (t) => {
  t.deepEqual(watch(20, {}), ['Sampling: 10%, 18s left\n', 'Sampling: 60%, 8s left\n', 'Sampling: 100%, took 20s\n']);
  t.deepEqual(watch(1, {}), []);
});

test('a forecast gets a line of its own, at once', (t) => {
  const written: string[] = [];
  const needs = { seconds: 200, memoryBytes: 2.5e9, diskBytes: 9e8, isOpenEnded: false };
  new ProgressDisplay({ write: (text) => written.push(text) }).show({ task: 'Quantizing', fraction: 0, needs });
  t.deepEqual(written, ['Quantizing will take about 3m20s, with about 2.50 GB of memory and 900.00 MB of disk\n']);
});

test('a terminal gets one line with a bar, drawn over itself and never wrapped', (t) => {
  const written = watch(200, { isTTY: true });
  t.regex(written[99], /^\rSampling +█{12}░{12} +50% +1m40s left/);
  t.is(written.join('').indexOf('\n'), written.join('').length - 1);
  t.is(watch(2, { isTTY: true, columns: 40 })[0].indexOf('\x1b'), 40);
});
