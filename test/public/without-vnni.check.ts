// Runs exports under ONNX Runtime on an emulated CPU whose 8-bit products saturate. It needs qemu-user.
import { execFile } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import test, { type ExecutionContext } from 'ava';
import type { OnnxModel } from '../../formats/onnx.js';
import { loadNetwork } from '../../models/load.js';
import type { DenoiserInput, LoadedNetwork } from '../../models/network.js';
import { packagePath } from '../../paths.js';
import { exportDenoiser } from '../../quant/onnx-export.js';
import { POINTWISE, squareWindow } from '../../tensor/spatial/window.js';
import { tempFolder } from '../formats/support.js';
import { denoise, denoiserInput, quantized, relativeError, saved } from '../models/onnx/support.js';
import { extremeLayer, withBranch } from '../models/onnx/toys.js';

const onX64 = process.platform === 'linux' && process.arch === 'x64' ? test.serial : test.serial.skip;

// With the runtime's default options, as another program would open the file.
const RUN_JOBS = `
  const { readFileSync, writeFileSync } = require('node:fs');
  const { InferenceSession, Tensor } = require('onnxruntime-node');
  (async () => {
    for (const { path, shape, sample, timesteps } of JSON.parse(readFileSync(process.argv[1]))) {
      const session = await InferenceSession.create(path, { intraOpNumThreads: 1, logSeverityLevel: 3 });
      const feeds = { sample: new Tensor('float32', sample, shape), timestep: new Tensor('float32', timesteps) };
      writeFileSync(path + '.json', JSON.stringify([...(await session.run(feeds)).out_sample.data]));
    }
  })();`;

interface Trial {
  readonly exported: OnnxModel;
  readonly input: DenoiserInput;
  readonly expected: Float32Array;
}

async function trialOf(
  float: LoadedNetwork,
  batch: number,
  weightBits = 8,
  activationBits = 8,
  groupSize = 0,
): Promise<Trial> {
  const model = await quantized(float, { weightBits, activationBits, groupSize });
  const input = denoiserInput(model.network, batch);
  return { exported: exportDenoiser(model), input, expected: denoise(model.network, input) };
}

async function errorsOnHaswell(t: ExecutionContext, trials: readonly Trial[]): Promise<number[]> {
  const jobs = trials.map(({ exported, input: { sample, timesteps } }) => ({
    path: saved(t, exported),
    shape: sample.shape,
    sample: [...sample.data],
    timesteps: [...timesteps.data],
  }));
  const list = join(tempFolder(t), 'jobs.json');
  writeFileSync(list, JSON.stringify(jobs));
  const command = ['-cpu', 'Haswell', process.execPath, '-e', RUN_JOBS, list];
  await promisify(execFile)('qemu-x86_64', command, { cwd: packagePath() });
  const errors = jobs.map(({ path }, index) =>
    relativeError(Float32Array.from(JSON.parse(readFileSync(`${path}.json`, 'utf8'))), trials[index].expected),
  );
  t.log(`off by ${errors.map((error) => error.toExponential(1)).join(', ')}`);
  return errors;
}

onX64('extreme codes are exact without VNNI, where a plain signed product is wrong', async (t) => {
  const trials: Trial[] = [];
  for (const window of [POINTWISE, squareWindow(3, 1, 1)]) {
    for (const grid of [
      [8, 8],
      [4, 8, 16],
      [7, 8],
      [8, 7],
    ])
      trials.push(await trialOf(extremeLayer(window), 2, ...grid));
  }
  const unguarded = { ...trials[0], exported: withBranch(trials[0].exported, 'then_branch') };
  const [control, ...errors] = await errorsOnHaswell(t, [unguarded, ...trials]);
  t.true(control > 1e-2, 'the emulated CPU saturates');
  t.true(Math.max(...errors) < 1e-5);
});

onX64('a whole UNet at W8A8 is right without VNNI', async (t) => {
  const [error] = await errorsOnHaswell(t, [
    await trialOf(loadNetwork(packagePath('assets', 'fashion-unet', 'unet')), 1),
  ]);
  t.true(error < 1e-2);
});
