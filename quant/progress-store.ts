import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { UserError } from '../errors.js';
import { readSafetensors, writeSafetensors } from '../formats/safetensors.js';
import type { StoredTensor } from '../formats/stored-tensor.js';

type Tensors = ReadonlyMap<string, StoredTensor>;

/**
 * Keeps the finished pieces of a job, so that a killed run resumes. The folder must belong to one model, recipe and
 * release. It is a cache: a piece that is missing or damaged is computed again.
 */
export class ProgressStore {
  constructor(private readonly folder: string | undefined) {}

  read(piece: string): Tensors | undefined {
    const path = this.folder && join(this.folder, `${piece}.safetensors`);
    if (!path || !existsSync(path)) return undefined;
    try {
      return readSafetensors(path).tensors;
    } catch (error) {
      if (error instanceof UserError) return undefined;
      throw error;
    }
  }

  write(piece: string, tensors: Tensors): void {
    if (this.folder) writeSafetensors(join(this.folder, `${piece}.safetensors`), tensors);
  }
}
