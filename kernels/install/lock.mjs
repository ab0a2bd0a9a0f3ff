import { mkdirSync, rmSync, statSync, utimes } from 'node:fs';
import { setTimeout } from 'node:timers/promises';

const POLL_MILLISECONDS = 200;
const HEARTBEAT_MILLISECONDS = 500;
const STALE_MILLISECONDS = 5000;

/** @param {string} path */
function tryToTake(path) {
  try {
    mkdirSync(path);
    return true;
  } catch (error) {
    if (error.code !== 'EEXIST') throw error;
    return false;
  }
}

/**
 * Waits for a lock, and holds it until this process ends. The holder may be on another machine, with another clock, so
 * it shows that it lives by touching the lock, and a lock that stays the same for a while is taken over.
 * @param {string} path
 */
export async function lockUntilExit(path) {
  const release = () => rmSync(path, { recursive: true, force: true });
  let [touched, since] = [undefined, performance.now()];
  while (!tryToTake(path)) {
    const latest = statSync(path, { throwIfNoEntry: false })?.mtimeMs;
    if (latest !== touched) [touched, since] = [latest, performance.now()];
    else if (performance.now() - since > STALE_MILLISECONDS) release();
    await setTimeout(POLL_MILLISECONDS);
  }
  process.on('exit', release);
  setInterval(() => utimes(path, new Date(), new Date(), () => {}), HEARTBEAT_MILLISECONDS).unref();
}
