// The tables, by the names of their files in bench/results/.
import { FACES_FOLDER } from '../workloads.js';
import { BLOCK_TABLES } from './block-tables.js';
import { LEARNED_TABLES } from './learned-tables.js';
import { LOW_RANK_TABLES } from './low-rank-tables.js';
import { forFaces, untrained, varied } from './recipes.js';
import { type Line, type Table, tableOf } from './table.js';
import type { Trial } from './trial.js';
import { VIDEO_TABLES } from './video-tables.js';

const BITS = ['w8a8', 'w6a6', 'w4a8', 'w4a4'];

function withoutTraining(model: string, count: number): Table {
  const reference = { model, drawing: { count } };
  const rows = BITS.flatMap((bits) =>
    untrained(bits).map(([label, recipe]) => ({ cells: [bits.toUpperCase(), label], trial: { ...reference, recipe } })),
  );
  return { headings: ['Bits', 'Recipe'], reference, rows: [{ cells: ['', 'float'], trial: reference }, ...rows] };
}

function faces(): Table {
  const reference = { model: FACES_FOLDER, drawing: { count: 8, steps: 20 } };
  const rows = forFaces().map(([label, recipe]) => ({ cells: [label], trial: { ...reference, recipe } }));
  return { headings: ['Recipe'], reference, rows: [{ cells: ['float'], trial: reference }, ...rows] };
}

function best(): Table {
  const trained = (recipe: string, iterations: number): Line => [
    `\`${recipe}\`, ${iterations} iterations`,
    { recipe, making: { iterations } },
  ];
  return tableOf({ model: 'fashion-dit', drawing: { count: 5000 } }, [
    ['float'],
    ['`w4a8`', { recipe: 'w4a8' }],
    trained('distill:w4a8', 1000),
    ['`w4a4`', { recipe: 'w4a4' }],
    ['`w4a4+efficientdm`', { recipe: 'w4a4+efficientdm' }],
    trained('svdquant-distill:w4a4', 8000),
  ]);
}

function learned(model: string, count: number, iterations: number, ablations: boolean): Table {
  const trained = (label: string, recipe: Trial['recipe']): Line => [label, { recipe, making: { iterations } }];
  const adapters = (options: Record<string, boolean>): Trial['recipe'] =>
    varied('efficientdm:w4a4', 'efficientdm', options);
  const adpDm = varied('adp-dm:w6a6', 'adp-dm', { assignment: 'soft' });
  const parts: Line[] = [
    ['`adp-dm:w6a6`', { recipe: 'adp-dm:w6a6' }],
    ['`adp-dm:w6a6`, untrained', { recipe: { ...adpDm, passes: adpDm.passes.slice(0, -1) } }],
    ['`adp-dm:w6a6`, soft', { recipe: adpDm }],
    [
      '`adp-dm:w6a6`, soft, timesteps in turn',
      { recipe: varied('adp-dm:w6a6', 'adp-dm', { assignment: 'soft', active: false }) },
    ],
    trained('`efficientdm:w4a8`', 'efficientdm:w4a8'),
    trained('W4A4, adapters alone', adapters({ scaleAware: false, perStep: false })),
    trained('W4A4, and scale-aware', adapters({ perStep: false })),
  ];
  return tableOf({ model, drawing: { count } }, [
    ...(ablations ? parts : []),
    trained('`efficientdm:w4a4`', 'efficientdm:w4a4'),
    trained('`distill:w4a4`', 'distill:w4a4'),
  ]);
}

function afterPlain(model: string, count: number, iterations?: number): Table {
  const following = ['w4a4+efficientdm', 'w4a4+trajectory-alignment'].map(
    (recipe): Line => [`\`${recipe}\``, { recipe, making: iterations ? { iterations } : undefined }],
  );
  return tableOf({ model, drawing: { count } }, [['`w4a4`', { recipe: 'w4a4' }], ...following]);
}

const DIT = { model: 'fashion-dit', drawing: { count: 2000 } };
const MANY_STEPS = { model: 'fashion-dit', drawing: { count: 200, steps: 200 } };

function alignment(): Table {
  const line = (
    bits: string,
    sampler: string,
    steps: number,
    label: string,
    options: Record<string, unknown>,
  ): Line => [
    `${bits.toUpperCase()}, ${steps} × \`${sampler}\`, ${label}`,
    {
      recipe: varied(`trajectory-alignment:${bits}`, 'trajectory-alignment', options),
      making: { sampler, steps, iterations: bits === 'w8a8' ? 150 : 400 },
    },
  ];
  const pair = (bits: string, sampler: string, steps: number): Line[] => [
    line(bits, sampler, steps, 'not aligned', { weight: 0 }),
    line(bits, sampler, steps, 'aligned', {}),
  ];
  const lines = [
    ...['ddim', 'dpm++2m'].flatMap((sampler) => [10, 20].flatMap((steps) => pair('w4a8', sampler, steps))),
    ...pair('w8a8', 'ddim', 10),
  ];
  return tableOf(DIT, lines, MANY_STEPS);
}

function gates(): Table {
  const lines: Line[] = [
    ['20 steps'],
    ['20 steps, gates skip 50%', { making: { lazyRatio: 0.5 } }],
    ['20 steps, reuse 0.45', { drawing: { reuse: 0.45 } }],
    ...[14, 12].map((steps): Line => [`${steps} steps`, { drawing: { steps } }]),
  ];
  return {
    ...tableOf({ model: 'fashion-dit', drawing: { count: 1000 }, recipe: 'w8a8' }, lines, MANY_STEPS),
    timed: true,
  };
}

function reuse(model: string, count: number, fewer: number, sampler: string): Table {
  const lines: Line[] = [
    ['20 steps'],
    ['20 steps, reuse 0.45', { drawing: { reuse: 0.45 } }],
    [`${fewer} steps`, { drawing: { steps: fewer } }],
    [`20 steps of ${sampler}, reuse 0.45`, { drawing: { sampler, reuse: 0.45 } }],
    [`${fewer} steps of ${sampler}`, { drawing: { sampler, steps: fewer } }],
  ];
  return {
    ...tableOf({ model, drawing: { count, steps: 20 } }, lines, { model, drawing: { count, steps: 100 } }),
    timed: true,
  };
}

function whole(): Table {
  const lines: Line[] = [['float'], ['`w8a8`', { recipe: 'w8a8' }], ['`w4a8`', { recipe: 'w4a8' }]];
  const table = tableOf({ model: 'fashion-dit', drawing: { count: 256, steps: 20 } }, lines);
  return { ...table, timed: true, againstDiffusers: true };
}

export const TABLES: Record<string, Table> = {
  dit: withoutTraining('fashion-dit', 1000),
  unet: withoutTraining('fashion-unet', 250),
  faces: faces(),
  best: best(),
  'learned-dit': learned('fashion-dit', 1000, 500, true),
  'learned-unet': learned('fashion-unet', 250, 200, false),
  'after-plain-dit': afterPlain('fashion-dit', 1000),
  'after-plain-unet': afterPlain('fashion-unet', 250, 30),
  alignment: alignment(),
  gates: gates(),
  'reuse-video': reuse('fashion-video', 16, 13, 'unipc'),
  'reuse-faces': reuse(FACES_FOLDER, 2, 13, 'dpm++2m'),
  whole: whole(),
  ...BLOCK_TABLES,
  ...LEARNED_TABLES,
  ...LOW_RANK_TABLES,
  ...VIDEO_TABLES,
};
