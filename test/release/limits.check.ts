import test from 'ava';
import { OVERSIZED_INPUTS } from '../../bench/limits/oversized-inputs.js';
import { tempFolder } from '../formats/support.js';
import '../pipelines/support.js';
import { DIFFQUANT, run } from './support.js';

for (const [name, { prepare, cause }] of Object.entries(OVERSIZED_INPUTS)) {
  test.serial(`${name} is refused in one line, within 1 GB`, async (t) => {
    const cwd = tempFolder(t);
    const { status, stderr } = await run(['prlimit', '--data=1000000000', ...DIFFQUANT, ...prepare(cwd)], { cwd });
    t.is(status, 1, stderr);
    t.regex(stderr, /^error: [^\n]*\n$/);
    t.regex(stderr, cause);
  });
}
