// The emphasis that AUTOMATIC1111's web UI writes into prompts: (more), [less], (exactly:1.3), \(plain\) and BREAK.
import { UserError } from '../../errors.js';

const BRACKET_FACTOR = 1.1;
const DEEPEST = 32;
const NUMBER = String.raw`[+-]?(?:\d{1,9}(?:\.\d{0,20})?|\.\d{1,20})`;
const CLOSING = String.raw`:\s{0,8}${NUMBER}\s{0,8}\)`;
const SYNTAX = new RegExp(String.raw`(\\[()[\]\\]|[()[\]]|${CLOSING}|\bBREAK\b)`);
const TELLTALE = new RegExp(String.raw`${CLOSING}|\(\(|\[\[|\\\(|\bBREAK\b`);

export interface WeightedText {
  text: string;
  weight: number;
}

/** Single brackets are ordinary prose, and so is a ratio such as (16:9). */
export function looksWeighted(prompt: string): boolean {
  return TELLTALE.test(prompt.replace(/\(\d{1,4}:\d{1,4}\)/g, ''));
}

/** Neighbours of one weight are one text, since a word that is cut in two has other tokens. */
function gathered(pieces: readonly (WeightedText | 'BREAK')[]): WeightedText[][] {
  const parts: WeightedText[][] = [[]];
  for (const piece of pieces) {
    const runs = parts[parts.length - 1];
    if (piece === 'BREAK') parts.push([]);
    else if (runs.at(-1)?.weight === piece.weight) runs[runs.length - 1].text += piece.text;
    else runs.push(piece);
  }
  return parts;
}

/**
 * The parts of a prompt between its BREAKs, each as runs of one weight. A bracket that is left open holds to the end,
 * and one that closes nothing is text.
 */
export function parseWeights(prompt: string): WeightedText[][] {
  const pieces: (WeightedText | 'BREAK')[] = [];
  const [round, square]: number[][] = [[], []];
  const close = (open: number[], factor: number): void => {
    for (const piece of pieces.slice(open.pop())) if (piece !== 'BREAK') piece.weight *= factor;
  };
  for (const [at, text] of prompt.split(SYNTAX).entries()) {
    const isSyntax = at % 2 === 1;
    if (!isSyntax || text[0] === '\\') {
      if (text !== '') pieces.push({ text: isSyntax ? text[1] : text, weight: 1 });
    } else if (text === 'BREAK') pieces.push(text);
    else if (text === '(' || text === '[') (text === '(' ? round : square).push(pieces.length);
    else if (text === ']' && square.length > 0) close(square, 1 / BRACKET_FACTOR);
    else if (text !== ']' && round.length > 0) close(round, text === ')' ? BRACKET_FACTOR : Number(text.slice(1, -1)));
    else pieces.push({ text, weight: 1 });
    if (round.length + square.length > DEEPEST) throw new UserError(`A prompt's brackets nest over ${DEEPEST} deep`);
  }
  while (round.length > 0) close(round, BRACKET_FACTOR);
  while (square.length > 0) close(square, 1 / BRACKET_FACTOR);
  return gathered(pieces);
}
