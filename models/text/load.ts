import { z } from 'zod';
import { parseWith } from '../../formats/schema.js';
import { configName, sourceOf } from '../../formats/weights/source.js';
import { type Component, type ComponentSource, loadComponent } from '../component.js';
import type { Checkpoint } from '../parameters.js';
import { buildClip } from './clip.js';
import type { EncoderUse, TextEncoder } from './encoder.js';
import { buildQwen3 } from './qwen3.js';
import { buildT5 } from './t5.js';

/** By the `model_type` in a config. */
const TEXT_ENCODERS = { clip_text_model: buildClip, clip: buildClip, t5: buildT5, umt5: buildT5, qwen3: buildQwen3 };

export type TextEncoderType = keyof typeof TEXT_ENCODERS;

const ANY_TYPE = Object.keys(TEXT_ENCODERS) as TextEncoderType[];

/** It refuses a type that is not among `types`. A config that names none is CLIP's. */
export function buildTextEncoder(
  json: unknown,
  checkpoint: Checkpoint,
  types: readonly TextEncoderType[] = ANY_TYPE,
  use: EncoderUse = {},
): TextEncoder {
  const schema = z.looseObject({ model_type: z.enum(types).prefault('clip_text_model') });
  const config = parseWith(schema, json, configName(checkpoint));
  const encoder = TEXT_ENCODERS[config.model_type](config, checkpoint, use);
  checkpoint.finish();
  return encoder;
}

/** Opens a pipeline's `text_encoder` folder. Weights are read when a layer is first used. */
export function loadTextEncoder(
  weights: ComponentSource | string,
  types?: readonly TextEncoderType[],
  use?: EncoderUse,
): TextEncoder & Component {
  return loadComponent(sourceOf(weights), (config, checkpoint) => buildTextEncoder(config, checkpoint, types, use));
}
