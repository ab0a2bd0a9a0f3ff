import { UserError } from '../errors.js';
import type { ImageBatch } from '../formats/image-batch.js';
import type { Extractor, ExtractorIdentity, Features } from './extractor.js';
import { frechetDistance } from './frechet.js';
import { type Gaussian, Moments } from './moments.js';

/** The features of a set of images, summed up. Files from other tools have no count and no extractor. */
export interface Statistics {
  /** What messages call the set. */
  readonly origin: string;
  readonly pool: Gaussian;
  readonly spatial?: Gaussian;
  readonly count?: number;
  readonly extractor?: ExtractorIdentity;
}

export interface Scores {
  readonly fid: number;
  /** Null unless both sides have spatial features. */
  readonly sfid: number | null;
  readonly warnings: string[];
}

export class StatisticsCollector {
  private readonly moments: { pool?: Moments; spatial?: Moments } = {};
  private count = 0;

  constructor(
    private readonly extractor: Extractor,
    private readonly origin: string,
  ) {}

  async add(batch: ImageBatch): Promise<void> {
    for await (const features of this.extractor.extract(batch)) this.addFeatures(features);
  }

  private addFeatures(features: Features): void {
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
    this.count += features.count;
  }

  finish(): Statistics {
    const { origin, count, moments } = this;
    if (!moments.pool || count < 2) throw new UserError(`${origin}: statistics need at least 2 images, not ${count}`);
    const [pool, spatial] = [moments.pool.gaussian(), moments.spatial?.gaussian()];
    return { origin, pool, spatial, count, extractor: this.extractor.identity };
  }
}

function describe({ name, sha256, resize }: ExtractorIdentity): string {
  return `${name} (${sha256.slice(0, 8)}, ${resize} resize)`;
}

/** Refuses statistics that record another extractor or resize than `wanted`. */
export function checkExtractor({ origin, extractor }: Statistics, wanted: ExtractorIdentity | undefined): void {
  if (!extractor || !wanted || (extractor.sha256 === wanted.sha256 && extractor.resize === wanted.resize)) return;
  throw new UserError(
    `${origin} holds statistics from the extractor ${describe(extractor)}, which cannot be compared with ` +
      `${describe(wanted)}; make them again from the images with "diffquant stats"`,
  );
}

export function warningsAbout({ origin, count, extractor, pool, spatial }: Statistics): string[] {
  if (!extractor)
    return [`${origin} does not record its extractor or resize; the score holds only if both sides used the same`];
  const dimensions = Math.max(pool.mean.length, spatial?.mean.length ?? 0);
  if (count === undefined || count > dimensions) return [];
  return [`${origin}: ${count} images are too few for ${dimensions} feature dimensions, so scores are biased upwards`];
}

export function score(a: Statistics, b: Statistics): Scores {
  checkExtractor(b, a.extractor);
  const distance = (x: Gaussian, y: Gaussian): number => {
    if (x.mean.length === y.mean.length) return frechetDistance(x, y);
    throw new UserError(
      `${a.origin} has ${x.mean.length} features and ${b.origin} has ${y.mean.length}; use one extractor for both`,
    );
  };
  return {
    fid: distance(a.pool, b.pool),
    sfid: a.spatial && b.spatial ? distance(a.spatial, b.spatial) : null,
    warnings: [...new Set([a, b].flatMap(warningsAbout))],
  };
}
