// Installs the peers and makes whatever a workload needs. Each step is skipped once it is done.
import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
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
  NNCF_CI: '1',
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
  const [list, installed] = [packagePath('test', 'reference', 'requirements.txt'), join(BENCH_FOLDER, 'installed.txt')];
  const wanted = readFileSync(list, 'utf8');
  if (existsSync(installed) && readFileSync(installed, 'utf8') === wanted) return;
  run(PYTHON, ['-m', 'pip', 'install', '--quiet', '-r', list]);
  writeFileSync(installed, wanted);
}

/** Quantizes with this checkout, or with the built one in `baseline`. Gives the precision that names the copy. */
export function prepareOurs(name: string, recipe: string, baseline?: string): string {
  if (recipe === 'fp32') return recipe;
  const { model, generated } = WORKLOADS[name];
  const precision = (baseline ? 'baseline-' : '') + recipe.replace(/\W/g, '-');
  const output = ourModel(name, precision);
  // Random weights gain nothing from calibration, and the kernels are the same without it.
  const chosen = generated && /^w\d+a\d+$/.test(recipe) ? `rtn:${recipe}` : recipe;
  const program = join(baseline ?? packagePath(), 'dist', 'bin', 'main.js');
  if (!existsSync(output)) run(process.execPath, [program, 'quantize', '-m', model, '--recipe', chosen, '-o', output]);
  return precision;
}

/** Writes the model and its reference, and returns those of the peers that are ready. */
export function prepareWorkload(name: string, peers: readonly string[]): string[] {
  const { model, generated } = WORKLOADS[name];
  const prepare = (what: string, product: string): void => {
    if (existsSync(join(workFolder(name), product))) return;
    run(PYTHON, [packagePath('bench', 'peers', 'prepare.py'), name, model, workFolder(name), what]);
  };
  if (generated === 'klein') {
    if (!existsSync(join(model, 'model_index.json')))
      run(PYTHON, [packagePath('bench', 'full-size-flux.py'), generated, model]);
  } else if (generated && !existsSync(join(model, 'reference.safetensors'))) {
    run(PYTHON, [packagePath('bench', 'full-size.py'), join(BENCH_FOLDER, 'models'), '--only', generated]);
  }
  prepare('reference', 'reference.safetensors');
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
