import { packagePath } from '../../paths.js';

/** Holds other people's models and data, which are never committed. */
export const PUBLIC = process.env.DIFFQUANT_PUBLIC ?? packagePath('..', 'shared', 'public');
