import { z } from 'zod';
import type { Grid } from '../../tensor/quantized/integer-matrix.js';
import type { StoredParts } from '../layer/stored-parts.js';
import { affineFormat } from './affine.js';
import { decodeWeights, type LayerWeights, type WeightFormat } from './format.js';
import { mxfp4Format, nvfp4Format } from './fp4.js';
import { levelsFormat } from './levels.js';
import { phasesFormat } from './phases.js';
import { progressiveFormat } from './progressive.js';
import { signPlanesFormat } from './sign-planes.js';
import { slicesFormat } from './slices.js';

const FORMATS: readonly WeightFormat[] = [
  nvfp4Format,
  mxfp4Format,
  progressiveFormat,
  slicesFormat,
  levelsFormat,
  signPlanesFormat,
  phasesFormat,
  affineFormat,
];

/** The rest is checked by the format that the kind names. */
export const formatSchema = z.looseObject({ kind: z.string().max(64) });

export function readEncoded(
  grid: Grid,
  { kind, ...given }: z.output<typeof formatSchema>,
  parts: StoredParts,
): LayerWeights {
  const format =
    FORMATS.find((each) => each.kind === kind) ?? parts.refuse(`has the unknown weight format ${JSON.stringify(kind)}`);
  const settings = format.settings.safeParse(given).data ?? parts.refuse(`has settings that ${kind} does not take`);
  return decodeWeights(format, grid, settings, parts);
}
