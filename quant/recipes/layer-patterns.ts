import { z } from 'zod';
import { LAYER_ROLES, type LayerDefinition } from '../../models/layer.js';

const ROLE_PREFIX = 'role:';

/** A layer's name, in which `*` stands for any characters, or `role:` and a role. */
export const patternsSchema = z.array(
  z
    .string()
    .min(1)
    .refine(
      (pattern) => !pattern.startsWith(ROLE_PREFIX) || LAYER_ROLES.some((role) => pattern === ROLE_PREFIX + role),
      `a role is one of ${LAYER_ROLES.join(', ')}`,
    ),
);

export interface Selection {
  readonly include: readonly string[];
  readonly exclude: readonly string[];
}

export function isRolePattern(pattern: string): boolean {
  return pattern.startsWith(ROLE_PREFIX);
}

export function matches(pattern: string, { name, role }: LayerDefinition): boolean {
  if (isRolePattern(pattern)) return pattern === ROLE_PREFIX + role;
  const [head, ...parts] = pattern.split('*');
  const tail = parts.pop();
  if (tail === undefined) return name === head;
  let at = name.startsWith(head) ? head.length : -1;
  for (const part of parts) {
    const found = at < 0 ? -1 : name.indexOf(part, at);
    at = found < 0 ? -1 : found + part.length;
  }
  return at >= 0 && at + tail.length <= name.length && name.endsWith(tail);
}

export function matchesAny(patterns: readonly string[], definition: LayerDefinition): boolean {
  return patterns.some((pattern) => matches(pattern, definition));
}

export function selects({ include, exclude }: Selection, definition: LayerDefinition): boolean {
  return matchesAny(include, definition) && !matchesAny(exclude, definition);
}
