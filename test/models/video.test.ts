import { readFileSync } from 'node:fs';
import test from 'ava';
import fc from 'fast-check';
import { cleanPrompt, loadT5Tokenizer } from '../../formats/tokenizers/t5.js';
import { timestepsFor } from '../../models/call.js';
import { intercepting, withKernels } from '../../models/layer.js';
import { loadNetwork } from '../../models/load.js';
import { packagePath } from '../../paths.js';
import { fixedSimulation, simulatedKernel, weightMatrix } from '../../quant/layer/simulated-kernel.js';
import { concat, toArray } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { concatenated } from '../../tensor/values.js';
import { refusal, SEEDED } from '../formats/support.js';
import { relativeError } from '../numbers.js';
import { digest, gradientArrays } from '../tensor/gradient-support.js';
import { assertMatches, denoiserInput, folderOf, modelOf, recorded } from './support.js';

const TOKENIZER = packagePath('test', 'fixtures', 'video', 'wan', 'tokenizer');

for (const name of ['wan', 'unet-motion']) {
  const [input, { output, digests }] = [denoiserInput(name), recorded(name)];

  test(`${name} has the output and the gradients of diffusers, also when it recomputes`, (t) => {
    const { network } = loadNetwork(folderOf(t, modelOf(name)));
    assertMatches(t, () => network.forward(input), output);
    const { layers } = network;
    const weights = layers.map(({ definition }) => weightMatrix(definition, definition.readWeight().slice()));
    const kernels = layers.map((layer, at) => {
      const simulation = { ...fixedSimulation(layer.definition), weight: () => weights[at] };
      return [layer, simulatedKernel(layer.definition, simulation)] as const;
    });
    const [gradients, again] = [undefined, 30_000].map((blockBytes) =>
      withKernels(new Map(kernels), () =>
        gradientArrays([input.sample, ...weights], () => network.forward(input), { blockBytes }),
      ),
    );
    t.is(relativeError(concatenated(again), concatenated(gradients)), 0);
    const byKey = layers.flatMap(({ definition: { weightKeys } }, at) => {
      const size = gradients[at + 1].length / weightKeys.length;
      return weightKeys.map((key, part) => [key, gradients[at + 1].subarray(part * size, (part + 1) * size)]);
    });
    const found = [['sample', gradients[0]], ...byKey.sort(([a], [b]) => (a < b ? -1 : 1))];
    t.is(found.length, digests.length(0));
    for (const [at, [key, values]] of found.entries()) {
      const error = relativeError(digest(values), toArray(digests.narrow(0, at, 1)));
      t.true(error < 3e-4, `${key} is off by ${error}`);
    }
  });

  test(`every layer of ${name} gives each clip's rows that clip's timestep`, (t) => {
    const { network } = loadNetwork(folderOf(t, modelOf(name)));
    const rowsAtSecondTimestep = (given: typeof input): Float32Array[] => {
      const rows: Float32Array[] = [];
      intercepting(
        network.layers,
        (_, kernel, x, fusion) => {
          const chosen = timestepsFor(x.length(0)).flatMap((time, at) => (time === 20 ? x.narrow(0, at, 1) : []));
          rows.push(toArray(concat(chosen, 0)));
          return kernel.forward(x, fusion);
        },
        () => scope(() => void network.forward(given)),
      );
      return rows;
    };
    const [sample, timesteps, context] = [input.sample, input.timesteps, input.conditioning.context].map((both) =>
      both.narrow(0, 1, 1),
    );
    const [together, alone] = [input, { sample, timesteps, conditioning: { context } }].map(rowsAtSecondTimestep);
    t.is(together.length, network.layers.length);
    t.is(relativeError(concatenated(together), concatenated(alone)), 0);
  });
}

test('image-to-video transformers are refused', (t) => {
  for (const changes of [{ image_dim: 1280 }, { added_kv_proj_dim: 32 }, { in_channels: 12 }]) {
    t.throws(() => loadNetwork(folderOf(t, modelOf('wan', changes))), refusal(/image-to-video is not supported/));
  }
});

test("the T5 tokenizer gives the ids of diffusers' Wan pipeline", (t) => {
  const tokenizer = loadT5Tokenizer(TOKENIZER, 512);
  const cases = JSON.parse(readFileSync(packagePath('test', 'fixtures', 'video', 'tokens.json'), 'utf8'));
  for (const [text, ids] of cases) t.deepEqual(tokenizer.encode(text), { ids, truncated: ids.length === 512 }, text);
  t.is(cleanPrompt('雪，“Ｆox”\u3000it’s e\u0301 &#0;'), '雪,"Fox" it\'s é &#0;');
});

test('any text gives known ids that fit and close with the end marker', (t) => {
  const tokenizer = loadT5Tokenizer(TOKENIZER, 8);
  const fits = (text: string): boolean => {
    const { ids } = tokenizer.encode(text);
    return ids.length <= 8 && ids.at(-1) === 1 && ids.every((id) => Number.isInteger(id) && id >= 0);
  };
  t.notThrows(() => fc.assert(fc.property(fc.oneof(fc.string(), fc.string({ unit: 'binary' })), fits), SEEDED));
});
