import { join } from 'node:path';
import test from 'ava';
import { compare } from '../../index.js';
import { packagePath } from '../../paths.js';
import '../pipelines/support.js';

const PUBLIC = process.env.DIFFQUANT_PUBLIC ?? packagePath('..', 'shared', 'public');

test('faces64 at w4a8 stays 25 dB from its float faces', async (t) => {
  t.timeout(20 * 60 * 1000);
  const { results } = await compare({ model: join(PUBLIC, 'faces64'), recipes: ['w4a8'], count: 4, steps: 20 });
  t.log(`${results[1].psnr?.toFixed(1)} dB`);
  t.true(Number(results[1].psnr) >= 25);
});
