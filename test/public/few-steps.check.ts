// What can be checked of SDXL and PixArt without their trained weights.
import { cpSync, readFileSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test, { type ExecutionContext } from 'ava';
import { readJson } from '../../formats/files.js';
import { folderSource } from '../../formats/weights/source.js';
import { weightsIn } from '../../models/layer.js';
import { loadNetwork } from '../../models/load.js';
import { pixart } from '../../models/pixart/family.js';
import { sdxl } from '../../models/sdxl/family.js';
import { Job } from '../../pipelines/job.js';
import { componentsOf, openComponent } from '../../pipelines/loading/components.js';
import { openModel } from '../../pipelines/loading/model.js';
import { locateModel } from '../../pipelines/loading/model-files.js';
import { openPromptEncoder } from '../../pipelines/sampling/prompts.js';
import { Generator } from '../../tensor/random.js';
import { sizeOf, Tensor } from '../../tensor/tensor.js';
import { tempFolder } from '../formats/support.js';
import { assertMatches, fixture, folderOf, modelOf, recorded } from '../models/support.js';
import { PUBLIC } from './folder.js';

const IDS = readJson(fixture('real-token-ids.json'));

/** The second tokenizer shares the first's vocabulary. */
function sdxlConfigs(t: ExecutionContext): string {
  const folder = tempFolder(t);
  cpSync(join(PUBLIC, 'configs', 'sdxl'), folder, { recursive: true });
  cpSync(join(folder, 'tokenizer'), join(folder, 'tokenizer_2'), { recursive: true, force: false });
  return folder;
}

/** A sparse file of zeros, with the names and shapes of the published checkpoint. */
function emptyCheckpoint(t: ExecutionContext): string {
  const listed = readFileSync(join(PUBLIC, 'keys', 'sdxl-sgm.yaml'), 'utf8');
  let end = 0;
  const entries = [
    ...listed.matchAll(/^ +((?:conditioner|first_stage_model|model)\.\S+): \{shape: (\[.*\]), dtype: float32/gm),
  ].map(([, name, list]) => {
    const [shape, start] = [JSON.parse(list), end];
    end += 2 * sizeOf(shape);
    return [name, { dtype: 'F16', shape, data_offsets: [start, end] }];
  });
  const [header, length] = [Buffer.from(JSON.stringify(Object.fromEntries(entries))), Buffer.alloc(8)];
  length.writeUInt32LE(header.length);
  const path = join(tempFolder(t), 'checkpoint.safetensors');
  writeFileSync(path, Buffer.concat([length, header]));
  truncateSync(path, 8 + header.length + end);
  return path;
}

test("SDXL's published configs take every tensor of its published checkpoint, at its shape", async (t) => {
  const job = new Job({});
  const model = openModel(await locateModel({ model: emptyCheckpoint(t), config: sdxlConfigs(t) }, job), job);
  await openPromptEncoder(model);
  const parts = [model.denoiser.network, ...componentsOf(model).map((part) => openComponent(part).whole)];
  const millions = parts.map(({ layers }) => Math.round(weightsIn(layers) / 1e6));
  t.deepEqual(millions, [2566, 84, 85, 629]);
  t.like(model.defaults, { steps: 50, cfgScale: 5, zeroNegative: true, shape: { height: 128, width: 128 } });
});

for (const [encoder, name, pad] of [
  ['text_encoder', 'tokenizer', 49407],
  ['text_encoder_2', 'tokenizer_2', 0],
]) {
  test(`SDXL's real ${name} gives transformers' ids on awkward prompts`, async (t) => {
    const tokenizer = await sdxl.tokenizers[encoder]({ [name]: folderSource(join(sdxlConfigs(t), name)) });
    for (const [at, text] of IDS.texts.entries())
      t.deepEqual(tokenizer.encode(text).ids, Object.assign(Array(77).fill(pad), IDS[name][at]), text);
  });
}

test("T5's real spiece.model gives transformers' ids on awkward prompts", async (t) => {
  const tokenizer = folderSource(join(PUBLIC, 'configs', 'flux', 'tokenizer_2'));
  const { encode } = await pixart.tokenizers.text_encoder({ tokenizer });
  t.deepEqual(
    IDS.texts.map((text) => encode(text).ids.join(' ')),
    IDS.t5.map((ids) => ids.join(' ')),
  );
});

test('a full-width block of PixArt matches diffusers, on text with two huge channels', (t) => {
  const { network } = loadNetwork(folderOf(t, modelOf('pixart-block')));
  const { sample, timesteps, mask, output } = recorded('pixart-block');
  const values = new Generator(2)
    .normal(6 * 4096)
    .map((value, at) => value * ([7, 1500].includes(at % 4096) ? 1000 : 1));
  const size = pixart.conditionOnSettings({ cfgScale: 1, height: 64, width: 96 }, network);
  const conditioning = { context: Tensor.of(values, [1, 6, 4096]), mask, ...size };
  assertMatches(t, () => network.forward({ sample, timesteps, conditioning }), output);
});
