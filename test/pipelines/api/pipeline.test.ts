import { execFile } from 'node:child_process';
import { readdirSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import test, { type ExecutionContext } from 'ava';
import { generate, loadPipeline, type Pipeline, type PipelineOptions, UserError } from '../../../index.js';
import { packagePath } from '../../../paths.js';
import { tempFolder } from '../../formats/support.js';
import { copyFolder, draw, hasOnnxRuntime, QUICK_GPTQ, tinyPipeline } from '../support.js';

const withRuntime = (await hasOnnxRuntime()) ? test : test.skip;

const DIT = { model: tinyPipeline('dit'), steps: 2, threads: 1 };
/** Never ends within a test. */
const ENDLESS = { count: 1_000_000, batch: 1 };

async function load(t: ExecutionContext, options: PipelineOptions): Promise<Pipeline> {
  const pipeline = await loadPipeline(options);
  t.teardown(() => pipeline.dispose());
  return pipeline;
}

test("each call gives generate's result, without loading anything again", async (t) => {
  const options = { recipe: QUICK_GPTQ, steps: 2, threads: 1, width: 16, height: 16 };
  const model = copyFolder(t, tinyPipeline('sd1'));
  const calls = [
    { prompt: 'a cat', seed: 2n ** 63n },
    { prompt: ['a dog', ''], negativePrompt: 'blur', count: 2 },
    { prompt: 'a cat', steps: undefined },
    // More prompts than are encoded at once.
    { prompt: Array.from({ length: 66 }, (_, at) => 'a '.repeat(at)), count: 66, batch: 22 },
  ];
  const expected = [];
  for (const call of calls) expected.push(await generate({ model, ...call, ...options }));
  const pipeline = await load(t, { model, ...options });
  // Only the rows of a prompt's words are read later.
  const words = join('text_encoder', 'model.safetensors');
  for (const name of readdirSync(model, { recursive: true, encoding: 'utf8' })) {
    if (!words.startsWith(name)) rmSync(join(model, name), { recursive: true, force: true });
  }
  const tasks = new Set<string>();
  for (const [at, call] of calls.entries()) {
    const result = await pipeline.generate({ ...call, onProgress: ({ task }) => tasks.add(task) });
    t.deepEqual({ ...result, seconds: 0 }, { ...expected[at], seconds: 0 });
  }
  t.deepEqual([...tasks], ['Sampling quick']);
});

test('PNG bytes are the files that generate writes, from one pipeline after another', async (t) => {
  const output = join(tempFolder(t), 'out');
  await generate({ ...DIT, count: 3, batch: 2, output });
  const files = readdirSync(output).map((name) => readFileSync(join(output, name)));
  for (const batch of [1, 2]) {
    const pipeline = await loadPipeline(DIT);
    t.deepEqual((await pipeline.generate({ count: 3, batch, png: true })).pngs, files);
    await pipeline.dispose();
  }
});

test('calls take turns, and those that fail or are aborted leave the rest alone', async (t) => {
  const pipeline = await load(t, DIT);
  const folder = tempFolder(t);
  const [running, waiting] = [new AbortController(), new AbortController()];
  const fault = new Error('in onProgress');
  const order: number[] = [];
  const started = (call: number) => () => void (order.at(-1) === call || order.push(call));
  const changing = { seed: 4, onProgress: started(5) };
  const calls = [
    pipeline.generate({ ...ENDLESS, output: join(folder, 'a.npz'), signal: running.signal, onProgress: started(0) }),
    pipeline.generate({ signal: waiting.signal, onProgress: started(1) }),
    pipeline.generate({ seed: 3, onProgress: started(2) }),
    pipeline.generate({ cfgScale: 1e38 }),
    pipeline.generate({
      ...ENDLESS,
      onProgress() {
        throw fault;
      },
    }),
    pipeline.generate(changing),
  ];
  changing.seed = 5;
  const settled = Promise.allSettled(calls);
  waiting.abort('left the queue');
  t.is(await calls[1].catch((reason) => reason), 'left the queue');
  // The first call never ends, so this timer fires only if the sampling is on another thread.
  while (order.length === 0 || readdirSync(folder).length === 0)
    await new Promise((resolve) => setTimeout(resolve, 10));
  running.abort(fault);
  await settled;
  await t.throwsAsync(calls[0], { is: fault });
  await t.throwsAsync(calls[3], { instanceOf: UserError, code: 'NOT_FINITE' });
  await t.throwsAsync(calls[4], { is: fault });
  t.deepEqual((await calls[2]).images, await draw({ ...DIT, seed: 3 }));
  t.deepEqual((await calls[5]).images, await draw({ ...DIT, seed: 4 }));
  t.deepEqual(order, [0, 2, 5]);
  t.deepEqual(readdirSync(folder), []);
});

test('errors keep their class, code and path, name the option, and end with dispose', async (t) => {
  const pipeline = await load(t, { ...DIT, seed: -1, recipe: 'rtn:w8a8', iterations: 1 });
  t.deepEqual(pipeline.warnings, ['rtn:w8a8 does not train, so `iterations` is not used']);
  const refused = (options: unknown, code: string, message: RegExp) =>
    t.throwsAsync(pipeline.generate(options as never), { instanceOf: UserError, code, message });
  await refused({ step: 2 }, 'UNKNOWN_OPTION', /no option "step"; did you mean `steps`\?$/);
  await refused({ guidance_scale: 2 }, 'UNKNOWN_OPTION', /`cfgScale`/);
  await refused({ recipe: 'w4a8' }, 'UNKNOWN_OPTION', /give it to loadPipeline\(\)$/);
  await refused({ shard: '1/2' }, 'UNKNOWN_OPTION', /give it to generate\(\)$/);
  await refused({ prompt: [5] }, 'INVALID_INPUT', /^`prompt` must be a string or a list of strings$/);
  await refused('a cat', 'INVALID_INPUT', /one object of options/);
  await refused({ weightBits: 9 }, 'INVALID_INPUT', /^`weightBits` must be from/);
  const output = join(packagePath('package.json'), 'a --steps b.png');
  const error = await t.throwsAsync<UserError>(pipeline.generate({ output }));
  t.true(error.path === output && error.message.startsWith(`${output}: `), error.message);

  const earlier = [pipeline.generate(), pipeline.generate()];
  const disposal = pipeline.dispose();
  await refused({}, 'PIPELINE_CLOSED', /disposed/);
  const [first, second] = await Promise.all(earlier);
  t.not(first.seed, second.seed);
  await disposal;
});

test('a load that fails or is aborted rejects', async (t) => {
  await t.throwsAsync(loadPipeline({ recipie: 'w4a8' } as never), { code: 'UNKNOWN_OPTION', message: /`recipe`\?/ });
  await t.throwsAsync(loadPipeline({ ...DIT, frames: 4 }), { instanceOf: UserError, message: /leave out `frames`$/ });
  const [controller, reason] = [new AbortController(), new Error('enough')];
  const onProgress = () => controller.abort(reason);
  await t.throwsAsync(loadPipeline({ ...DIT, signal: controller.signal, onProgress }), { is: reason });
});

test('a process waits for its calls, and ends although its pipeline is still loaded', async (t) => {
  const isSource = import.meta.url.endsWith('.ts');
  const index = new URL(`../../../index.${isSource ? 'ts' : 'js'}`, import.meta.url);
  const code = `const { loadPipeline } = await import(${JSON.stringify(index)});
    const pipeline = await loadPipeline(${JSON.stringify(DIT)});
    pipeline.generate({ count: 3 }).then(({ images }) => process.stdout.write(String(images.count)));`;
  const flags = [...(isSource ? ['--import=tsx'] : []), '--input-type=module'];
  t.is((await promisify(execFile)(process.execPath, [...flags, '-e', code])).stdout, '3');
});

withRuntime('ONNX Runtime keeps its session between calls, in one pipeline after another', async (t) => {
  const options = { ...DIT, backend: 'onnx' } as const;
  const images = [];
  for (const _ of [1, 2]) {
    const pipeline = await loadPipeline(options);
    images.push((await pipeline.generate()).images, (await pipeline.generate()).images);
    await pipeline.dispose();
  }
  t.deepEqual(images, Array(4).fill(await draw(options)));
});
