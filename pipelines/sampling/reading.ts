// How a run's prompts are read, and what in them was probably meant for another tool.
import { UserError } from '../../errors.js';
import { oneLine } from '../../formats/file-errors.js';
import type { PromptReading } from '../../models/family.js';
import { looksWeighted } from '../../models/text/prompt-weights.js';
import { checkWhole } from '../job.js';
import type { Model } from '../loading/model.js';

const LORA_TAG = /<lora:[^<>]{1,200}>/i;

/** stable-diffusion.cpp writes a clip skip of 0 or −1 for the model's own, and ComfyUI −2 for our 2. */
export function resolveReading({ family, files }: Model, { clipSkip, weightedPrompts }: PromptReading): PromptReading {
  if (weightedPrompts && !family.weighsPrompts)
    throw new UserError(`${files.name} takes no weights in its prompts; leave out --weighted-prompts`);
  const weighing = weightedPrompts ? { weightedPrompts } : {};
  if (clipSkip === undefined || clipSkip === 0 || clipSkip === -1) return weighing;
  const range = family.clipSkips?.(files.components);
  if (!range) throw new UserError(`${files.name} takes no context from CLIP's layers; leave out --clip-skip`);
  return { clipSkip: checkWhole('--clip-skip', Math.abs(clipSkip), ...range), ...weighing };
}

export function promptHints({ family, files }: Model, texts: readonly string[], reading: PromptReading): string[] {
  const hints: string[] = [];
  const weighted = reading.weightedPrompts ? undefined : texts.find(looksWeighted);
  if (weighted) {
    const advice = family.weighsPrompts ? 'give --weighted-prompts to apply them' : `${files.name} takes none`;
    hints.push(`The prompt "${oneLine(weighted, 40)}" seems to have weights, which are read as plain text; ${advice}`);
  }
  const tag = texts.map((text) => LORA_TAG.exec(text)?.[0]).find(Boolean);
  if (tag) hints.push(`"${oneLine(tag)}" is read as plain text; give the LoRA's file with --lora`);
  // A pipeline that is being loaded has no prompts yet.
  const all = texts.join(' ').trim().toLowerCase();
  for (const { word } of all === '' ? [] : (files.addOns?.embeddings ?? []))
    if (!all.includes(word.toLowerCase()))
      hints.push(`No prompt has "${oneLine(word)}", so its embedding does nothing`);
  return hints;
}
