import type { ChatSettings, ChatTokenizer } from '../../formats/tokenizers/qwen.js';
import type { Conditioning } from '../conditioning.js';
import type { Components, Family } from '../family.js';
import { PROMPTS_AT_ONCE } from './clip-prompts.js';
import { type EncoderUse, encodeInSteps } from './encoder.js';
import { loadTextEncoder } from './load.js';
import { checkContextWidth, tokenize } from './prompts.js';

/** The part of a family's declaration that reads prompts with Qwen3. `condition` gets one prompt's hidden states. */
export function qwen3Prompts(
  chat: ChatSettings,
  use: EncoderUse,
  condition: (states: Float32Array, width: number) => Conditioning,
): Pick<Family, 'components' | 'tokenizers' | 'encoderUses' | 'openPromptEncoder'> {
  const openTokenizer = async ({ tokenizer }: Components): Promise<ChatTokenizer> =>
    (await import('../../formats/tokenizers/qwen.js')).loadQwenTokenizer(tokenizer.origin, chat);
  return {
    components: { vae: 'decoder', text_encoder: 'encoder', tokenizer: 'tokenizer' },
    tokenizers: { text_encoder: openTokenizer },
    encoderUses: { text_encoder: use },
    async openPromptEncoder(components, denoiser) {
      const encoder = loadTextEncoder(components.text_encoder, ['qwen3'], use);
      checkContextWidth(components.text_encoder, encoder.width, denoiser);
      const tokenizer = await openTokenizer(components);
      return async (prompts, control) => {
        if (tokenizer.assumesTemplate)
          control.warn(`${components.tokenizer.origin} has no chat template; assuming Qwen3's own`);
        const encoded: Conditioning[] = [];
        for (let first = 0; first < prompts.length; first += PROMPTS_AT_ONCE) {
          const texts = prompts.slice(first, first + PROMPTS_AT_ONCE).map((text) => tokenize(tokenizer, text, control));
          const states = await encodeInSteps(encoder, texts, () => control.pause());
          encoded.push(...states.map((values) => condition(values, encoder.width)));
        }
        return encoded;
      };
    },
  };
}
