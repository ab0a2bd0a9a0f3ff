import { z } from 'zod';
import { isPointwise } from '../../tensor/spatial/window.js';
import type { StoredParts } from '../layer/stored-parts.js';
import { dynamicQuantizer } from './dynamic.js';
import { fp4Quantizer, fp4Schema } from './fp4.js';
import { groupedQuantizer, groupedSchema } from './grouped.js';
import { log2Quantizer, log2Schema } from './log2.js';
import type { ActivationQuantizer, ActivationSite } from './quantizer.js';
import { readGridTable, staticQuantizer, staticSchema } from './static.js';
import { readCodebook, subsetQuantizer, subsetSchema } from './subset.js';
import { unroundedQuantizer, unroundedSchema } from './unrounded.js';

export const activationSchema = z.discriminatedUnion('kind', [
  staticSchema,
  log2Schema,
  groupedSchema,
  subsetSchema,
  fp4Schema,
  unroundedSchema,
]);

export type ActivationSettings = z.output<typeof activationSchema>;

export function readQuantizer(
  site: ActivationSite,
  settings: ActivationSettings | undefined,
  parts: StoredParts,
): ActivationQuantizer {
  switch (settings?.kind) {
    case undefined:
      return dynamicQuantizer(site);
    case 'static':
      return staticQuantizer(site, readGridTable(parts, site.bits, settings.interpolate));
    case 'log2':
      if (!isPointwise(site.definition.window)) parts.refuse('is a convolution, which has no log2 form');
      return log2Quantizer(site, settings);
    case 'grouped':
      return groupedQuantizer(site, settings);
    case 'fp4':
      if (site.bits !== 4) parts.refuse(`cannot have fp4 activations of ${site.bits} bits`);
      return fp4Quantizer(site, settings.rule);
    case 'unrounded':
      return unroundedQuantizer(site);
    case 'subset':
      return subsetQuantizer(site, settings.centred, readCodebook(parts, site));
  }
}
