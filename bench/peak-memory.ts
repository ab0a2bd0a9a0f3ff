import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { packagePath } from '../paths.js';

// A child's maxRSS starts from its parent's, and VmHWM does not.
const REPORT_MEMORY =
  'data:text/javascript,import { readFileSync } from "node:fs";' +
  'process.on("exit", () => console.log(readFileSync("/proc/self/status", "utf8")))';

/** Runs the built command line, and gives the most bytes that it held. */
export async function peakMemoryOf(args: readonly string[]): Promise<number> {
  const command = ['--import', REPORT_MEMORY, packagePath('dist', 'bin', 'main.js'), ...args];
  const { stdout } = await promisify(execFile)(process.execPath, command);
  return 1024 * Number(/VmHWM:\s*(\d+)/.exec(stdout)?.[1]);
}
