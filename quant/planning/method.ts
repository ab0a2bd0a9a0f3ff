import type { z } from 'zod';

/**
 * A method that makes an ordinary recipe from the rest of its own, by trying candidates. Its search reads recipes, which
 * list every method, so the search itself is listed apart, in `planners.ts`.
 */
export interface PlannerMethod<Options = unknown> {
  readonly kind: 'planner';
  readonly options: z.ZodType<Options>;
}
