import { once } from 'node:events';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { buildProgram } from '../../../cli/program.js';
import { compare, fid, generate, inspect, quantize, UserError } from '../../../index.js';
import { type FunctionName, takesOption } from '../../../pipelines/api/option-lists.js';
import { withOptionNames } from '../../../pipelines/api/option-names.js';
import { diffquant } from '../../cli/support.js';
import { tempFile, tempFolder } from '../../formats/support.js';
import { tinyPipeline } from '../support.js';

const DDPM = { model: tinyPipeline('ddpm'), sampler: 'ddim', steps: 1, threads: 1 };

test('every flag is a listed option, and is reworded as one', (t) => {
  for (const command of buildProgram().commands) {
    const name = command.name().replace('export', 'exportOnnx') as FunctionName;
    for (const flag of command.options.filter(({ long, negate, hidden }) => long !== '--json' && !negate && !hidden)) {
      const [, option] = /^give `(\w+)`, then$/.exec(withOptionNames(`give ${flag.long}, then`, name, {})) ?? [];
      t.true(takesOption(name, option) && option.startsWith(flag.attributeName()), `${name} ${flag.long}`);
    }
  }
});

test.serial('the released functions warn of an unknown option, in their result if they have one', async (t) => {
  const { warnings } = await generate({ ...DDPM, step: 2, zebra: 1, unset: undefined } as never);
  t.deepEqual(warnings, ['generate() has no option "step"; did you mean `steps`?', 'generate() has no option "zebra"']);
  let emitted = once(process, 'warning');
  await inspect({ modle: 'x' } as never);
  t.like((await emitted)[0], {
    code: 'UNKNOWN_OPTION',
    message: 'inspect() has no option "modle"; did you mean `model`?',
  });
  emitted = once(process, 'warning');
  await t.throwsAsync(quantize({ recipe: 'w8a8', ouput: 'x', output: '' } as never));
  t.regex((await emitted)[0].message, /"ouput"; did you mean `output`/);
});

test('the API names the option, and the command line the flag', async (t) => {
  const error = await t.throwsAsync(generate({ ...DDPM, cfgScale: 3 }), {
    instanceOf: UserError,
    code: 'INVALID_INPUT',
  });
  t.regex(error.message, /leave out `cfgScale`$/);
  t.notRegex(error.stack, /--cfg-scale/);
  await t.throwsAsync(compare({}), { message: /such as `recipes` w4a8, or a `quantized` folder/ });
  const { stderr } = await diffquant(
    'generate',
    '-m',
    DDPM.model,
    '--cfg-scale',
    '3',
    '-o',
    join(tempFolder(t), 'a.png'),
  );
  t.regex(stderr, /leave out --cfg-scale\n$/);
});

test("the user's own text is never reworded", async (t) => {
  const folder = join(tempFolder(t), 'my --steps -p runs');
  mkdirSync(folder);
  for (const name of ['a --seed b.png', 'c.png']) writeFileSync(join(folder, name), 'not a picture');
  const { message } = await t.throwsAsync(fid({ a: folder, b: folder, features: 'fashion' }));
  t.true(message.startsWith(`${join(folder, 'a --seed b.png')}: `), message);
  for (const [text, given, expected] of [
    [
      'x --fps y draws still images; leave out --fps',
      { model: 'x --fps y' },
      'x --fps y draws still images; leave out `fps`',
    ],
    ['cut "… a cat --seed 4 …"; give -p', {}, 'cut "… a cat --seed 4 …"; give `prompt`'],
    ['The reference of a --tile b.png is small', {}, 'The reference of a --tile b.png is small'],
    ['recipe a -m b: give -m', { recipe: { name: 'a\n-m b' } }, 'recipe a -m b: give `model`'],
    ['run x --onnxruntime-node-install=cuda12 --force', {}, 'run x --onnxruntime-node-install=cuda12 --force'],
    ['in models--a--steps/--steps.json', {}, 'in models--a--steps/--steps.json'],
  ] as const) {
    t.is(withOptionNames(text, 'generate', given), expected);
  }
});

test('codes tell a missing file from a bad one, and from one that cannot be written', async (t) => {
  const bad = tempFile(t, 'bad.npz', 'nothing');
  const missing = `${bad}.missing`;
  for (const model of [missing, 'nobody/nothing']) await t.throwsAsync(generate({ model }), { code: 'NOT_FOUND' });
  t.like(await t.throwsAsync(fid({ a: missing, b: bad })), { code: 'NOT_FOUND', path: missing });
  t.like(await t.throwsAsync(fid({ a: bad, b: bad })), { code: 'BAD_FILE', path: bad });
  await t.throwsAsync(generate({ ...DDPM, output: join(tempFolder(t), `${'x'.repeat(300)}.png`) }), {
    code: 'FILE_SYSTEM',
  });
});
