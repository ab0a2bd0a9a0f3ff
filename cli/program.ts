import { Command } from 'commander';
import { oneLine } from '../formats/file-errors.js';
import { VERSION } from '../pipelines/version.js';
import { addCompare } from './compare.js';
import { addExport } from './export.js';
import { addFid } from './fid.js';
import { addGenerate } from './generate.js';
import { addHelp } from './help.js';
import { addInspect } from './inspect.js';
import { addQuantize } from './quantize.js';
import { withoutPassword } from './session.js';
import { addStats } from './stats.js';
import { addUpscale } from './upscale.js';
import { addWorker } from './worker.js';

export function buildProgram(): Command {
  const program = new Command('diffquant')
    .description('Quantize diffusion models, sample them on integer CPU kernels, and measure the result.')
    .version(VERSION)
    .configureOutput({ outputError: (text, write) => write(`${oneLine(withoutPassword(text))}\n`) })
    .exitOverride();
  for (const add of [
    addGenerate,
    addQuantize,
    addCompare,
    addFid,
    addStats,
    addUpscale,
    addInspect,
    addExport,
    addWorker,
  ])
    add(program);
  for (const command of program.commands) addHelp(command);
  return program;
}
