// Times a super-resolution network on our kernels beside ONNX Runtime's FP32, on one picture that fits a tile.
// Usage: npm run bench:upscale -- [--threads N] [--side PIXELS] [--rounds N] [--model FILE.onnx] [--recipe R …]
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import ort from 'onnxruntime-node';
import { quantize } from '../index.js';
import { configure } from '../kernels/runtime.js';
import { evaluate } from '../models/evaluate.js';
import { withScratchFolder } from '../pipelines/scratch.js';
import { deadLeaves } from '../pipelines/upscaling/dead-leaves.js';
import { loadDenoiser } from '../quant/saved-model.js';
import { channelsFirst, dense } from '../tensor/layout.js';
import { Tensor } from '../tensor/tensor.js';
import { describeMachine, duration, markdownTable, median, relativeError, spread } from './timing.js';
import { PUBLIC } from './workloads.js';

const RUNS = 2;
/** ONNX Runtime's threads spin for a while after a run. */
const SETTLE_MILLISECONDS = 60;

interface Contender {
  readonly name: string;
  readonly seconds: number[];
  run(): Float32Array | Promise<Float32Array>;
}

const { values: flags } = parseArgs({
  options: {
    threads: { type: 'string' },
    side: { type: 'string', default: '256' },
    rounds: { type: 'string', default: '7' },
    model: { type: 'string', default: join(PUBLIC, 'rlfn', 'rlfn_x4.onnx') },
    recipe: { type: 'string', multiple: true, default: ['w8a8', 'w4a8', 'dfsq:w4a4'] },
  },
});
const { threads } = configure({ threads: flags.threads ? Number(flags.threads) : undefined });
const sample = dense(channelsFirst(deadLeaves(Number(flags.side), Number(flags.side), 0)));

async function runtimeContender(): Promise<Contender> {
  const session = await ort.InferenceSession.create(flags.model, { intraOpNumThreads: threads });
  const feeds = { [session.inputNames[0]]: new ort.Tensor(sample.data, sample.shape) };
  const run = async (): Promise<Float32Array> =>
    (await session.run(feeds))[session.outputNames[0]].data as Float32Array;
  return { name: 'ONNX Runtime FP32', seconds: [], run };
}

function ownContender(name: string, path: string): Contender {
  const { network } = loadDenoiser(path);
  const input = { sample, timesteps: Tensor.of([0]) };
  return { name: `diffquant ${name}`, seconds: [], run: () => evaluate(network.layers, () => network.forward(input)) };
}

await withScratchFolder(async (folder) => {
  const contenders = [await runtimeContender(), ownContender('float', flags.model)];
  for (const [index, recipe] of flags.recipe.entries()) {
    const { output } = await quantize({ model: flags.model, recipe, threads, output: join(folder, `${index}`) });
    contenders.push(ownContender(recipe, output));
  }
  const outputs: Float32Array[] = [];
  for (let round = 0; round < Number(flags.rounds); round++) {
    for (const [index, { run, seconds }] of contenders.entries()) {
      await setTimeout(SETTLE_MILLISECONDS);
      outputs[index] = await run();
      for (let count = 0; count < RUNS; count++) {
        const began = performance.now();
        await run();
        seconds.push((performance.now() - began) / 1000);
      }
    }
  }
  const rows = contenders.map(({ name, seconds }, index) => [
    name,
    duration(median(seconds)),
    spread(seconds),
    `${(median(contenders[0].seconds) / median(seconds)).toFixed(2)}×`,
    relativeError(outputs[index], outputs[0]).toExponential(1),
  ]);
  console.log(`${describeMachine()}; a picture of ${flags.side}×${flags.side}\n`);
  console.log(markdownTable(['Engine', 'Median', 'Spread', 'Speed', 'Relative error'], rows));
});
