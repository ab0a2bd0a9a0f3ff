import type { Recipe } from '../recipes/schema.js';
import type { CandidateEvaluator } from './evaluator.js';
import { search } from './search.js';

interface Planner {
  /** `options` have been through the method's own schema. */
  plan(base: Recipe, evaluator: CandidateEvaluator, options: unknown): Promise<Recipe>;
}

/** The search of each method whose kind is `planner`, by the method's name. */
export const PLANNERS: Readonly<Record<string, Planner>> = { diffpro: { plan: search } };
