// Follows "Adding a family" in a copy of the source, and runs every job on the result.
import { cpSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { readJson } from '../../formats/files.js';
import { openWeights } from '../../formats/weights/checkpoint.js';
import { writeSafetensors } from '../../formats/weights/safetensors.js';
import { storedFloats } from '../../formats/weights/stored-tensor.js';
import { packagePath } from '../../paths.js';
import { tempFolder } from '../formats/support.js';
import { randomTensor } from '../numbers.js';
import { assertPsnr, draw, readImages, tinyPipeline } from '../pipelines/support.js';
import { run } from './support.js';

const COPIED = ['cli', 'pipelines', 'eval', 'quant', 'samplers', 'models', 'formats', 'tensor', 'kernels'];
const TOP_FILES = ['index.ts', 'errors.ts', 'paths.ts', 'package.json', 'tsconfig.json', 'binding.gyp'];

function sourceWithFamily(t): string {
  const root = tempFolder(t);
  for (const name of [...COPIED, ...TOP_FILES]) cpSync(packagePath(name), join(root, name), { recursive: true });
  for (const name of ['node_modules', 'assets', 'prebuilds']) symlinkSync(packagePath(name), join(root, name));
  const section = readFileSync(packagePath('docs', 'architecture.md'), 'utf8').split('## Adding a family')[1];
  const [network, family] = [...section.matchAll(/```ts\n(.*?)```/gs)].map(([, code]) => code);
  mkdirSync(join(root, 'models', 'pooled'));
  writeFileSync(join(root, 'models', 'pooled', 'unet.ts'), network);
  writeFileSync(join(root, 'models', 'pooled', 'family.ts'), family);
  const registry = join(root, 'models', 'families.ts');
  const listed = readFileSync(registry, 'utf8').replace('\n];', '\n  pooled,\n];');
  writeFileSync(registry, `import { pooled } from './pooled/family.js';\n${listed}`);
  return root;
}

function writePooledModel(model: string): void {
  cpSync(tinyPipeline('sd1'), model, { recursive: true });
  const [unet, config] = [join(model, 'unet'), join(model, 'unet', 'config.json')];
  const added = [
    ['pooled_proj.weight', storedFloats(randomTensor([16, 16], 1).data, [16, 16])],
    ['pooled_proj.bias', storedFloats(new Float32Array(16), [16])],
  ];
  writeSafetensors(join(unet, 'diffusion_pytorch_model.safetensors'), new Map([...openWeights(unet), ...added]));
  writeFileSync(config, JSON.stringify({ ...readJson(config), _class_name: 'PooledUNetModel' }));
}

test('the worked family compiles, samples, trains and exports, with its own conditioning', async (t) => {
  const cwd = sourceWithFamily(t);
  writePooledModel(join(cwd, 'model'));
  const succeed = async (...command: string[]): Promise<string> => {
    const { status, stdout, stderr } = await run(command, { cwd });
    t.is(status, 0, stdout + stderr);
    return stdout;
  };
  const cli = (line: string): Promise<string> =>
    succeed(process.execPath, '--import=tsx', 'cli/main.ts', ...line.split(' '));
  await succeed(join(cwd, 'node_modules', '.bin', 'tsc'), '--noEmit');
  t.like(JSON.parse(await cli(`generate -m model -p fox -o float.png --json`)), { steps: 4, cfgScale: 2 });
  const float = await readImages(join(cwd, 'float.png'));
  t.notDeepEqual(
    float.pixels,
    (await draw({ model: tinyPipeline('sd1'), prompt: 'fox', steps: 4, cfgScale: 2 })).pixels,
  );

  const recipe = { weightBits: 8, activationBits: 8, passes: [{ method: 'gptq' }, { method: 'distill' }] };
  const short = { calibration: { trajectories: 2 }, training: { iterations: 2, batch: 1 } };
  writeFileSync(join(cwd, 'recipe.json'), JSON.stringify({ ...recipe, ...short }));
  await cli(`quantize -m model --recipe recipe.json -o quantized`);
  await cli('generate -m quantized -p fox -o quantized.png');
  assertPsnr(t, await readImages(join(cwd, 'quantized.png')), float, 25);
  await cli(`export -m model -o exported`);
  t.true(readFileSync(join(cwd, 'exported', 'unet', 'model.onnx'), 'latin1').includes('pooled_projections'));
});
