// What the machine has room for.
import { freemem, totalmem } from 'node:os';
import { UserError } from '../errors.js';

/** The rest is for activations, a decoder and the file cache. */
const SHARE_FOR_WEIGHTS = 0.6;

function memoryGiven(): number {
  const text = process.env.DIFFQUANT_MEMORY;
  if (!text) return Infinity;
  if (!(Number(text) > 0)) throw new UserError(`DIFFQUANT_MEMORY must be a number of gigabytes above 0, not "${text}"`);
  return Number(text) * 1e9;
}

/** The most that this process could ever have, in bytes: the machine's, its container's, or what the user allows. */
export function memoryLimit(): number {
  return Math.min(totalmem(), process.constrainedMemory() || Infinity, memoryGiven());
}

/** How many of a network's `bytes` of float weights to hold now. Only Linux counts its file cache as free. */
export function floatAllowance(bytes: number): number {
  const free = process.platform === 'linux' ? freemem() + process.memoryUsage.rss() : Infinity;
  const room = SHARE_FOR_WEIGHTS * Math.min(memoryLimit(), free);
  return bytes <= room ? Infinity : room;
}
