// The network behind the Fréchet Video Distance (Unterthiner et al., 2018), which is I3D in papers.
// docs/evaluation.md states what its ONNX file takes and gives.
import { basename } from 'node:path';
import { fileError } from '../../formats/file-errors.js';
import { framesOf, imageAt } from '../../formats/images/batch.js';
import { type OnnxModel, readOnnx } from '../../formats/onnx.js';
import { describeInput } from '../../models/onnx/graph.js';
import { toArray } from '../../tensor/layout.js';
import { Tensor } from '../../tensor/tensor.js';
import { firstRows, fixedLengths, hashOf, readOutputs } from './extractor.js';
import { featureGraph } from './feature-graph.js';
import type { Extractor } from './features.js';
import { preprocess, resizeNamed } from './preprocess.js';

/** Its `extract` takes clips, and gives a row for each. */
export interface VideoExtractor extends Extractor {
  /** How many frames it takes from the start of a clip of this length. Refuses a clip that is too short. */
  framesTaken(length: number): number;
}

/** PyTorch's I3D has its channels first and TensorFlow's last. The lengths come back as N, T, H, W, C for both. */
function readInput(
  path: string,
  { graph: { inputs } }: OnnxModel,
): { name: string; channelsLast: boolean; lengths: (number | undefined)[] } {
  const given = fixedLengths(inputs[0]) ?? [];
  const channelsLast = given[4] === 1 || given[4] === 3;
  const lengths = channelsLast ? given : [given[0], ...given.slice(2), given[1]];
  if (inputs.length !== 1 || given.length !== 5 || ![1, 3].includes(lengths[4] ?? 3)) {
    const found = inputs.map(describeInput).join(', ') || 'none';
    const expected = '[N, C, T, H, W] or [N, T, H, W, C], with 1 or 3 channels';
    throw fileError(path, `a video extractor has one input of shape ${expected}; found ${found}`);
  }
  return { name: inputs[0].name, channelsLast, lengths };
}

export function openVideoExtractor(path: string): VideoExtractor {
  const resize = resizeNamed('pytorch-fid');
  const model = readOnnx(path);
  const { name, channelsLast, lengths } = readInput(path, model);
  const run = featureGraph(path, model, { input: name, outputs: readOutputs(path, model).slice(0, 1) });

  const framesTaken = (length: number): number => {
    const least = lengths[1] ?? 2;
    if (length < least) throw fileError(path, `it needs clips of at least ${least} frames, and one has ${length}`);
    return lengths[1] ?? length;
  };

  return {
    identity: { name: basename(path), sha256: hashOf(path, model), resize: resize.recorded },
    framesTaken,
    async *extract(batch) {
      // One clip a call, where that is free: activations are large, and no feature then depends on the batch.
      const [rows = 1, , height = batch.height, width = batch.width, channels = 3] = lengths;
      const frames = framesTaken(batch.frames ?? 1);
      const clipSize = frames * height * width * channels;
      for (let first = 0; first < batch.count; first += rows) {
        const count = Math.min(rows, batch.count - first);
        const values = new Float32Array(rows * clipSize);
        for (let row = 0; row < count; row++) {
          const start = { ...framesOf(imageAt(batch, first + row)), count: frames };
          preprocess(start, { channels, height, width }, resize, values.subarray(row * clipSize));
        }
        const clips = Tensor.of(values, [rows, frames, height, width, channels]);
        const input = channelsLast ? clips : clips.permute([0, 4, 1, 2, 3]);
        const [output] = await run(Tensor.of(toArray(input), input.shape));
        yield { count, pool: firstRows(path, output, rows, count) };
      }
    },
  };
}
