import { UserError } from '../errors.js';
import { framesOf, type ImageBatch } from '../formats/images/batch.js';
import { concatenated } from '../tensor/values.js';
import { frechetInterval, type Interval } from './confidence.js';
import type { Extractor, ExtractorIdentity, Features } from './extractors/features.js';
import { INCEPTION } from './extractors/inception.js';
import { STANDARD_WEIGHTS } from './extractors/inception-weights.js';
import type { VideoExtractor } from './extractors/video.js';
import { frechetDistance } from './frechet.js';
import { addLogits, type ClassSums, type InceptionScore, inceptionScore } from './inception-score.js';
import { type Gaussian, Moments, mergeGaussians } from './moments.js';

export type { Features } from './extractors/features.js';

/** The number of samples behind published scores. */
export const PAPER_COUNT = 50_000;
/** Splits that are random samples of the set score within a few percent of the whole. */
const UNEVEN_SPLITS = 0.9;

/** The features of a set of images, summed up. Files from other tools have no count and no extractor. */
export interface Statistics {
  /** What messages call the set. */
  readonly origin: string;
  readonly pool: Gaussian;
  readonly spatial?: Gaussian;
  readonly count?: number;
  readonly extractor?: ExtractorIdentity;
  /** For the Inception Score, in the images' order. */
  readonly classSums?: readonly ClassSums[];
  /** Each image's pooled features, back to back, for KID, precision and recall. */
  readonly features?: Float32Array;
  /** If the images are the frames of clips, the number of clips. */
  readonly clips?: number;
  readonly video?: VideoStatistics;
}

/** The features of whole clips, for FVD. */
export interface VideoStatistics extends Required<Pick<Statistics, 'origin' | 'pool' | 'count' | 'extractor'>> {
  /** How many frames of each clip the extractor saw. */
  readonly frames: number;
  /** Whether some clips had more. Files do not record it. */
  readonly wereCut?: boolean;
}

export interface Collecting {
  /** With it, memory grows with the number of images. */
  readonly keepFeatures?: boolean;
  /** With it, every batch must hold clips. */
  readonly videoExtractor?: VideoExtractor;
}

export interface Scores {
  readonly fid: number;
  /** Null unless both sides have spatial features. */
  readonly sfid: number | null;
  /** Null unless both sides have the features of whole clips. */
  readonly fvd: number | null;
  /** The number of images on the first side, where it is known. */
  readonly count: number | null;
  /** 95%, for sampling noise at these counts. Null if neither count is known. */
  readonly fidInterval: Interval | null;
  /** Of the first side. Null without logits. */
  readonly inceptionScore: InceptionScore | null;
  readonly warnings: string[];
}

/** The features of every image of a batch, in arrays of their own. They do not depend on how images are batched. */
export async function extractFeatures(extractor: Extractor, batch: ImageBatch): Promise<Features> {
  const parts: Features[] = [];
  for await (const part of extractor.extract(batch)) parts.push(part);
  const joined = (kind: 'spatial' | 'logits'): Float32Array | undefined =>
    parts[0]?.[kind] && concatenated(parts.flatMap((part) => part[kind] ?? []));
  const pool = concatenated(parts.map((part) => part.pool));
  return { count: batch.count, pool, spatial: joined('spatial'), logits: joined('logits') };
}

/** A distance between clips of different lengths would measure the lengths. */
export function checkFrames({ origin, frames }: Pick<VideoStatistics, 'origin' | 'frames'>, others: number): void {
  if (frames === others) return;
  throw new UserError(
    `${origin} has clips of ${frames} frames, which FVD cannot compare with clips of ${others}; ` +
      'use one length, or an extractor with a fixed one',
  );
}

class VideoCollector {
  private readonly clips: StatisticsCollector;
  private frames = 0;
  private wereCut = false;

  constructor(
    private readonly extractor: VideoExtractor,
    private readonly origin: string,
  ) {
    this.clips = new StatisticsCollector(extractor, origin);
  }

  async add(batch: ImageBatch): Promise<void> {
    const taken = this.extractor.framesTaken(batch.frames ?? 1);
    this.frames ||= taken;
    checkFrames({ origin: this.origin, frames: this.frames }, taken);
    this.wereCut ||= taken !== batch.frames;
    for await (const features of this.extractor.extract(batch)) this.clips.addFeatures(features);
  }

  finish(): VideoStatistics {
    const [{ origin, frames, wereCut }, all] = [this, this.clips.finish()];
    return { origin, pool: all.pool, count: countOf(all), extractor: this.extractor.identity, frames, wereCut };
  }
}

/** Of clips, it takes every frame as an image. */
export class StatisticsCollector {
  private readonly moments: { pool?: Moments; spatial?: Moments } = {};
  private readonly classSums: ClassSums[] = [];
  private readonly kept?: Float32Array[];
  private readonly video?: VideoCollector;
  private count = 0;
  /** Images and clips, which are independent of each other as frames are not. */
  private draws = 0;
  private hasClips = false;

  constructor(
    private readonly extractor: Extractor,
    private readonly origin: string,
    { keepFeatures = false, videoExtractor }: Collecting = {},
  ) {
    this.kept = keepFeatures ? [] : undefined;
    this.video = videoExtractor && new VideoCollector(videoExtractor, origin);
  }

  async add(batch: ImageBatch): Promise<void> {
    await this.video?.add(batch);
    for await (const features of this.extractor.extract(framesOf(batch))) this.addFeatures(features);
    this.draws += batch.count;
    this.hasClips ||= batch.frames !== undefined;
  }

  addFeatures(features: Features): void {
    for (const kind of ['pool', 'spatial'] as const) {
      const values = features[kind];
      if (!values) continue;
      this.moments[kind] ??= new Moments(values.length / features.count);
      if (values.length !== features.count * this.moments[kind].dimensions) {
        throw new UserError(
          `${this.origin}: images of different sizes give different numbers of features; resize them`,
        );
      }
      this.moments[kind].add(values);
    }
    if (features.logits) addLogits(this.classSums, features.logits, features.logits.length / features.count);
    this.kept?.push(features.pool.slice());
    this.count += features.count;
  }

  finish(): Statistics {
    const { origin, count, moments, classSums, kept } = this;
    if (!moments.pool || count < 2) throw new UserError(`${origin}: statistics need at least 2 images, not ${count}`);
    return {
      origin,
      pool: moments.pool.gaussian(),
      spatial: moments.spatial?.gaussian(),
      count,
      extractor: this.extractor.identity,
      classSums: classSums.length > 0 ? structuredClone(classSums) : undefined,
      features: kept && concatenated(kept),
      ...(this.hasClips && { clips: this.draws }),
      ...(this.video && { video: this.video.finish() }),
    };
  }
}

function describe({ name, sha256, resize }: ExtractorIdentity): string {
  return `${name} (${sha256.slice(0, 8)}, ${resize} resize)`;
}

/** Refuses statistics that record another extractor or resize than `wanted`. */
export function checkExtractor(
  { origin, extractor }: Pick<Statistics, 'origin' | 'extractor'>,
  wanted: ExtractorIdentity | undefined,
): void {
  if (!extractor || !wanted || (extractor.sha256 === wanted.sha256 && extractor.resize === wanted.resize)) return;
  const otherWeights = extractor.name === INCEPTION && wanted.name === INCEPTION && extractor.sha256 !== wanted.sha256;
  const fix = otherWeights ? 'pass the same --inception-weights, or make' : 'make';
  throw new UserError(
    `${origin} holds statistics from the extractor ${describe(extractor)}, which cannot be compared with ` +
      `${describe(wanted)}; ${fix} them again from the images with "diffquant stats"`,
  );
}

function checkComparable(a: Statistics, b: Statistics): void {
  checkExtractor(b, a.extractor);
  for (const kind of ['pool', 'spatial'] as const) {
    const [x, y] = [a[kind]?.mean.length, b[kind]?.mean.length];
    if (x && y && x !== y) {
      throw new UserError(`${a.origin} has ${x} features and ${b.origin} has ${y}; use one extractor for both`);
    }
  }
  if (!a.video || !b.video) return;
  checkComparable(a.video, b.video);
  checkFrames(b.video, a.video.frames);
}

function mergeVideo(a: VideoStatistics, b: VideoStatistics): VideoStatistics {
  const pool = mergeGaussians(a.pool, a.count, b.pool, b.count);
  return { ...a, pool, count: a.count + b.count, wereCut: a.wereCut || b.wereCut };
}

export function countOf({ origin, count }: Statistics): number {
  if (count) return count;
  throw new UserError(`${origin} does not record its number of images, so it cannot be merged; give its images`);
}

/** The statistics of shards taken together, in order. What one of them lacks, the result lacks. */
export function mergeStatistics(shards: readonly Statistics[], origin: string = shards[0].origin): Statistics {
  const merged = shards.reduce((a, b) => {
    const [aCount, bCount] = [countOf(a), countOf(b)];
    checkComparable(a, b);
    return {
      origin: a.origin,
      pool: mergeGaussians(a.pool, aCount, b.pool, bCount),
      spatial: a.spatial && b.spatial && mergeGaussians(a.spatial, aCount, b.spatial, bCount),
      count: aCount + bCount,
      extractor: b.extractor && a.extractor,
      classSums: a.classSums && b.classSums && [...a.classSums, ...b.classSums],
      features: a.features && b.features && concatenated([a.features, b.features]),
      ...((a.clips ?? b.clips) && { clips: (a.clips ?? aCount) + (b.clips ?? bCount) }),
      ...(a.video && b.video && { video: mergeVideo(a.video, b.video) }),
    };
  });
  return { ...merged, origin };
}

function videoWarnings({ origin, count, pool: { mean }, frames, wereCut }: VideoStatistics): string[] {
  const tooFew = `${count} clips are too few for ${mean.length} feature dimensions, so FVD is biased upwards`;
  return [
    ...(count <= mean.length ? [`${origin}: ${tooFew}`] : []),
    ...(wereCut ? [`${origin}: FVD sees only the first ${frames} frames of each clip`] : []),
  ];
}

export function warningsAbout(statistics: Statistics): string[] {
  return [...imageWarnings(statistics), ...(statistics.video ? videoWarnings(statistics.video) : [])];
}

function imageWarnings({ origin, count, extractor, pool, spatial }: Statistics): string[] {
  if (!extractor)
    return [`${origin} does not record its extractor or resize; the score holds only if both sides used the same`];
  const dimensions = Math.max(pool.mean.length, spatial?.mean.length ?? 0);
  if (count === undefined || count > dimensions) return [];
  return [`${origin}: ${count} images are too few for ${dimensions} feature dimensions, so scores are biased upwards`];
}

/** Only Inception's scores have published figures to be compared with. */
function paperWarnings({ origin, count, extractor }: Statistics): string[] {
  if (extractor?.name !== INCEPTION) return [];
  const warnings: string[] = [];
  if (count && count < PAPER_COUNT) {
    warnings.push(`${origin}: ${count} images are too few to compare with papers, which use ${PAPER_COUNT} samples`);
  }
  if (extractor.sha256 !== STANDARD_WEIGHTS.sha256) {
    warnings.push('These Inception weights are not the standard file, so scores do not compare with papers');
  }
  return warnings;
}

function splitWarnings({ origin, classSums }: Statistics): string[] {
  if (!classSums) return [];
  const whole = inceptionScore(classSums, Number.POSITIVE_INFINITY).mean;
  if (inceptionScore(classSums).mean >= UNEVEN_SPLITS * whole) return [];
  return [
    `${origin}: the Inception Score is ${whole.toFixed(2)} without splits; ` +
      'images sorted by class, or a short last split, lower it',
  ];
}

/** `a` is the set under test, and `b` the reference. */
export function score(a: Statistics, b: Statistics): Scores {
  checkComparable(a, b);
  const fid = frechetDistance(a.pool, b.pool);
  const warnings = [...[a, b].flatMap(warningsAbout), ...[a, b].flatMap(paperWarnings), ...splitWarnings(a)];
  // A clip's frames are much alike, so it counts as one draw.
  const [aDraws, bDraws] = [a, b].map(({ pool, count, clips }) => ({ pool, count: clips ?? count }));
  return {
    fid,
    sfid: a.spatial && b.spatial ? frechetDistance(a.spatial, b.spatial) : null,
    fvd: a.video && b.video ? frechetDistance(a.video.pool, b.video.pool) : null,
    count: a.count ?? null,
    fidInterval: frechetInterval(fid, aDraws, bDraws),
    inceptionScore: a.classSums ? inceptionScore(a.classSums) : null,
    warnings: [...new Set(warnings)],
  };
}
