import type { DownloadControl } from '../../formats/download.js';
import type { ImageBatch } from '../../formats/images/batch.js';
import type { ResizeName } from './preprocess.js';

/** Statistics compare only where the hash and the resize agree. The name is for people. */
export interface ExtractorIdentity {
  readonly name: string;
  readonly sha256: string;
  readonly resize: string;
}

/** Each image's features, back to back. */
export interface Features {
  readonly count: number;
  readonly pool: Float32Array;
  readonly spatial?: Float32Array;
  /** Class logits, for the Inception Score. */
  readonly logits?: Float32Array;
}

export interface Extractor {
  readonly identity: ExtractorIdentity;
  /** Whether the angle between two images' features follows how different they look. */
  readonly isPerceptual?: boolean;
  /** Gives the features of consecutive parts of the batch. */
  extract(batch: ImageBatch): AsyncIterable<Features>;
}

export interface ExtractorOptions extends DownloadControl {
  readonly resize?: ResizeName;
  readonly inceptionWeights?: string;
}
