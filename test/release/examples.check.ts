// Runs the manual's examples in an empty folder, with small stand-ins for the files and models that they name.
import { cpSync, existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import test from 'ava';
import { exampleOf } from '../../cli/help.js';
import { buildProgram } from '../../cli/program.js';
import { generate } from '../../index.js';
import { packagePath } from '../../paths.js';
import { methodOf, parseRecipe, resolveRecipe } from '../../quant/recipes/recipe.js';
import { tempFolder } from '../formats/support.js';
import '../pipelines/support.js';
import { PUBLIC } from '../public/folder.js';
import { codeBlocks, DIFFQUANT, run } from './support.js';

const PAGES = ['README.md', ...readdirSync(packagePath('docs')).map((name) => `docs/${name}`)].filter((page) =>
  page.endsWith('.md'),
);
const fixture = (path: string): string => packagePath('test', 'fixtures', path);

/** A Hub id that is also a local folder means that folder. */
const STAND_INS = {
  'facebook/DiT-XL-2-256': fixture('pipelines/dit'),
  'stabilityai/sd-turbo': fixture('pipelines/sd-turbo'),
  'Wan-AI/Wan2.1-T2V-1.3B-Diffusers': fixture('video/wan'),
  'guoyww/animatediff-motion-adapter-v1-5-2': fixture('video/motion_adapter'),
  SD15_FOLDER: fixture('pipelines/sd1'),
  'i3d.onnx': fixture('eval/video/free.onnx'),
  'my-variant': packagePath('assets', 'fashion-dit'),
  'edsr_baseline_x4.pt': fixture('upscale/edsr_x4.pt'),
  'style.safetensors': fixture('add-ons/kohya.safetensors'),
  'Sketchy.pt': fixture('add-ons/Sketchy.pt'),
  'mask.png': fixture('editing/even-mask.png'),
  'small.png': fixture('upscale/small.png'),
  'photo.jpg': fixture('upscale/kinds/red-ink.jpg'),
  'photos/large.png': fixture('upscale/large.png'),
  'rlfn_x4.onnx': join(PUBLIC, 'rlfn/rlfn_x4.onnx'),
  set5: join(PUBLIC, 'set5'),
  't10k-images-idx3-ubyte.gz': fixture('formats/images-idx3-ubyte.gz'),
};
const SAMPLE_SETS = ['samples', 'real', 'more-images', 'samples.npz', 'shard-0.npz', 'shard-1.npz'];

/** These need a cluster, a server or a large download, so only their flags are checked. Other tests run their parts. */
const NEEDS_OUTSIDE = /sbatch|redis:|hf download|VIRTUAL_imagenet|\.gguf|checkpoint\.safetensors|-m styled/;

/** The same command, with less work and the bundled extractor. */
function shortened(line: string): string {
  const recipes = [...line.matchAll(/--recipe (\S+[:+]\S+)/g)].map(([, name]) => resolveRecipe(name));
  const has = (kind: string): boolean =>
    recipes.some(({ passes }) => passes.some((pass) => methodOf(pass).kind === kind));
  const additions = [
    /^diffquant compare/.test(line) && !/ -n /.test(line) && '-n 8',
    (has('network') || /--lazy-ratio/.test(line)) && '--iterations 2',
    /^diffquant (generate|compare|quantize)/.test(line) && !/--steps|-m (edsr|fashion-sr)/.test(line) && '--steps 2',
    /Wan-AI|SD15/.test(line) && '--width 16 --height 16',
    /^diffquant (fid|stats)|--reference real/.test(line) && !/--features/.test(line) && '--features fashion',
  ];
  const shorter = line.replace(/-n \d{3,}/, '-n 8');
  return [shorter, ...additions.filter(Boolean)].join(' ');
}

async function newFolder(t): Promise<string> {
  const folder = tempFolder(t);
  for (const [name, source] of Object.entries(STAND_INS)) cpSync(source, join(folder, name), { recursive: true });
  for (const [seed, name] of SAMPLE_SETS.entries())
    await generate({ count: 4, steps: 1, seed, output: join(folder, name) });
  for (const [seed, name] of ['clips.npz', 'real-clips'].entries())
    await generate({ model: 'fashion-video', count: 3, steps: 1, seed, output: join(folder, name) });
  mkdirSync(join(folder, 'bin'));
  const script = `#!/bin/sh\nexec ${DIFFQUANT.map((word) => `'${word}'`).join(' ')} "$@"\n`;
  writeFileSync(join(folder, 'bin', 'diffquant'), script, { mode: 0o755 });
  return folder;
}

const FLAGS = buildProgram().commands.flatMap(({ options }) => options.map(({ long }) => long));
const OTHER_TOOLS = /^(hf|jq) .*|sbatch .*?--wrap/gm;

for (const page of PAGES) {
  for (const [at, block] of codeBlocks(page, 'sh').entries()) {
    const lines = block
      .replace(/\\\n\s*/g, '')
      .split('\n')
      .map((line) => line.replace(/^npx /, '').replace(/\s+#.*/, ''));
    if (!lines.some((line) => /^(run=")?diffquant /.test(line))) continue;
    test.serial(`${page}, example ${at + 1}`, async (t) => {
      const flags = block.replace(OTHER_TOOLS, '').match(/--[a-z-]+/g) ?? [];
      t.deepEqual(
        flags.filter((flag) => !FLAGS.includes(flag)),
        [],
      );
      const runnable = lines.filter((line) => line.startsWith('diffquant ') && !NEEDS_OUTSIDE.test(line));
      if (runnable.length === 0) return;
      const cwd = await newFolder(t);
      for (const line of runnable.map(shortened)) {
        const env = { PATH: `${join(cwd, 'bin')}:${process.env.PATH}` };
        const { status, stderr } = await run(['sh', '-c', line], { cwd, env });
        t.is(status, 0, `${line}\n${stderr}`);
      }
    });
  }

  for (const [at, block] of codeBlocks(page, 'json').entries()) {
    if (!block.includes('"passes"')) continue;
    test(`${page}, recipe ${at + 1}`, (t) => t.notThrows(() => parseRecipe(JSON.parse(block), page)));
  }
}

test.serial("each command's help has an example that runs", async (t) => {
  const cwd = await newFolder(t);
  for (const command of buildProgram().commands) {
    t.true((await run([...DIFFQUANT, command.name(), '--help'])).stdout.includes(exampleOf(command)));
    if (NEEDS_OUTSIDE.test(exampleOf(command))) continue;
    const env = { PATH: `${join(cwd, 'bin')}:${process.env.PATH}` };
    const { status, stderr } = await run(['sh', '-c', shortened(exampleOf(command))], { cwd, env });
    t.is(status, 0, `${exampleOf(command)}\n${stderr}`);
  }
});

test('every link between the pages leads to a file and a heading', (t) => {
  const anchorOf = (heading: string): string =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-');
  const broken = PAGES.flatMap((page) =>
    [...readFileSync(packagePath(page), 'utf8').matchAll(/\]\((?!https?:)([^)#]*)#?([^)]*)\)/g)].flatMap(
      ([link, file, anchor]) => {
        const target = file ? join(dirname(packagePath(page)), file) : packagePath(page);
        const headings = (): string[] => readFileSync(target, 'utf8').match(/(?<=^#+ ).*/gm) ?? [];
        return existsSync(target) && (!anchor || headings().map(anchorOf).includes(anchor)) ? [] : `${page}: ${link}`;
      },
    ),
  );
  t.deepEqual(broken, []);
});
