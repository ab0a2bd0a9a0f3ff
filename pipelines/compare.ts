import { basename, resolve } from 'node:path';
import { UserError } from '../errors.js';
import { type ComparisonRow, extractorNote, flatRow, videoExtractorNote } from '../eval/report/comparison.js';
import { renderReport } from '../eval/report/report.js';
import { formatCsv } from '../formats/csv.js';
import { fileError } from '../formats/file-errors.js';
import { checkOutputFile, writeFileAtomic } from '../formats/files.js';
import type { ImageBatch } from '../formats/images/batch.js';
import type { ImageInput } from '../formats/images/in-memory.js';
import { currentSettings } from '../kernels/runtime.js';
import { sumOf } from '../tensor/values.js';
import {
  type CalibrationOptions,
  checkBaseIsUsed,
  planCalibrations,
  type RecipeSource,
} from './calibration/calibrate.js';
import type { Calibration } from './calibration/driver.js';
import { diagnose } from './calibration/layer-errors.js';
import { guidanceAndSize } from './calibration/recipe-options.js';
import { Job } from './job.js';
import { componentsOf } from './loading/components.js';
import { bytesOnDisk, digestOfFiles } from './loading/file-identity.js';
import { type NativeModel, openModel, recipeOf } from './loading/model.js';
import { locateModel, type ModelOptions } from './loading/model-files.js';
import { findQuantized, quantizedFiles, withDenoiser } from './loading/variants.js';
import { recipeGiven } from './long-runs/identity.js';
import { LongRun, type LongRunOptions, type LongRunResult } from './long-runs/long-run.js';
import type { RangeStore } from './long-runs/range-store.js';
import { type CaptionOptions, withCaptions } from './sampling/captions.js';
import { encodePrompts } from './sampling/prompts.js';
import { checkReuseWith } from './sampling/reuse.js';
import {
  type CountedOptions,
  planRun,
  type Run,
  type RunSettings,
  type SamplingOptions,
  settingsOf,
} from './sampling/run.js';
import { type Engine, nativeEngine, warmUp } from './sampling/sample-images.js';
import { type SeedRecord, seedRecord, withSettledSeed } from './sampling/seed.js';
import type { FeatureOptions } from './scoring/features.js';
import { findFidReference, findPerceiver, readFidReference, warnAboutCount } from './scoring/fid-reference.js';
import { type FloatRow, type Measures, measureImages } from './scoring/measure-images.js';
import { withScratchFolder } from './scratch.js';
import { VERSION } from './version.js';

const COUNT_FOR_FID = 500;
const CLIPS_FOR_FID = 100;
const COUNT_WITHOUT_FID = 8;

export interface CompareOptions
  extends ModelOptions,
    SamplingOptions,
    CaptionOptions,
    CalibrationOptions,
    FeatureOptions,
    LongRunOptions {
  readonly recipes?: readonly RecipeSource[];
  /** Folders that `quantize` made from the model. Their rows follow those of the recipes. */
  readonly quantized?: readonly string[];
  /** Images, clips or statistics to measure FID against. The bundled models default to the Fashion-MNIST test set. */
  readonly reference?: ImageInput;
  /** An HTML file for the report. */
  readonly output?: string;
  /** A file for the rows as CSV. */
  readonly csv?: string;
}

/** Its sampler and steps are those of the float model. */
export interface CompareResult extends RunSettings, SeedRecord, LongRunResult {
  readonly model: string;
  /** Images or clips for each row. */
  readonly count: number;
  readonly threads: number;
  /** The instruction set of the kernels. */
  readonly isa: string;
  /** Null if FID was not measured. */
  readonly extractor: string | null;
  /** Present if FVD was measured. */
  readonly videoExtractor?: string;
  /** The float model, then each recipe, then each quantized folder. Empty for a shard. */
  readonly results: ComparisonRow[];
  readonly output?: string;
  readonly csv?: string;
  readonly warnings: string[];
}

/** What one row runs. */
interface Entry {
  readonly name: string;
  readonly run: Run;
  /** The folder of its quantized denoiser. The float model has none. */
  readonly denoiser?: string;
  readonly calibration?: Calibration;
  readonly calibrationSeconds: number | null;
}

/** Samples the same seeds from each version of a model. The images wait on disk, so memory stays flat. */
class Comparison {
  readonly rows: ComparisonRow[] = [];
  readonly pictures: ImageBatch[] = [];
  private floats?: FloatRow;

  constructor(
    private readonly model: NativeModel,
    private readonly shared: { options: CountedOptions; longRun: LongRun; job: Job },
  ) {}

  private sizeOfComponents(denoiser: string | undefined): Pick<ComparisonRow, 'componentBytes'> {
    const components = componentsOf(denoiser === undefined ? this.model : withDenoiser(this.model, denoiser));
    return components.length > 0 ? { componentBytes: sumOf(components, ({ source }) => bytesOnDisk(source)) } : {};
  }

  async quantize(row: number, calibration: Calibration): Promise<Entry> {
    const { denoiser, seconds } = await this.shared.longRun.quantize(row, this.model, calibration);
    return { ...quantizedEntry(this.model, denoiser, this.shared.options), calibration, calibrationSeconds: seconds };
  }

  async sample(index: number, { name, run, denoiser }: Entry): Promise<RangeStore> {
    const { longRun, job } = this.shared;
    const engine = async (): Promise<Engine> => {
      const model = withDenoiser(this.model, denoiser ?? this.model.files.denoiser);
      const loaded = await nativeEngine(model, await encodePrompts(model, run.prompts, job), job);
      await warmUp(loaded, run, job);
      return loaded;
    };
    return (await longRun.complete({ index, name, run, denoiser, engine })).store;
  }

  /** The float model's row must come first. */
  async measure(entry: Entry, store: RangeStore, measures: Measures): Promise<void> {
    const { name, run, denoiser, calibrationSeconds } = entry;
    const against = { floats: this.floats, ...measures };
    const work = { task: `Scoring ${name}`, job: this.shared.job };
    const { pictures, perceived, count, ...figures } = await measureImages(store, run.count, against, work);
    this.floats ??= { store, perceived };
    const { sampler, steps } = run.plan;
    const bytes = bytesOnDisk(denoiser ?? this.model.files.denoiser);
    this.rows.push({
      recipe: name,
      sampler,
      steps,
      ...(this.shared.options.reuse ? { reuse: run.reuse ?? 0 } : {}),
      count,
      bytes,
      calibrationSeconds,
      ...figures,
      ...this.sizeOfComponents(denoiser),
    });
    this.pictures.push(pictures);
  }
}

/** Every quantized row comes through here, as it was saved: calibrated just now, resumed, or given as a folder. */
function quantizedEntry(float: NativeModel, denoiser: string, options: CountedOptions): Entry {
  const model = withDenoiser(float, denoiser);
  // Rows are compared pixel by pixel, so all take the float model's guidance and size.
  const floatSettings = guidanceAndSize(settingsOf(float, planRun(float, options)));
  return {
    name: recipeOf(model.denoiser),
    run: planRun(model, { ...options, ...floatSettings }, model.denoiser.quantization),
    denoiser,
    calibrationSeconds: null,
  };
}

async function folderEntry(
  float: NativeModel,
  folder: string,
  options: CountedOptions,
  job: Job,
): Promise<Entry & { denoiser: string }> {
  const denoiser = await findQuantized(float, folder, job);
  const entry = quantizedEntry(float, denoiser, options);
  return { ...entry, denoiser, name: `${entry.name} (${basename(resolve(folder))})` };
}

function caption({ index }: NativeModel, run: Run, image: number): string {
  const { seed: short, longSeed: seed = short, label, prompt } = run.subject(image);
  const subject = label === undefined ? prompt : (index.classNames.get(label)?.[0] ?? `class ${label}`);
  return subject ? `seed ${seed}: ${subject}` : `seed ${seed}`;
}

const CLIPS_NOTE =
  'FID, PSNR and SSIM take each frame as an image. Temporal PSNR compares the changes from one frame to the next with those of the float clip, so it falls with flicker and with other motion.';

function reportNotes(
  { count, frames, extractor, videoExtractor, warnings }: Omit<CompareResult, keyof LongRunResult>,
  reference: string | undefined,
): string[] {
  return [
    `Each row made ${count} ${frames ? 'clips' : 'images'}. Quantized rows ran on the integer kernels, after a save and a load.`,
    "Size is the denoiser's on disk. PSNR and SSIM are against the float image for the same seed; higher is closer.",
    ...(frames ? [CLIPS_NOTE] : []),
    ...(extractor ? [`FID and sFID are against ${reference}; lower is better. ${extractorNote(extractor)}`] : []),
    ...(videoExtractor ? [videoExtractorNote(videoExtractor)] : []),
    ...warnings,
  ];
}

function checkRequest({ recipes = [], quantized = [], output, csv }: CompareOptions): void {
  if (recipes.length + quantized.length === 0) {
    throw new UserError('A comparison needs at least one recipe, such as --recipe w4a8, or a --quantized folder');
  }
  for (const path of [output, csv]) if (path !== undefined) checkOutputFile(path);
  if (output !== undefined && !/\.html?$/i.test(output)) {
    throw fileError(output, 'the report is an HTML page; give a name that ends in .html, and see --csv and --json');
  }
  if (csv !== undefined && !/\.csv$/i.test(csv)) throw fileError(csv, 'give --csv a name that ends in .csv');
}

async function runComparison(
  options: CompareOptions,
  longRun: LongRun,
  scratch: string,
  job: Job,
): Promise<CompareResult> {
  const { recipes = [], quantized = [], output, csv } = options;
  const model = openModel(await locateModel(options, job), job);
  if (model.denoiser.quantization) {
    throw new UserError(
      `${model.files.name} is already quantized; give it with --quantized, and its float model with -m`,
    );
  }
  const calibrations = planCalibrations(model, recipes, options, job);
  for (const { recipe } of calibrations) checkReuseWith(options, recipe);
  if (quantized.length === 0) checkBaseIsUsed(model, calibrations);
  const { frames } = settingsOf(model, planRun(model, { ...options, count: 1 }));
  const found = await findFidReference(model, frames !== undefined, options, job);
  const perceiver = await findPerceiver(found, options, job);
  const usualCount = frames ? CLIPS_FOR_FID : COUNT_FOR_FID;
  const counted = { ...options, count: options.count ?? (found ? usualCount : COUNT_WITHOUT_FID) };
  const run = planRun(model, counted);
  for (const warning of run.warnings) job.warn(warning);
  const folders: Entry[] = [];
  const identities: unknown[] = ['model', ...recipes.map((recipe) => recipeGiven(recipe, options))];
  for (const folder of quantized) {
    const entry = await folderEntry(model, folder, counted, job);
    folders.push(entry);
    identities.push({ weights: await digestOfFiles(quantizedFiles(entry.denoiser), job) });
  }
  const fidReference =
    found && !longRun.isShard ? await readFidReference(found, settingsOf(model, run), job) : undefined;
  // A fault in the text encoder should not take a calibration to learn.
  await encodePrompts(model, run.prompts, job);
  if (!(await longRun.begin(model, run, counted, { command: 'compare', rows: identities }))) {
    longRun.beginIn(scratch, model, counted);
  }

  // All rows go through each stage together: a recipe fails before any sampling, and no worker waits for scoring.
  const comparison = new Comparison(model, { options: counted, longRun, job });
  // The float row runs every step in full, so that the others show what reuse costs too.
  const entries: Entry[] = [{ name: 'float', run: { ...run, reuse: undefined }, calibrationSeconds: null }];
  for (const calibration of calibrations) entries.push(await comparison.quantize(entries.length, calibration));
  entries.push(...folders);
  const stores: RangeStore[] = [];
  for (const [row, entry] of entries.entries()) stores.push(await comparison.sample(row, entry));
  const settings = { count: run.count, ...seedRecord(run.subject(0)), ...settingsOf(model, run), ...currentSettings() };
  const extractor = found?.extractor.identity.name ?? null;
  const { rows, pictures } = comparison;
  const forFvd = found?.videoExtractor && { videoExtractor: found.videoExtractor.identity.name };
  const summary = { model: model.files.name, ...settings, extractor, ...forFvd, results: rows };
  if (longRun.isShard) return { ...summary, ...longRun.finish(), warnings: job.warnings };
  for (const [row, entry] of entries.entries())
    await comparison.measure(entry, stores[row], { fidReference, perceiver });
  if (fidReference) warnAboutCount(run.count * (frames ?? 1), frames ? 'frames' : 'images', job);

  if (csv !== undefined) {
    const common = {
      extractor,
      seed: settings.seed,
      cfgScale: settings.cfgScale,
      ...(frames && { frames }),
      ...forFvd,
    };
    writeFileAtomic(csv, formatCsv(rows.map((row) => ({ model: summary.model, ...flatRow(row), ...common }))));
  }
  if (output !== undefined) {
    const captions = Array.from({ length: pictures[0].count }, (_, image) => caption(model, run, image));
    const diagnoses = await diagnose(model, entries, job);
    const notes = reportNotes({ ...summary, warnings: job.warnings }, found?.name);
    const report = { model: summary.model, settings: { ...settings, version: VERSION }, rows, extractor, notes };
    writeFileAtomic(output, await renderReport({ ...report, pictures, captions, diagnoses }));
  }
  return { ...summary, ...(output && { output }), ...(csv && { csv }), ...longRun.finish(), warnings: job.warnings };
}

/**
 * Measures what each recipe costs in quality and gains in size and time, against the float model. A long run that is
 * killed resumes where it was.
 */
export async function compare(given: CompareOptions): Promise<CompareResult> {
  const options = withSettledSeed(withCaptions(given));
  const job = new Job(options);
  const longRun = new LongRun(options, job);
  checkRequest(options);
  return longRun.connected(() => withScratchFolder((scratch) => runComparison(options, longRun, scratch, job)));
}
