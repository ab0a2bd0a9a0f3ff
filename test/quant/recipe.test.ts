import test from 'ava';
import { loadNetwork } from '../../models/load.js';
import { planRecipe } from '../../quant/recipes/apply-recipe.js';
import { resolveRecipe } from '../../quant/recipes/recipe.js';

const { network } = loadNetwork('assets/fashion-dit/transformer');
const { layers } = network;
const base = { weightBits: 4, activationBits: 8, passes: [{ method: 'rtn' }] };
const planOf = (recipe) =>
  new Map(planRecipe(resolveRecipe(recipe), network).layers.map((plan) => [plan.layer.name, plan]));

test('names give the bits and the method, and the ends of the network keep 8 bits', (t) => {
  t.like(resolveRecipe('RTN:W3A6'), {
    name: 'rtn:w3a6',
    weightBits: 3,
    activationBits: 6,
    passes: [{ method: 'rtn' }],
  });
  const plan = planOf('rtn:w4a4');
  t.is(plan.size, layers.length);
  t.deepEqual(plan.get('transformer_blocks.2.ff.net.2').precision, { weightBits: 4, groupSize: 64, activationBits: 4 });
  for (const name of ['pos_embed.proj', 'proj_out_2', 'transformer_blocks.0.norm1.emb.timestep_embedder.linear_1']) {
    t.deepEqual(plan.get(name).precision, { weightBits: 8, groupSize: 0, activationBits: 8 });
  }
});

test('other widths borrow the nearest plain recipe', (t) => {
  const passesOf = (name) => resolveRecipe(name).passes;
  const nearest = { w2a7: 'w2a8', w3a7: 'w3a8', w6a8: 'w4a8', w7a7: 'w8a8', w2a6: 'w4a4' };
  for (const [name, measured] of Object.entries(nearest)) t.deepEqual(passesOf(name), passesOf(measured), name);
  t.is(new Set(['w2a8', 'w3a8', 'w4a8'].map((name) => JSON.stringify(passesOf(name)))).size, 3);
});

test('the plain recipes leave the ends in float, and keep the shortcuts of a UNet at 8 bits', (t) => {
  const unet = loadNetwork('assets/fashion-unet/unet').network;
  for (const name of ['w8a8', 'w4a8', 'w4a4', 'w2a8']) {
    const plans = planRecipe(resolveRecipe(name), unet).layers;
    const floats = unet.layers.filter((layer) => !plans.some((plan) => plan.layer === layer));
    t.deepEqual(
      floats.map((layer) => layer.name),
      ['conv_in', 'conv_out'],
    );
    t.like(plans.find(({ layer }) => layer.name.endsWith('conv_shortcut')).precision, {
      weightBits: 8,
      activationBits: 8,
    });
  }
});

test('patterns pick layers by name and role, and later overrides win', (t) => {
  const plan = planOf({
    ...base,
    include: ['transformer_blocks.*.attn1.*', 'role:last'],
    exclude: ['*.0.attn1*'],
    overrides: [
      { layers: ['*'], weightBits: 3 },
      { layers: ['*to_qkv'], weightBits: 5, groupSize: 32 },
    ],
  });
  t.is(plan.size, 11);
  t.is(plan.get('proj_out_2').precision.weightBits, 3);
  t.like(plan.get('transformer_blocks.1.attn1.to_qkv').precision, { weightBits: 5, groupSize: 32 });
});

test('a resolved recipe is itself a recipe', (t) => {
  t.deepEqual(resolveRecipe(JSON.parse(JSON.stringify(resolveRecipe('w4a8')))), resolveRecipe('w4a8'));
});

test('a recipe that cannot work is refused in one line that names the cause', (t) => {
  const cases = [
    ['w9a8', /2 to 8 bits/],
    ['magic:w4a8', /no method "magic".*rtn/],
    ['missing.json', /unknown recipe "missing.json"/],
    [{ ...base, version: 2 }, /version/],
    [{ ...base, name: 'two\nlines' }, /name/],
    [{ ...base, groupSize: 30 }, /groupSize/],
    [{ ...base, colour: 'red' }, /colour/],
    [{ ...base, passes: [{ method: 'gptq', options: { dampening: 1 } }] }, /dampening/],
    [{ ...base, exclude: ['role:middle'] }, /role is one of/],
    [{ ...base, exclude: ['*.to_q'] }, /"\*.to_q" matches no layer/],
    [{ ...base, exclude: ['*'] }, /no layer to quantize/],
    [{ ...base, passes: [{ method: 'rtn' }, { method: 'gptq' }] }, /gets rtn, gptq/],
    [{ ...base, passes: [{ method: 'rtn', exclude: ['proj_out_1'] }] }, /proj_out_1 gets no pass/],
  ];
  for (const [recipe, message] of cases) {
    t.notRegex(t.throws(() => planOf(recipe), { name: 'UserError', message }).message, /\n/);
  }
});
