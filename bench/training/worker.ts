// Takes a training step for each line of input. Usage: worker.ts FOLDER float|w4a4 BATCH THREADS
import { writeSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { configure } from '../../kernels/runtime.js';
import type { Reply } from '../contender.js';
import { trainingStep } from './step.js';

const REPLIES = 3;

export interface TrainingReply extends Reply {
  /** Shows that the contenders compute the same thing. */
  readonly firstLoss: number;
}

const [folder, mode, batch, threads] = process.argv.slice(2);
configure({ threads: Number(threads) });
const step = trainingStep(folder, mode !== 'float', Number(batch));
const firstLoss = step();
for await (const _ of createInterface({ input: process.stdin })) {
  const began = performance.now();
  step();
  const reply: TrainingReply = { seconds: (performance.now() - began) / 1000, firstLoss };
  writeSync(REPLIES, `${JSON.stringify(reply)}\n`);
}
