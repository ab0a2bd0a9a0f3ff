import type { Method } from '../method.js';
import { gptq } from './gptq.js';
import { rtn } from './rtn.js';

export const METHODS: ReadonlyMap<string, Method> = new Map<string, Method>([
  ['rtn', rtn],
  ['gptq', gptq],
]);
