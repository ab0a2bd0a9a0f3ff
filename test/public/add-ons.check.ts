// Holds LoRAs and embeddings to real files, and to the names and shapes of real models.
import { truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { readJson } from '../../formats/files.js';
import { elementCount } from '../../formats/weights/stored-tensor.js';
import { Job } from '../../pipelines/job.js';
import { locateAddOns, withAddOns } from '../../pipelines/loading/add-ons.js';
import { tempFolder } from '../formats/support.js';
import { PUBLIC } from './folder.js';
import { emptyModel, listed } from './key-lists.js';

/** A sparse file of zeros. */
function written(t, shapes: [string, number[]][]): string {
  let end = 0;
  const entries = shapes.map(([key, shape]) => {
    const start = end;
    end += 2 * elementCount(shape);
    return [key, { dtype: 'F16', shape, data_offsets: [start, end] }];
  });
  const [header, length] = [Buffer.from(JSON.stringify(Object.fromEntries(entries))), Buffer.alloc(8)];
  length.writeUInt32LE(header.length);
  const path = join(tempFolder(t), 'lora.safetensors');
  writeFileSync(path, Buffer.concat([length, header]));
  truncateSync(path, 8 + header.length + end);
  return path;
}

/** How many of the denoiser's weights the LoRA changes. Its zero alphas would change none, so they are left out. */
async function changedBy(keys: string, lora: string): Promise<number> {
  const files = { name: keys, ...emptyModel(keys) };
  const own = new Map(files.denoiser.tensors());
  const denoiser = { ...files.denoiser, tensors: () => own };
  const adapted = withAddOns({ ...files, denoiser }, await locateAddOns({ lora }, new Job({})));
  return [...adapted.denoiser.tensors()].filter(([key, tensor]) => tensor !== own.get(key)).length;
}

for (const [format, weights] of Object.entries({ diffusers: 19 * 14 + 38 * 6, kohya: 19 * 14 + 38 * 6 })) {
  test(`every key of a FLUX LoRA in ${format}'s names has its place`, async (t) => {
    const { state_dict_keys } = readJson(join(PUBLIC, 'keys', `flux_lora_${format}_format.json`));
    const shapes = Object.entries(state_dict_keys).filter(([key]) => !key.endsWith('.alpha'));
    t.is(await changedBy('flux-flux.yaml', written(t, shapes)), weights);
  });
}

for (const keys of ['sd1-ldm.yaml', 'sdxl-sgm.yaml']) {
  test(`a LoRA on every layer of ${keys}, as kohya names them, has its place`, async (t) => {
    const prefix = 'model.diffusion_model.';
    const layers = [...listed(keys)].filter(([key, { shape }]) => key.startsWith(prefix) && shape.length > 1);
    const shapes = layers.flatMap(([key, { shape }]) => {
      const name = `lora_unet_${key.slice(prefix.length, -'.weight'.length).replaceAll('.', '_')}`;
      return [
        [`${name}.lora_down.weight`, shape.with(0, 1)],
        [`${name}.lora_up.weight`, [shape[0], 1]],
      ];
    });
    t.is(await changedBy(keys, written(t, shapes)), layers.length);
  });
}

test('the trained LoRA and the embedding fit Stable Diffusion 1.5', async (t) => {
  t.is(await changedBy('sd1-ldm.yaml', join(PUBLIC, 'lora', 'pytorch_lora_weights.safetensors')), 128);
  const addOns = await locateAddOns({ embedding: join(PUBLIC, 'lora', 'embedding.safetensors') }, new Job({}));
  const { denoiser, components } = emptyModel('sd1-ldm.yaml');
  const { tokenizer } = withAddOns(
    { name: '', denoiser, components: { ...components, tokenizer: {} } },
    addOns,
  ).components;
  t.deepEqual([...tokenizer.learned], [['embedding', [49408, 49409, 49410, 49411, 49412]]]);
});
