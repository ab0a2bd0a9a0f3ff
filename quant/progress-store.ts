import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { UserError } from '../errors.js';
import { readSafetensors, writeSafetensors } from '../formats/weights/safetensors.js';
import type { StoredTensor } from '../formats/weights/stored-tensor.js';

export interface Piece<Notes> {
  readonly tensors: ReadonlyMap<string, StoredTensor>;
  /** Anything that JSON can hold. */
  readonly notes: Notes;
}

/**
 * Keeps the finished pieces of a job, so that a killed run resumes. The folder must belong to one model, recipe and
 * release. It is a cache: a piece that is missing or damaged is computed again.
 */
export class ProgressStore {
  constructor(private readonly folder: string | undefined) {}

  read<Notes>(name: string): Piece<Notes> | undefined {
    const path = this.folder && join(this.folder, `${name}.safetensors`);
    if (!path || !existsSync(path)) return undefined;
    try {
      const { tensors, metadata } = readSafetensors(path);
      return { tensors, notes: JSON.parse(metadata.notes) };
    } catch (error) {
      if (error instanceof UserError || error instanceof SyntaxError) return undefined;
      throw error;
    }
  }

  write<Notes>(name: string, { tensors, notes }: Piece<Notes>): void {
    if (this.folder)
      writeSafetensors(join(this.folder, `${name}.safetensors`), tensors, { notes: JSON.stringify(notes) });
  }
}
