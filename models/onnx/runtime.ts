// The optional package onnxruntime-node, with the little of its types that is used here.
import { readdirSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { UserError } from '../../errors.js';
import { oneLine } from '../../formats/file-errors.js';

// Not a literal in the import, so that the project compiles where the package is absent.
const PACKAGE: string = 'onnxruntime-node';

export interface RuntimeTensor {
  readonly data: unknown;
  readonly dims: readonly number[];
}

export interface Session {
  run(feeds: Record<string, RuntimeTensor>, outputs: readonly string[]): Promise<Record<string, RuntimeTensor>>;
  release(): Promise<void>;
}

export interface Runtime {
  readonly InferenceSession: { create(path: string, options: object): Promise<Session> };
  readonly Tensor: new (data: ArrayBufferView, dims: readonly number[]) => RuntimeTensor;
  /** A provider that is not bundled is a library which the package's install script downloads. */
  listSupportedBackends(): { name: string; bundled: boolean }[];
}

/** Undefined where the package is not installed, or has no binary for this platform. */
export function importRuntime(): Promise<Runtime | undefined> {
  return import(PACKAGE).catch(() => undefined);
}

const ON_CPU = 'leave out --provider to run on the CPU';

const NEEDS = new Map([
  ['cuda', 'an NVIDIA GPU and its driver, with CUDA 12 and cuDNN 9 on LD_LIBRARY_PATH'],
  ['tensorrt', 'an NVIDIA GPU and its driver, with CUDA 12, cuDNN 9 and TensorRT on LD_LIBRARY_PATH'],
  ['webgpu', 'a GPU with a Vulkan, Direct3D 12 or Metal driver'],
  ['dml', 'a GPU with a Direct3D 12 driver'],
]);

/** What to do when a provider that is installed does not open a model. */
export function providerRemedy(provider: string): string {
  if (provider === 'cpu') return '';
  const needs = NEEDS.get(provider);
  return needs ? `. That provider needs ${needs}; install what is missing, or ${ON_CPU}` : `; ${ON_CPU}`;
}

/** The runtime, if it is installed with this provider. */
export async function importRuntimeWith(provider: string): Promise<Runtime> {
  const runtime = await importRuntime();
  if (!runtime) {
    throw new UserError(
      `The onnx backend needs an optional package: run "npm install ${PACKAGE}", ` +
        "with ONNXRUNTIME_NODE_INSTALL=skip in the environment if its download of CUDA's libraries fails",
      { code: 'MISSING_DEPENDENCY' },
    );
  }
  const providers = runtime.listSupportedBackends();
  const listed = providers.find(({ name }) => name === provider);
  if (!listed) {
    const [platform, names] = [`${process.platform}-${process.arch}`, providers.map(({ name }) => name).join(', ')];
    throw new UserError(oneLine(`ONNX Runtime has no provider "${provider}" on ${platform}; choose from ${names}`));
  }
  if (listed.bundled || process.platform !== 'linux') return runtime;
  const folder = dirname(createRequire(import.meta.url).resolve(`${PACKAGE}/package.json`));
  const binaries = join(folder, 'bin');
  const library = `libonnxruntime_providers_${provider}.so`;
  if (readdirSync(binaries, { recursive: true, encoding: 'utf8' }).some((path) => path.includes(library)))
    return runtime;
  // npm 12 runs no dependency's scripts, even on "npm rebuild", so the advice is to run this one directly.
  throw new UserError(
    `The provider "${provider}" was not downloaded when ${PACKAGE} was installed; ` +
      `run node "${join(folder, 'script', 'install.js')}" --onnxruntime-node-install=cuda12${providerRemedy(provider)}`,
    { code: 'MISSING_DEPENDENCY' },
  );
}
