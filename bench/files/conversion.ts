// What it costs to run another tool's weights on the 8-bit kernels, on the bundled DiT.
// Usage: npx tsx bench/files/conversion.ts FOLDER, after "write-gguf.py copies" has put that DiT's weights there.
import { mkdtempSync, readdirSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { formatTable } from '../../cli/table.js';
import { Similarity } from '../../eval/similarity.js';
import { readWeightFile } from '../../formats/weights/checkpoint.js';
import { writeSafetensors } from '../../formats/weights/safetensors.js';
import { generate, type ImageBatch } from '../../index.js';
import { Job } from '../../pipelines/job.js';
import { locateModel } from '../../pipelines/loading/model-files.js';
import { restoreWeight } from '../../quant/layer/input-transform.js';
import { readLayer } from '../../quant/layer/quantized-layer.js';
import { type LoadedDenoiser, loadDenoiser } from '../../quant/saved-model.js';
import { dequantize } from '../../tensor/quantized/integer-matrix.js';

const RUN = { count: 20, steps: 10, seed: 7000, threads: 1 };

async function open(denoiser?: string): Promise<LoadedDenoiser> {
  return loadDenoiser((await locateModel({ denoiser }, new Job(RUN))).denoiser);
}

/** Against the original weights, as shares of their size: in the file, and on the kernels. */
function weightErrors(original: LoadedDenoiser, { network, conversion }: LoadedDenoiser): string[] {
  let [size, stored, converted] = [0, 0, 0];
  for (const [index, { definition }] of network.layers.entries()) {
    const layer = conversion?.layers.get(definition.name);
    if (!layer) continue;
    const parts = readLayer(definition, layer);
    const [decoded, run] = [definition.readWeight(), restoreWeight(dequantize(parts.integers), definition, parts)];
    for (const [at, value] of original.network.layers[index].definition.readWeight().entries()) {
      size += value ** 2;
      stored += (decoded[at] - value) ** 2;
      converted += (run[at] - value) ** 2;
    }
  }
  return [stored, converted].map((error) => `${(100 * Math.sqrt(error / size)).toFixed(2)}%`);
}

async function draw(denoiser?: string): Promise<ImageBatch> {
  return (await generate({ ...RUN, denoiser })).images as ImageBatch;
}

const [folder, scratch] = [process.argv[2], mkdtempSync(join(tmpdir(), 'diffquant-'))];
const [original, expected] = [await open(), await draw()];
const rows = [['Kind', 'Error in the file', 'On the kernels', 'PSNR in float', 'On the kernels']];
for (const name of readdirSync(folder).sort()) {
  const [path, decoded] = [join(folder, name), join(scratch, 'decoded.safetensors')];
  writeSafetensors(decoded, readWeightFile(path));
  const pictures = [await draw(decoded), await draw(path)];
  const psnrs = pictures.map((images) => new Similarity().add(images, expected).means().psnr.toFixed(1));
  rows.push([name.split('.')[0], ...weightErrors(original, await open(path)), ...psnrs]);
}
console.log(formatTable(rows));
rmSync(scratch, { recursive: true });
