import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { loadTokenizer } from '../../formats/tokenizers/clip.js';
import { readSafetensors, writeSafetensors } from '../../formats/weights/safetensors.js';
import { storedFloats } from '../../formats/weights/stored-tensor.js';
import { generate, quantize } from '../../index.js';
import { parseWeights } from '../../models/text/prompt-weights.js';
import { packagePath } from '../../paths.js';
import { refusal, tempFolder } from '../formats/support.js';
import { largestDifference } from '../samplers/harness.js';
import { assertPsnr, draw, readImages, tinyPipeline } from './support.js';

const fixture = (name: string): string => packagePath('test', 'fixtures', 'add-ons', name);
const CASES = JSON.parse(readFileSync(fixture('cases.json'), 'utf8'));

function optionsOf(name: string) {
  const { model, options } = CASES.find((each) => each.name === name);
  const [lora, embedding] = [options.lora?.map(fixture), options.embedding?.map(fixture)];
  return { ...options, model: tinyPipeline(model), lora, embedding, threads: 1 };
}

const expected = (name: string) => readImages(fixture(`${name}.png`));

function written(t, tensors: Record<string, number[]>, name = 'file.safetensors'): string {
  const path = join(tempFolder(t), name);
  const filled = (shape) => Float32Array.from({ length: shape.reduce((a, b) => a * b, 1) }, (_, at) => Math.sin(at));
  writeSafetensors(
    path,
    new Map(Object.entries(tensors).map(([key, shape]) => [key, storedFloats(filled(shape), shape)])),
  );
  return path;
}

for (const { name } of CASES) {
  test.serial(`${name} gives diffusers' picture, which the plain model does not`, async (t) => {
    const [options, { pixels }] = [optionsOf(name), await expected(name)];
    t.true(largestDifference((await draw(options)).pixels, pixels) <= 1);
    t.true(
      largestDifference((await draw({ ...options, lora: [], embedding: [], weightedPrompts: false })).pixels, pixels) >
        10,
    );
  });
}

const EIGHT_BITS = { name: 'eight', weightBits: 8, activationBits: 8, passes: [{ method: 'rtn' }] };

test.serial('a LoRA is merged before quantizing, and is a branch afterwards', async (t) => {
  const { lora, model, ...sampling } = optionsOf('stacked');
  const withBranch = {
    passes: [{ method: 'svdquant', options: { rank: 2, rounds: 0 } }, { method: 'rtn' }],
    calibration: { trajectories: 1, steps: 2 },
  };
  for (const more of [
    {},
    { ...withBranch, textEncoder: { weightBits: 8, activationBits: 8, passes: [{ method: 'rtn' }] } },
  ]) {
    const [recipe, merged, plain] = [{ ...EIGHT_BITS, ...more }, join(tempFolder(t), 'a'), join(tempFolder(t), 'b')];
    await quantize({ model, lora, recipe, output: merged, threads: 1 });
    await quantize({ model, recipe, output: plain, threads: 1 });
    assertPsnr(t, await draw({ ...sampling, model: merged }), await expected('stacked'), 30);
    assertPsnr(t, await draw({ ...sampling, model: plain, lora }), await expected('stacked'), 30);
    const words = { ...optionsOf('words'), model: plain };
    assertPsnr(t, await draw(words), await expected('words'), 30);
  }
});

test.serial("a LoRA's scale is part of the calibration's key and of a run's identity", async (t) => {
  const [options, file] = [{ ...optionsOf('kohya'), steps: 1 }, fixture('kohya.safetensors')];
  const recipe = { ...EIGHT_BITS, passes: [{ method: 'gptq' }], calibration: { trajectories: 1, steps: 1 } };
  await draw({ ...options, recipe, lora: `${file}:-1` });
  assertPsnr(t, await draw({ ...options, recipe }), await draw(options), 28);
  const state = join(tempFolder(t), 'state');
  t.deepEqual((await generate({ ...options, state })).lora, [`${file}:1`]);
  await t.throwsAsync(generate({ ...options, state, lora: `${file}:0.5` }), refusal(/model/));
});

test.serial("LoCon's three factors give what their product does", async (t) => {
  const key = 'lora_unet_down_blocks_0_resnets_0_conv1';
  const up = { [`${key}.lora_up.weight`]: [8, 2, 1, 1] };
  const three = written(t, {
    ...up,
    [`${key}.lora_down.weight`]: [2, 8, 1, 1],
    [`${key}.lora_mid.weight`]: [2, 2, 3, 3],
  });
  const product = Float32Array.from({ length: 2 * 8 * 9 }, (_, at) => {
    const [row, input, tap] = [Math.floor(at / 72), Math.floor(at / 9) % 8, at % 9];
    return [0, 1].reduce((sum, inner) => sum + Math.sin(18 * row + 9 * inner + tap) * Math.sin(8 * inner + input), 0);
  });
  const two = join(tempFolder(t), 'two.safetensors');
  writeSafetensors(
    two,
    readSafetensors(written(t, up)).tensors.set(`${key}.lora_down.weight`, storedFloats(product, [2, 8, 3, 3])),
  );
  const options = { ...optionsOf('kohya'), steps: 1 };
  const [a, b] = [await draw({ ...options, lora: three }), await draw({ ...options, lora: two })];
  t.true(largestDifference(a.pixels, b.pixels) <= 1);
});

test.serial('what does not fit is refused by name', async (t) => {
  const pair = (name, down = [2, 8], up = [8, 2]) => ({
    [`${name}.lora_A.weight`]: down,
    [`${name}.lora_B.weight`]: up,
  });
  const toQ = 'unet.down_blocks.0.attentions.0.transformer_blocks.0.attn1.to_q';
  const refused = (options, message) => t.throwsAsync(draw({ ...optionsOf('kohya'), ...options }), refusal(message));
  for (const [tensors, message] of [
    [
      { ...pair(toQ), ...pair('unet.down_blocks.9.to_q') },
      /"unet\.down_blocks\.9\.to_q\.lora_A\.weight" matches no layer/,
    ],
    [pair('text_encoder_2.encoder.layers.0.mlp.fc1'), /"text_encoder_2.*matches no layer/],
    [pair(toQ, [2, 320], [320, 2]), /\[320,320\], but .*to_q\.weight is \[8,8/],
    [pair(toQ, [2, 8], [8, 3]), /do not fit each other/],
    [{ [`${toQ}.lora_A.weight`]: [2, 8] }, /lacks its up factor/],
    [{ ...pair(toQ), [`${toQ}.dora_scale`]: [8] }, /is a DoRA/],
    [{ [`${toQ}.lokr_w1`]: [2, 2] }, /is a LoKr/],
    [{ emb_params: [2, 16] }, /"emb_params" is not part of a LoRA/],
  ])
    await refused({ lora: written(t, tensors) }, message);
  await refused({ lora: `${fixture('old.bin')}:strong` }, /must be a number.*"strong"/);
  await refused({ lora: fixture('missing.safetensors:0.5') }, /No LoRA ".*missing\.safetensors"/);
  await refused({ embedding: written(t, { emb_params: [2, 768] }) }, /width 768, but text_encoder takes 16/);
  await refused({ embedding: written(t, { clip_l: [2, 16], clip_g: [2, 16] }) }, /text_encoder_2/);
  await refused({ embedding: fixture('kohya.safetensors') }, /not a textual inversion/);
  await refused({ embedding: [fixture('Sketchy.pt'), fixture('learned_embeds.bin:sketchy')] }, /another embedding/);
});

test("an embedding's word counts in any case, but not inside another word", (t) => {
  const folder = join(tinyPipeline('sd1'), 'tokenizer');
  const learned = new Map([
    ['fox', [9001, 9002]],
    ['<a+b>', [9003]],
  ]);
  const [plain, { idsOf }] = [loadTokenizer(folder).idsOf, loadTokenizer(folder, learned)];
  t.deepEqual(idsOf('a FOX, foxes x<a+b>'), [...plain('a'), 9001, 9002, ...plain(', foxes x'), 9003]);
});

test.serial("FLUX's fused LoRA is a branch on a quantized model", async (t) => {
  const [{ lora, model, ...sampling }, output] = [optionsOf('flux'), join(tempFolder(t), 'model')];
  await quantize({ model, recipe: EIGHT_BITS, output, threads: 1 });
  assertPsnr(t, await draw({ ...sampling, model: output, lora }), await expected('flux'), 33);
});

test('brackets that close nothing are text, and cut no word', (t) => {
  t.deepEqual(parseWeights('a)b] c:2) un(do:1)ne'), [[{ text: 'a)b] c:2) undone', weight: 1 }]]);
  t.throws(() => parseWeights('('.repeat(99)), refusal(/nest over/));
});

test.serial('a prompt that was meant for another tool gets a hint', async (t) => {
  const options = { model: tinyPipeline('sd1'), steps: 1, cfgScale: 1, width: 16, height: 16, threads: 1 };
  const warned = async (more) => (await generate({ ...options, ...more })).warnings.join();
  t.regex(await warned({ prompt: 'a (red:1.3) fox' }), /give `weightedPrompts`/);
  t.regex(await warned({ prompt: 'a fox <lora:ink:0.8>' }), /with `lora`/);
  t.regex(await warned({ prompt: 'a fox', embedding: fixture('Sketchy.pt') }), /No prompt has "Sketchy"/);
  t.is(await warned({ prompt: 'a fox (Vulpes), wide (16:9)' }), '');
  t.is(await warned({ prompt: 'a (red:1.3) fox '.repeat(20), weightedPrompts: true }), '');
  const plain = { ...options, prompt: 'a red fox' };
  t.deepEqual(await draw({ ...plain, weightedPrompts: true }), await draw(plain));
  await t.throwsAsync(
    draw({ ...plain, model: tinyPipeline('flux'), weightedPrompts: true }),
    refusal(/takes no weights/),
  );
});
