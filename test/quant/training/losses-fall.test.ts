// Every method that trains must do better on other seeds than it began. An update of the wrong sign fails here.
import test from 'ava';
import { quantize } from '../../../index.js';
import { METHODS } from '../../../quant/methods/registry.js';
import { planRecipe } from '../../../quant/recipes/apply-recipe.js';
import { resolveRecipe } from '../../../quant/recipes/recipe.js';
import { loadDenoiser } from '../../../quant/saved-model.js';
import { tempFolder } from '../../formats/support.js';
import { TINY } from '../tiny-denoisers.js';
import { MODELS, quick, trained } from './support.js';

const TRAINERS = [...METHODS].filter(([, { kind }]) => kind === 'network').map(([name]) => name);
/** It needs a second model, so its test is in me-switch-checks.ts. */
const ELSEWHERE = ['difference-steps'];
const withOptions = (name, options) => {
  const recipe = resolveRecipe(name);
  const last = recipe.passes.at(-1);
  return { ...recipe, passes: recipe.passes.with(-1, { ...last, options: { ...last.options, ...options } }) };
};
const CASES = {
  'adp-dm': withOptions('adp-dm:w8a2', { rate: 0.03 }),
  'adp-dm, soft': withOptions('adp-dm:w8a2', { assignment: 'soft', rate: 0.03 }),
  distill: withOptions('distill:w3a8', { rate: 0.01, floatRate: 0.005 }),
  'distill, on pictures': resolveRecipe('rtn:w3a8+distill'),
  'dl-qat': resolveRecipe('dl-qat:w2a8'),
  ecoformer: resolveRecipe('ecoformer:w8a8'),
  efficientdm: resolveRecipe('efficientdm:w3a8'),
  'efficientdm, on pictures': resolveRecipe('rtn:w3a8+efficientdm'),
  lazydit: withOptions('rtn:w8a8+lazydit', { ratio: 0.5, turns: 1 }),
  lora: resolveRecipe('lora:w2a8'),
  mobiquant: resolveRecipe('mobiquant:w2a8'),
  'q-blora': resolveRecipe('q-blora:w2a8'),
  'qa-blora': resolveRecipe('qa-blora:w2a8'),
  qartsr: resolveRecipe('qartsr:w3a8'),
  qat: resolveRecipe('paretoq:w2a8'),
  qllm: resolveRecipe('qllm:w3a8'),
  qvgen: withOptions('qvgen:w2a8', { rank: 1 }),
  saq: resolveRecipe('saq:w2a8'),
  'trajectory-alignment': withOptions('rtn:w3a8+trajectory-alignment', { target: 'steps', weight: 1, rate: 0.01 }),
  'trajectory-alignment, on pictures': resolveRecipe('rtn:w3a8+trajectory-alignment'),
};

test('every method that trains has a case', (t) => {
  const covered = Object.values(CASES).map(({ passes }) => passes.at(-1).method);
  t.deepEqual([...new Set([...covered, ...ELSEWHERE])].sort(), TRAINERS.toSorted());
});

for (const [name, recipe] of Object.entries(CASES)) {
  test.serial(`the loss of ${name} falls`, async (t) => {
    const short = {
      ...recipe,
      include: ['transformer_blocks.0.attn1.*', 'transformer_blocks.0.ff.*'],
      calibration: { trajectories: 2 },
      sampling: { sampler: 'ddim', steps: 2 },
      training: { iterations: 48, batch: 4 },
    };
    const { training } = (await trained(MODELS.DiT, short)).quantization;
    const ratios = training.map(({ curve }) => curve.at(-1).validation / curve[0].validation);
    t.true(ratios.reduce((product, ratio) => product * ratio) < 0.95, `it is ${ratios} of its start`);
  });
}

test('any of them can follow a plain recipe, and nothing else can', (t) => {
  const { network } = loadDenoiser(TINY.DiT);
  for (const name of TRAINERS.filter((other) => !ELSEWHERE.includes(other))) {
    const recipe = resolveRecipe(`w4a4+${name}`);
    t.like(recipe, { name: `w4a4+${name}`, measure: true, passes: [{ method: 'hadamard' }] });
    t.is(planRecipe(recipe, network).network[0].name, name);
  }
  t.throws(() => resolveRecipe('w4a4+gptq'), { message: /a method that trains must follow the \+; choose from .*qat/ });
});

test.serial('training that keeps its start warns', async (t) => {
  process.env.DIFFQUANT_CACHE = tempFolder(t);
  const warningsAt = async (floatRate) => {
    const passes = ['rtn', { method: 'distill', options: { rate: 0, floatRate } }];
    const recipe = quick(passes, { include: ['transformer_blocks.0.ff.*'], weightBits: 2, activationBits: 8 });
    return (await quantize({ model: MODELS.DiT, recipe, threads: 1, check: false, output: `${tempFolder(t)}/m` }))
      .warnings;
  };
  t.regex((await warningsAt(5)).join(), /distill never did better than its start/);
  t.deepEqual(await warningsAt(0.003), []);
});
