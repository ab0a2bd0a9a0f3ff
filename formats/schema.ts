import { z } from 'zod';
import { UserError } from '../errors.js';
import { fileError, oneLine } from './file-errors.js';

type Issue = z.core.$ZodIssue;

function show(value: unknown): string {
  try {
    return oneLine(typeof value === 'number' ? String(value) : (JSON.stringify(value) ?? String(value)), 80);
  } catch {
    return `of type ${typeof value}`;
  }
}

function keyName(path: readonly PropertyKey[]): string {
  return path.map((key, i) => (typeof key === 'number' ? `[${key}]` : `${i > 0 ? '.' : ''}${String(key)}`)).join('');
}

function valueAt(root: unknown, path: readonly PropertyKey[]): unknown {
  return path.reduce((value, key) => (value as Record<PropertyKey, unknown> | undefined)?.[key], root);
}

function describeLimit(words: string, limit: number | bigint, origin: string): string {
  const unit = origin === 'array' ? ' items' : origin === 'string' ? ' characters' : '';
  return `${words} ${limit}${unit}`;
}

/** What would have been accepted, where zod says so. */
function allowed(issue: Issue): string | undefined {
  switch (issue.code) {
    case 'invalid_type':
      if (issue.expected === 'int') return 'an integer';
      if (issue.expected === 'null' || issue.expected === 'undefined') return issue.expected;
      return `${/^[aeiou]/.test(issue.expected) ? 'an' : 'a'} ${issue.expected}`;
    case 'invalid_value':
      return `${issue.values.length > 1 ? 'one of ' : ''}${issue.values.map(show).join(', ')}`;
    case 'too_small':
      return describeLimit(issue.inclusive ? 'at least' : 'more than', issue.minimum, issue.origin);
    case 'too_big':
      return describeLimit(issue.inclusive ? 'at most' : 'less than', issue.maximum, issue.origin);
    case 'invalid_union': {
      if ('options' in issue && Array.isArray(issue.options)) return `one of ${issue.options.map(show).join(', ')}`;
      const choices = issue.errors.map(([first]) => allowed(first));
      return choices.length > 0 && choices.every(Boolean) ? [...new Set(choices)].join(' or ') : undefined;
    }
    default:
      return undefined;
  }
}

function describe(issue: Issue, root: unknown): string {
  if (issue.code === 'invalid_union') {
    // A branch that failed inside the value is the one that was meant.
    const inner = issue.errors.flat().find(({ path, code }) => path.length > 0 || code === 'unrecognized_keys');
    if (inner) return describe({ ...inner, path: [...issue.path, ...inner.path] }, root);
  }
  if (issue.code === 'unrecognized_keys') {
    return `unknown key ${issue.keys.map((key) => `"${keyName([...issue.path, key])}"`).join(', ')}`;
  }
  const subject = issue.path.length > 0 ? `"${keyName(issue.path)}"` : 'the value';
  const value = valueAt(root, issue.path);
  const found = `${subject} is ${value === undefined ? 'missing' : show(value)}`;
  // A message that the schema's author wrote says more than we could.
  const expected = /^(Invalid|Too (small|big))\b/.test(issue.message) ? allowed(issue) : undefined;
  return expected ? `${found}; expected ${expected}` : `${found}: ${issue.message}`;
}

/** Validates `value`. `what` opens the error message: a file's path, or words such as "recipe w4a8". */
export function parseWith<Schema extends z.ZodType>(schema: Schema, value: unknown, what: string): z.output<Schema> {
  const result = schema.safeParse(value);
  if (result.success) return result.data;
  throw new UserError(oneLine(`${what}: ${describe(result.error.issues[0], value)}`, 2000));
}

/** What `parseWith` would refuse `value` for, if anything. */
export function problemWith(schema: z.ZodType, value: unknown): string | undefined {
  const { error } = schema.safeParse(value);
  return error && oneLine(describe(error.issues[0], value), 2000);
}

/** diffusers skips the keys that a config lists in `_use_default_values`, whatever values they have. */
export function withoutDefaulted(config: object): Record<string, unknown> {
  const listed = '_use_default_values' in config ? config._use_default_values : undefined;
  const defaulted = new Set(Array.isArray(listed) ? listed : []);
  return Object.fromEntries(Object.entries(config).filter(([key]) => !defaulted.has(key)));
}

const versionSchema = z.looseObject({ version: z.int().min(1) });

/** The contents of one of our own files, unless a later release wrote it. */
export function checkFormatVersion(json: unknown, newest: number, path: string): z.output<typeof versionSchema> {
  const contents = parseWith(versionSchema, json, path);
  if (contents.version <= newest) return contents;
  throw fileError(
    path,
    `it has format version ${contents.version}, and this release reads up to ${newest}; update diffquant`,
  );
}
