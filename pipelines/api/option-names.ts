// Messages are written with the command line's flags. On their way out of the API, those become the options' names.
import { UserError } from '../../errors.js';
import { oneLine } from '../../formats/file-errors.js';
import { cacheFolder } from '../../paths.js';
import { type FunctionName, OPTION_LISTS, takesOption } from './option-lists.js';

const FLAG = /(?<=^|[ (])(--[a-z]+(-[a-z]+)*|-[a-z])(?=$|[ )]|[,;.]( |$))/g;
const NOT_BY_RULE: Readonly<Record<string, string>> = {
  '-m': '`model`',
  '-p': '`prompt`',
  '-n': '`count`',
  '-o': '`output`',
  '--no-karras': '`karras: false`',
  '--json': 'the result',
};
/** Text that came from the user's files: whatever is quoted, and the name of a picture in a folder. */
const FROM_FILES = /"[^"]*"|[^;:]*\S\.(png|jpe?g|jfif|webp|tiff?|gif|avif|bmp|p[bgnp]m)\b/gi;
/** Deep enough for the patterns of a recipe's layers. */
const DEEPEST_TEXT = 6;

type Span = readonly [start: number, end: number];

function nameFor(flag: string, name: FunctionName): string {
  if (NOT_BY_RULE[flag]) return NOT_BY_RULE[flag];
  const option = flag.slice(2).replace(/-(.)/g, (_, letter: string) => letter.toUpperCase());
  // A flag that can be repeated is a list.
  const own = [option, `${option}s`].find((each) => takesOption(name, each));
  const isOurs = Object.values(OPTION_LISTS).some((list) => Object.hasOwn(list, option));
  return flag.startsWith('--') && isOurs ? `\`${own ?? option}\`` : flag;
}

function textsIn(value: unknown, depth = 0): string[] {
  if (typeof value === 'string') return [value];
  if (typeof value !== 'object' || value === null || ArrayBuffer.isView(value) || depth === DEEPEST_TEXT) return [];
  return Object.values(value).flatMap((item) => textsIn(item, depth + 1));
}

/** Where a message repeats one of these texts: whole, or the part of it that names one file or folder. */
function spansOf(texts: readonly string[], message: string): Span[] {
  const spans: Span[] = [];
  const forms = texts.flatMap((text) => [text, ...text.split(/[\\/]/)]).map((text) => oneLine(text, Infinity));
  for (const form of new Set(forms.filter((text) => text.includes('-')))) {
    for (let at = message.indexOf(form); at >= 0; at = message.indexOf(form, at + 1))
      spans.push([at, at + form.length]);
  }
  return spans;
}

/** `given` holds the user's own texts, which stay as they are even where they look like flags. */
export function withOptionNames(message: string, name: FunctionName, given: unknown): string {
  if (message.search(FLAG) < 0) return message;
  const kept: Span[] = [
    ...spansOf([...textsIn(given), cacheFolder()], message),
    ...[...message.matchAll(FROM_FILES)].map(({ index, 0: text }): Span => [index, index + text.length]),
  ];
  return message.replace(FLAG, (flag, _flag, _word, _after, at: number) =>
    kept.some(([start, end]) => start <= at && at + flag.length <= end) ? flag : nameFor(flag, name),
  );
}

/** Rewords the error itself, so that it keeps its class and its stack. */
export function nameOptionsIn(error: unknown, name: FunctionName, given: unknown): unknown {
  if (!(error instanceof UserError)) return error;
  const message = withOptionNames(error.message, name, [given, error.path]);
  error.stack = error.stack?.replace(error.message, () => message);
  error.message = message;
  return error;
}
