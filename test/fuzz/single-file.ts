// A single file whose tensors have other names or shapes must run, or be refused in one line.
import { join } from 'node:path';
import { writeSafetensors } from '../../formats/weights/safetensors.js';
import { elementCount, storedArray, storedFloats } from '../../formats/weights/stored-tensor.js';
import { generate } from '../../index.js';
import { CHECKPOINTS } from '../pipelines/original-files.js';
import { tinyPipeline } from '../pipelines/support.js';
import { type Draw, pick } from './mutate.js';
import { accepts, type Fuzzer } from './parsers.js';

const SHAPES = [[], [0], [1], [3], [0, 0], [3, 0], [7, 5], [320, 4], [2, 2, 2], [1, 1, 1, 1, 1]];
const WORDS = ['0', '99', '1e9', '-1', '#', '__proto__', 'constructor', 'weight_scale', 'state_dict', 'op', ''];

function mutated([name, tensor], draw: Draw) {
  const shape = pick(draw, [pick(draw, SHAPES), tensor.shape.toReversed(), [elementCount(tensor.shape)]]);
  const segments = name.split('.');
  const count = elementCount(shape);
  return pick(draw, [
    [],
    [[name, storedFloats(new Float32Array(count), shape)]],
    [[name, storedArray('F8_E4M3', new Uint8Array(count).fill(draw(256)), shape)]],
    [[segments.with(draw(segments.length), pick(draw, WORDS)).join('.'), tensor]],
    [
      [name, tensor],
      [`${name}_scale`, storedFloats(new Float32Array(count).fill(1), shape)],
    ],
  ]);
}

export function singleFileFuzzer(folder: string): Fuzzer {
  const files = Object.entries(CHECKPOINTS).map(([name, parts]) => ({
    config: tinyPipeline(name),
    entries: parts().flat(),
  }));
  const model = join(folder, 'model.safetensors');
  return (draw) => {
    const { config, entries } = pick(draw, files);
    const chosen = Array.from({ length: 1 + draw(2) }, () => draw(entries.length));
    writeSafetensors(
      model,
      new Map(entries.flatMap((entry, at) => (chosen.includes(at) ? mutated(entry, draw) : [entry]))),
    );
    const options = { model, prompt: 'a fox', steps: 1, width: 32, height: 32, threads: 1 };
    return accepts(() => generate(draw(8) ? { ...options, config } : options));
  };
}
