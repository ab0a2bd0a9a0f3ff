// A model's schedule: its file, then what its adapter or its family changes in it.
import { UserError } from '../../errors.js';
import { fileError } from '../../formats/file-errors.js';
import { readJson } from '../../formats/files.js';
import { isRecord } from '../../formats/text.js';
import type { Family, LatentLayout } from '../../models/family.js';
import type { ImageShape } from '../../models/network.js';
import { forTokens, parseSchedulerConfig, type SchedulerConfig } from '../../samplers/config.js';
import type { Job } from '../job.js';
import { type ModelFiles, SCHEDULER_FILE } from './model-files.js';
import type { ModelIndex } from './model-index.js';

function changed(json: unknown, changes: object = {}): unknown {
  if (!isRecord(json)) return json;
  // diffusers gives the keys in this list their defaults, whatever the file says.
  const { _use_default_values: defaulted } = json;
  const kept = Array.isArray(defaulted) && { _use_default_values: defaulted.filter((key) => !(key in changes)) };
  return { ...json, ...changes, ...kept };
}

/** What a copy of the model needs in its scheduler's file. Undefined if it has none. */
export function schedulerJson({ scheduler, schedulerChanges }: ModelFiles): unknown {
  return scheduler && changed(readJson(scheduler), schedulerChanges);
}

/** A model's schedule for latents of this shape. */
export function schedulerAt(
  { scheduler, layout: { multiple } }: { readonly scheduler: SchedulerConfig; readonly layout: LatentLayout },
  { height, width }: ImageShape,
): SchedulerConfig {
  return forTokens(scheduler, (height / multiple.height) * (width / multiple.width));
}

export function readScheduler(files: ModelFiles, index: ModelIndex, family: Family, job: Job): SchedulerConfig {
  const [{ name, scheduler }, { assumedScheduler: assumed, companion }] = [files, family];
  if (scheduler === undefined) {
    const missing = `no scheduler/${SCHEDULER_FILE}`;
    if (!assumed) throw fileError(name, `it has ${missing}, which says how the model was trained`);
    job.warn(`${name} has ${missing} beside it; assuming ${assumed.description}`);
    return parseSchedulerConfig(assumed.config);
  }
  const forced = index.forcesDdim && { _class_name: 'DDIMScheduler' };
  const json = changed(schedulerJson(files), { ...family.schedulerOverrides, ...forced });
  let config: SchedulerConfig;
  try {
    config = parseSchedulerConfig(json);
  } catch (error) {
    throw error instanceof UserError ? fileError(scheduler, error.message) : error;
  }
  // People swap the scheduler's file to choose a sampler, so that file counts.
  if (!forced && index.schedulerClass && index.schedulerClass !== config._class_name) {
    job.warn(
      `${scheduler} is for ${config._class_name}, which is followed; diffusers would take ${index.schedulerClass} from the index`,
    );
  }
  // A saved pipeline keeps its own schedule, as in diffusers.
  const trained = companion?.scheduler?.beta_schedule;
  if (trained && trained !== config.beta_schedule) {
    job.warn(
      `The published ${family.name} models expect "beta_schedule": "${trained}"; ${scheduler} has ${config.beta_schedule}`,
    );
  }
  return config;
}
