import { readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test, { type ExecutionContext } from 'ava';
import { readJson } from '../../formats/files.js';
import { readSafetensors, writeSafetensors } from '../../formats/weights/safetensors.js';
import { storedFloats, toFloat32 } from '../../formats/weights/stored-tensor.js';
import { compare, type GenerateOptions, generate, inspect, quantize } from '../../index.js';
import { gridPlaces, Rotary } from '../../models/blocks/rotary.js';
import { evaluate } from '../../models/evaluate.js';
import { intercepting, type Layer, type LayerKernel, withKernels } from '../../models/layer.js';
import { loadNetwork } from '../../models/load.js';
import type { DenoiserInput, Network } from '../../models/network.js';
import { Job } from '../../pipelines/job.js';
import { openModel } from '../../pipelines/loading/model.js';
import { locateModel } from '../../pipelines/loading/model-files.js';
import { applyGates, type Gates } from '../../quant/layer/extensions/lazy-gates.js';
import { forTokens, parseSchedulerConfig } from '../../samplers/config.js';
import { planSampling } from '../../samplers/plan.js';
import { binary } from '../../tensor/elementwise.js';
import { gradientsOf } from '../../tensor/gradients/tape.js';
import { toArray } from '../../tensor/layout.js';
import { applyPrologue } from '../../tensor/prologue.js';
import { Generator } from '../../tensor/random.js';
import { total } from '../../tensor/reduction.js';
import { convolve } from '../../tensor/spatial/convolve.js';
import { type Shape, sizeOf, Tensor } from '../../tensor/tensor.js';
import { listening } from '../../tensor/trace.js';
import { refusal, tempFile, tempFolder } from '../formats/support.js';
import { folderOf, largestError, modelOf as networkOf, type Weights } from '../models/support.js';
import { assertPsnr, assertWithinOneLevel, draw, readImages, tinyPipeline, wholePipeline } from './support.js';

const FAMILIES = ['klein', 'flux', 'z-image'];
const TRANSFORMER = 'transformer/diffusion_pytorch_model.safetensors';

interface Case {
  readonly name: string;
  readonly variant: string | null;
  readonly options: GenerateOptions;
  readonly images: string[];
}

function editJson(model: string, file: string, changes: object): void {
  writeFileSync(join(model, file), JSON.stringify({ ...(readJson(join(model, file)) as object), ...changes }));
}

function editWeights(model: string, file: string, edit: (weights: Weights) => void): void {
  const { tensors } = readSafetensors(join(model, file));
  edit(tensors);
  writeSafetensors(join(model, file), tensors);
}

/** A copy of a tiny pipeline, changed as test/reference/flux_line.py changes it. */
function modelOf(t: ExecutionContext, family: string, variant?: string | null): string {
  const model = join(tempFolder(t), variant ? `${family}-${variant}` : family);
  renameSync(wholePipeline(t, family), model);
  if (variant === 'base') editJson(model, 'model_index.json', { is_distilled: false });
  if (variant === 'schnell') {
    editWeights(model, TRANSFORMER, (all) => {
      for (const key of all.keys()) if (key.includes('guidance_embedder')) all.delete(key);
    });
    editJson(model, 'transformer/config.json', { guidance_embeds: false });
    editJson(model, 'scheduler/scheduler_config.json', { shift: 1, use_dynamic_shifting: false });
  }
  return model;
}

function noise(seed: number, shape: Shape): Tensor {
  return Tensor.of(new Generator(seed).normal(sizeOf(shape)), shape);
}

/** Two samples, whose prompts differ in length where that counts. */
function randomInput({ input, conditioning }: Network): Omit<DenoiserInput, 'timesteps'> {
  const drawn = Object.entries(conditioning).map(([name, { axes }], seed) => [
    name,
    name === 'lengths' ? Tensor.of([3, 40]) : noise(seed, [2, ...axes.map((axis) => (axis === 'tokens' ? 40 : axis))]),
  ]);
  return { sample: noise(7, [2, input.channels, 4, 6]), conditioning: Object.fromEntries(drawn) };
}

function differentiable({ definition: { readWeight, inputs, outputs, window, bias } }: Layer): LayerKernel {
  const weight = Tensor.of(readWeight(), [outputs, inputs]);
  return {
    differentiable: true,
    forward: (x, { before, after }) => convolve(applyPrologue(x, before), weight, window, { bias, ...after }),
  };
}

for (const family of FAMILIES) {
  for (const { name, variant, options, images } of readJson(join(tinyPipeline(family), 'cases.json')) as Case[]) {
    test.serial(`${family} gives diffusers' images: ${name}`, async (t) => {
      const model = modelOf(t, family, variant);
      const expected = await readImages(...images.map((image) => join(model, image)));
      assertWithinOneLevel(t, await draw({ ...options, model }), expected);
    });
  }
}

for (const family of FAMILIES) {
  test.serial(`${family} survives quantize, a save and a load at w4a8, in any batch`, async (t) => {
    const [model, output] = [modelOf(t, family), join(tempFolder(t), 'quantized')];
    const prompts = tempFile(t, 'prompts.txt', 'a fox\nan oil painting of a café at night, in the snow\n');
    const sampling = { steps: 2, width: 48, height: 32, ...(family !== 'flux' && { cfgScale: 1 }) };
    const options = { ...sampling, prompt: ['snow', 'the red fox '.repeat(5)], count: 2 };
    await quantize({ ...sampling, model, output, recipe: 'w4a8', prompts, threads: 1 });
    const saved = await draw({ ...options, model: output, batch: 1 });
    t.deepEqual(await draw({ ...options, model, recipe: 'w4a8', prompts, batch: 2 }), saved);
    const float = await draw({ ...options, model });
    t.notDeepEqual(saved, float);
    assertPsnr(t, saved, float, 22);
  });
}

const SMALL = { prompt: 'a fox', steps: 2, width: 32, height: 32, threads: 1 };
const RTN = { name: 'rtn', weightBits: 8, activationBits: 8, passes: [{ method: 'rtn' }], layerErrors: false };

test.serial("unset flags take the pipeline's defaults, or a distilled model's own", async (t) => {
  const settings = (family: string, variant?: string): unknown => {
    const job = new Job({});
    return locateModel({ model: modelOf(t, family, variant) }, job).then((files) => {
      const { steps, cfgScale } = openModel(files, job).defaults;
      return [steps, cfgScale];
    });
  };
  t.deepEqual(await settings('klein', 'base'), [50, 4]);
  t.deepEqual(await settings('flux'), [28, 3.5]);
  t.deepEqual(await settings('z-image'), [50, 6]);
  const { warnings, cfgScale } = await generate({ ...SMALL, model: modelOf(t, 'flux', 'schnell'), cfgScale: 3 });
  t.is(cfgScale, 1);
  t.regex(warnings.join(), /counts only with a negative prompt/);
});

test.serial('a quantized Qwen3 is saved without the layers that klein does not read', async (t) => {
  const [model, output] = [tinyPipeline('klein'), join(tempFolder(t), 'quantized')];
  const { prompt, ...sampling } = SMALL;
  await quantize({ ...sampling, model, output, recipe: 'fast:w8a8' });
  const saved = readdirSync(join(output, 'text_encoder')).map((name) =>
    readFileSync(join(output, 'text_encoder', name), 'latin1'),
  );
  t.regex(saved.join(), /model\.layers\.26\.mlp/);
  t.notRegex(saved.join(), /model\.layers\.27\./);
  assertPsnr(t, await draw({ ...SMALL, model: output }), await draw({ ...SMALL, model }), 30);
});

test.serial('klein takes a tiny decoder of unfolded latents, and is compared and inspected', async (t) => {
  const options = { ...SMALL, model: tinyPipeline('klein'), width: 48 };
  const tiny = await draw({ ...options, vae: folderOf(t, networkOf('vae-tiny')) });
  t.like(tiny, { width: 48, height: 32, channels: 3 });
  const { results } = await compare({ ...options, recipes: [RTN], count: 1 });
  t.true(Number(results[1].psnr) > 35);
  t.regex(JSON.stringify(await inspect({ model: options.model })), /Flux2Transformer2DModel/);
});

test.serial(
  'huge activations in a few channels change no float picture, and smoothing keeps 8 bits close',
  async (t) => {
    const model = modelOf(t, 'klein');
    const plain = await draw({ ...SMALL, model });
    // Two values of each single-stream block grow, and the next layer's weights shrink to match.
    editWeights(model, TRANSFORMER, (all) => {
      for (const [key, stored] of all) {
        if (!/^single_transformer_blocks.*(mlp_proj|to_out)/.test(key)) continue;
        const [[rows, columns], isFirst] = [stored.shape, key.includes('mlp_proj')];
        const values = toFloat32(stored).map((value, at) => {
          if (isFirst) return at >= (rows - 2) * columns ? value * 1024 : value;
          return at % columns >= columns - 2 ? value / 1024 : value;
        });
        all.set(key, storedFloats(values, stored.shape));
      }
    });
    t.deepEqual(await draw({ ...SMALL, model }), plain);
    const prompts = tempFile(t, 'prompts.txt', 'snow');
    const passes = [{ method: 'smoothing' }, { method: 'rtn' }];
    const recipe = { ...RTN, passes, calibration: { trajectories: 1 } };
    assertPsnr(t, await draw({ ...SMALL, model, recipe, prompts }), plain, 40);
  },
);

for (const family of FAMILIES) {
  test.serial(`${family}: sampling projects the prompt once, and gates that never skip change nothing`, async (t) => {
    const { network } = loadNetwork(join(modelOf(t, family), 'transformer'));
    const { sample, conditioning } = randomInput(network);
    const text = network.layers.filter(({ name }) => /^(context_|cap_)/.test(name));
    const step = (timestep: number, more?: object): Float32Array =>
      evaluate(network.layers, () =>
        network.forward({ sample, conditioning, timesteps: Tensor.of([timestep, timestep]), ...more }),
      );
    const [expected, settled] = [step(500), new Map()];
    step(900, { settled });
    t.true(text.length > 0);
    t.deepEqual(
      intercepting(
        text,
        ({ name }) => t.fail(name),
        () => step(500, { settled }),
      ),
      expected,
    );

    const gatesOf = (weight: number): Gates => ({
      timesteps: [900, 500],
      ratio: 0,
      weights: new Map(
        network.branches?.map(({ name, width }) => [name, Tensor.of(Array(2 * width).fill(weight), [2, width])]),
      ),
    });
    const gated = (weight: number): Float32Array => {
      const history = {};
      applyGates(network, gatesOf(weight));
      step(900, { history });
      return step(500, { history });
    };
    const apart = (values: Float32Array): number => largestError(Tensor.of(values), Tensor.of(expected));
    t.true(apart(gated(0)) < 1e-5);
    t.true(Math.max(apart(gated(1)), apart(gated(-1))) > 1e-2);
  });

  test.serial(`${family}: its gradient is that of finite differences`, (t) => {
    const { network } = loadNetwork(join(modelOf(t, family), 'transformer'));
    const { sample, conditioning } = randomInput(network);
    const floats = new Map(network.layers.map((layer) => [layer, differentiable(layer)]));
    const loss = (x: Tensor): Tensor => {
      const out = withKernels(floats, () =>
        network.forward({ sample: x, conditioning, timesteps: Tensor.of([700, 300]) }),
      );
      return total(binary('mul', out, out));
    };
    const direction = noise(9, sample.shape);
    const at = (distance: number): number => loss(binary('add', sample, binary('mul', direction, distance))).data[0];
    const { gradients } = gradientsOf([sample], () => loss(sample));
    const [slope, expected] = [total(binary('mul', gradients[0], direction)).data[0], (at(0.01) - at(-0.01)) / 0.02];
    t.true(Math.abs(slope / expected - 1) < 0.01, `${slope} against ${expected}`);
  });
}

test.serial('what these families cannot do is refused before any work', async (t) => {
  const refuses = (family: string, file: string, changes: object, message: RegExp): Promise<unknown> => {
    const model = modelOf(t, family);
    editJson(model, file, changes);
    return t.throwsAsync(draw({ ...SMALL, model }), refusal(message));
  };
  await refuses('flux', 'transformer/config.json', { out_channels: 8 }, /FLUX.1 Fill/);
  await refuses('flux', 'transformer/config.json', { axes_dims_rope: [2, 2, 2] }, /must add up/);
  await refuses('flux', 'scheduler/scheduler_config.json', { max_image_seq_len: 8 }, /give a shift of/);
  await refuses('klein', 'model_index.json', { _class_name: 'Flux2Pipeline' }, /FLUX.2-dev/);
  await refuses('klein', 'text_encoder/config.json', { num_hidden_layers: 26 }, /reads hidden state 27/);
  await refuses('klein', 'text_encoder/config.json', { rope_parameters: { rope_type: 'yarn' } }, /rope_type/);
  await refuses('z-image', 'transformer/config.json', { siglip_feat_dim: 8 }, /siglip_feat_dim/);
  const options = { ...SMALL, model: modelOf(t, 'klein') };
  await t.throwsAsync(draw({ ...options, width: 40 }), refusal(/multiple of 16/));
  await t.throwsAsync(draw({ ...options, backend: 'onnx' }), refusal(/cannot be exported to ONNX/));
  await t.throwsAsync(
    draw({ ...options, recipe: { ...RTN, passes: [{ method: 'kv' }, { method: 'rtn' }] } }),
    refusal(/kv/),
  );
  const template = join(options.model, 'tokenizer', 'chat_template.jinja');
  writeFileSync(template, '{% for %}');
  await t.throwsAsync(draw(options), refusal(/chat_template.jinja: its chat template fails/));
  rmSync(template);
  t.regex((await generate(options)).warnings.join(), /no chat template; assuming Qwen3's own/);
});

test.serial("the shift follows diffusers' at the published sizes", (t) => {
  for (const { config, shiftsBy, tokens, timesteps } of readJson(join(tinyPipeline('klein'), 'schedules.json'))) {
    const own = parseSchedulerConfig({ ...config, _pipeline: { evenLevels: ['euler'], shiftsBy } });
    const plan = planSampling(forTokens(own, tokens), { steps: timesteps.length });
    t.true(largestError(Tensor.of(plan.timesteps), Tensor.of(timesteps)) < 1e-3, `${shiftsBy}, ${tokens} tokens`);
  }
});

test.serial('a long sequence is normalized and turned in pieces, to the same bits as whole', (t) => {
  const [x, norm] = [noise(1, [2, 50, 3072]), { gain: noise(2, [128]), epsilon: 1e-6 }];
  const rotary = Rotary.at(gridPlaces([5, 10]), { pairs: [24, 40], base: 2000 });
  const turn = (): Float32Array => toArray(rotary.turnHeads(x, norm, 'adjacent'));
  t.is(largestError(Tensor.of(turn()), Tensor.of(listening(() => {}, turn))), 0);
});
