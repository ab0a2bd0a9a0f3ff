import { join } from 'node:path';
import test from 'ava';
import { compare } from '../../index.js';
import { packagePath } from '../../paths.js';
import '../pipelines/support.js';
import { PUBLIC } from './folder.js';

test('faces64 at w4a8 stays 25 dB from its float faces', async (t) => {
  t.timeout(20 * 60 * 1000);
  // Only eyes can tell whether the faces are clear, so the report is kept.
  const output = packagePath('out', 'faces64.html');
  const { results } = await compare({ model: join(PUBLIC, 'faces64'), recipes: ['w4a8'], count: 4, steps: 20, output });
  t.log(`${results[1].psnr?.toFixed(1)} dB; see ${output}`);
  t.true(Number(results[1].psnr) >= 25);
});
