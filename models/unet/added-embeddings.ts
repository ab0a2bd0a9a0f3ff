// What some text-conditioned UNets add to their time embedding: LCM's guidance scale, and SDXL's pooled text and size.
import { sinusoids } from '../../tensor/embedding.js';
import { concat, lasting, reshape } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { Tensor } from '../../tensor/tensor.js';
import { type TimeEmbeddingShape, timeWaves } from '../blocks/time-embedding.js';
import type { Conditioning, ConditioningInputs } from '../conditioning.js';
import type { DrawingSettings } from '../family.js';
import type { DenoiserInfo } from '../network.js';
import type { Parameters } from '../parameters.js';

/** The height and width of the original picture, of its crop's offset, and of the picture to draw. */
export const SIZE_VALUES = 6;

export function guidanceInputs(width: number): ConditioningInputs {
  return { guidance: { argument: 'timestep_cond', axes: [width] } };
}

export function pooledAndSizeInputs(pooledWidth: number): ConditioningInputs {
  return {
    pooled: { argument: 'text_embeds', axes: [pooledWidth] },
    size: { argument: 'time_ids', axes: [SIZE_VALUES] },
  };
}

/** Luo et al. (2023) embed their ω, which is one less than the scale. An odd width ends with a zero. */
function guidanceEmbedding(cfgScale: number, width: number): Tensor {
  const half = Math.floor(width / 2);
  // Rounded step by step as PyTorch rounds, since the angles reach thousands.
  const decay = Math.fround(Math.fround(Math.log(10000)) / (half - 1));
  const frequencies = Float32Array.from({ length: half }, (_, index) => Math.exp(Math.fround(-decay * index)));
  const position = Tensor.of([Math.fround(cfgScale - 1) * 1000]);
  const waves = scope(() => lasting(sinusoids(position, { frequencies, cosineFirst: false })));
  const values = new Float32Array(width);
  values.set(waves.data);
  return Tensor.of(values, [1, width]);
}

/** The inputs above that this UNet takes and that no prompt gives. The picture is whole: nothing is cropped. */
export function conditionOnSettings(
  { cfgScale, height, width }: DrawingSettings,
  denoiser: DenoiserInfo,
): Conditioning {
  const { guidance, size } = denoiser.conditioning;
  return {
    ...(guidance && { guidance: guidanceEmbedding(cfgScale, Number(guidance.axes[0])) }),
    ...(size && { size: Tensor.of([height, width, 0, 0, height, width], [1, SIZE_VALUES]) }),
  };
}

/** SDXL's micro-conditioning (Podell et al., 2023). `time.features` is the width of one size's sinusoids. */
export function pooledAndSizeEmbedding(
  parameters: Parameters,
  inputs: number,
  time: TimeEmbeddingShape,
): (conditioning: Conditioning) => Tensor {
  const waves = timeWaves(time);
  const linear1 = parameters.linear('linear_1', inputs, time.width, { role: 'time-embedding' });
  const linear2 = parameters.linear('linear_2', time.width, time.width, { role: 'time-embedding' });
  return ({ pooled, size }) => {
    if (!pooled || !size) throw new RangeError('this UNet needs pooled text and a size');
    const sizes = reshape(sinusoids(reshape(size, [-1]), waves), [-1, SIZE_VALUES * time.features]);
    return linear2.forward(linear1.forward(concat([pooled, sizes], -1), { after: { activation: 'silu' } }));
  };
}
