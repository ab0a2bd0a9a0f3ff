// Installs the peers and makes whatever a workload needs. Each step is skipped once it is done.
import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { packagePath } from '../paths.js';
import { BENCH_FOLDER, ourModel, WORKLOADS, workFolder } from './workloads.js';

const SDCPP = 'stable-diffusion-cpp-python==0.4.7';

export const PYTHON = join(BENCH_FOLDER, 'venv', 'bin', 'python');
export const QUIET_ENVIRONMENT = {
  ...process.env,
  HF_HUB_OFFLINE: '1',
  HF_HUB_DISABLE_TELEMETRY: '1',
  OPENVINO_TELEMETRY_OPTOUT: '1',
  ORT_DISABLE_TELEMETRY: '1',
};

function run(command: string, args: readonly string[]): void {
  execFileSync(command, args, { stdio: ['ignore', 2, 2], env: QUIET_ENVIRONMENT });
}

/** A peer that cannot be set up is reported and left out. */
function attempt(what: string, step: () => void): boolean {
  try {
    step();
    return true;
  } catch {
    console.log(`${what} could not be set up, and is left out.`);
    return false;
  }
}

export function installPeers(): void {
  mkdirSync(BENCH_FOLDER, { recursive: true });
  if (!existsSync(PYTHON)) run('python3', ['-m', 'venv', join(BENCH_FOLDER, 'venv')]);
  run(PYTHON, ['-m', 'pip', 'install', '--quiet', '-r', packagePath('test', 'reference', 'requirements.txt')]);
}

/** Returns those of the peers that are ready. */
export function prepareWorkload(name: string, ours: readonly string[], peers: readonly string[]): string[] {
  const { model, generated } = WORKLOADS[name];
  const prepare = (what: string, product: string): void => {
    if (existsSync(join(workFolder(name), product))) return;
    run(PYTHON, [packagePath('bench', 'peers', 'prepare.py'), name, model, workFolder(name), what]);
  };
  if (generated && !existsSync(join(model, 'reference.safetensors'))) {
    run(PYTHON, [packagePath('bench', 'full-size.py'), join(BENCH_FOLDER, 'models'), '--only', generated]);
  }
  prepare('reference', 'reference.safetensors');
  for (const precision of ours.filter((each) => !existsSync(ourModel(name, each)))) {
    // Random weights gain nothing from calibration, and the kernels are the same without it.
    const recipe = generated ? `rtn:${precision}` : precision;
    const command = ['quantize', '-m', model, '--recipe', recipe, '-o', ourModel(name, precision)];
    run(process.execPath, [packagePath('dist', 'bin', 'main.js'), ...command]);
  }
  return peers.filter((peer) =>
    attempt(peer, () => {
      const source = peer.replace('bf16', 'fp32').replace(/^sdcpp.*/, 'sdcpp');
      if (source === 'sdcpp') run(PYTHON, ['-m', 'pip', 'install', '--quiet', SDCPP]);
      if (!peer.startsWith('pytorch')) prepare(source, source);
    }),
  );
}

/** One core's peak, in multiply-adds a second. Undefined where it cannot be measured. */
export function measurePeak(): { float: number; integer: number } | undefined {
  const program = join(BENCH_FOLDER, 'peak');
  const compile = (): void => run('c++', ['-O2', '-march=native', packagePath('bench', 'peak.cc'), '-o', program]);
  if (!attempt('The measurement of the peak', compile)) return undefined;
  const [float, integer] = execFileSync(program, { encoding: 'utf8' })
    .split(' ')
    .map((rate) => 1e9 * Number(rate));
  return { float, integer };
}
