// The text encoder of CLIP (Radford et al., 2021), as transformers' CLIPTextModel and CLIPTextModelWithProjection.
import { z } from 'zod';
import { UserError } from '../../errors.js';
import { isRecord } from '../../formats/text.js';
import { configName, type WeightSource } from '../../formats/weights/source.js';
import { toFloat32 } from '../../formats/weights/stored-tensor.js';
import { type Activation, binaryInto } from '../../tensor/elementwise.js';
import { lasting, reshape } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { applyPrologue, type Norm } from '../../tensor/prologue.js';
import { convolve } from '../../tensor/spatial/convolve.js';
import { Tensor } from '../../tensor/tensor.js';
import { SelfAttention } from '../blocks/self-attention.js';
import { activationOption, blockCount, only, parseConfig, switchedOff, width } from '../config.js';
import { textEncoderPrefix } from '../key-renaming.js';
import type { Layer } from '../layer.js';
import { type Checkpoint, Parameters } from '../parameters.js';
import { type EncoderStep, type Pooling, type TextEncoder, wordTable } from './encoder.js';

const ATTENTION = { causal: true, names: { inputs: ['q_proj', 'k_proj', 'v_proj'], output: 'out_proj' } } as const;

/** The rest of a whole CLIP model, which a text encoder's file may still hold. */
const OTHER_PARTS = /^(text_projection|visual_projection|vision_model|logit_scale)\b/;

const PROJECTION = 'text_projection.weight';
/** Early configs give this wrong id for the end marker, which transformers then takes to be a text's largest. */
const EARLY_END_ID = 2;

const configSchema = z.object({
  model_type: only('clip_text_model', 'clip'),
  vocab_size: width.default(49408),
  hidden_size: width.default(512),
  intermediate_size: width.default(2048),
  num_hidden_layers: blockCount.default(12),
  num_attention_heads: width.default(8),
  max_position_embeddings: width.default(77),
  hidden_act: activationOption(
    ['quick_gelu', 'gelu', 'gelu_new', 'gelu_pytorch_tanh', 'relu', 'silu', 'swish'],
    'quick_gelu',
  ),
  layer_norm_eps: z.number().positive().default(1e-5),
  eos_token_id: z.int().catch(49407),
  // diffusers' pipelines read this one, and would hide the padding from attention.
  use_attention_mask: switchedOff,
});

class Block implements EncoderStep {
  readonly layers: readonly Layer[];
  private readonly norm1: Norm;
  private readonly attention: SelfAttention;
  private readonly norm2: Norm;
  private readonly expand: Layer;
  private readonly activation: Activation;
  private readonly contract: Layer;

  constructor(parameters: Parameters, config: z.output<typeof configSchema>) {
    const { hidden_size: width, intermediate_size: hidden, layer_norm_eps: epsilon } = config;
    const earlier = parameters.checkpoint.layers.length;
    this.norm1 = parameters.norm('layer_norm1', width, epsilon);
    this.attention = new SelfAttention(parameters.at('self_attn'), width, config.num_attention_heads, ATTENTION);
    this.norm2 = parameters.norm('layer_norm2', width, epsilon);
    this.expand = parameters.linear('mlp.fc1', width, hidden, { role: 'feed-forward' });
    this.activation = config.hidden_act;
    this.contract = parameters.linear('mlp.fc2', hidden, width, { role: 'feed-forward' });
    this.layers = parameters.checkpoint.layers.slice(earlier);
  }

  forward(tokens: Tensor, lengths: readonly number[]): Tensor {
    const x = reshape(tokens, [lengths.length, lengths[0], -1]);
    const attended = scope(() => this.attention.forward(x, { before: { norm: this.norm1 }, after: { residual: x } }));
    const hidden = this.expand.forward(attended, { before: { norm: this.norm2 } });
    const y = this.contract.forward(hidden, { before: { activation: this.activation }, after: { residual: attended } });
    return reshape(y, tokens.shape);
  }
}

/** The state at the end marker. The projection meets one row a prompt, so it stays in float and is read for each use. */
function clipPooling(checkpoint: Checkpoint, width: number, endId: number): Pooling {
  const [rows, columns] = checkpoint.stored.get(PROJECTION)?.shape ?? [];
  const projectedWidth = columns === width ? rows : undefined;
  const projection = projectedWidth && checkpoint.take(PROJECTION, [projectedWidth, width]);
  return {
    projectedWidth,
    pool(state, ids, isProjected) {
      const at = Math.max(ids.indexOf(endId === EARLY_END_ID ? Math.max(...ids) : endId), 0);
      const row = Tensor.of(state.slice(at * width, (at + 1) * width), [1, width]);
      if (!isProjected) return row;
      if (!projection) throw new RangeError('this encoder has no text projection');
      return scope(() => lasting(convolve(row, Tensor.of(toFloat32(projection), projection.shape))));
    },
  };
}

/** A whole CLIP model's config nests the text encoder's. */
function parseClipConfig(json: Record<string, unknown>, origin: string): z.output<typeof configSchema> {
  return parseConfig(configSchema, json.text_config || json, configName({ origin }));
}

export function clipDepth(source: WeightSource): number {
  const json = source.config();
  return parseClipConfig(isRecord(json) ? json : {}, source.origin).num_hidden_layers;
}

/** Its texts must be padded to one length. */
export function buildClip(json: Record<string, unknown>, checkpoint: Checkpoint): TextEncoder {
  const config = parseClipConfig(json, checkpoint.origin);
  const { hidden_size: width, max_position_embeddings: longest } = config;
  const root = new Parameters(checkpoint, textEncoderPrefix(checkpoint.stored));
  const readWords = wordTable(checkpoint, `${root.prefix}embeddings.token_embedding.weight`, config.vocab_size, width);
  const positions = root.tensor('embeddings.position_embedding.weight', [longest, width]);
  // Older versions saved this buffer, which counts from 0.
  checkpoint.ignore(`${root.prefix}embeddings.position_ids`);
  for (const key of checkpoint.stored.keys()) if (OTHER_PARTS.test(key)) checkpoint.ignore(key);
  const blocks = Array.from(
    { length: config.num_hidden_layers },
    (_, index) => new Block(root.at('encoder.layers', index), config),
  );
  const norm = root.norm('final_layer_norm', width, config.layer_norm_eps);
  return {
    width,
    layers: checkpoint.layers,
    pooling: clipPooling(checkpoint, width, config.eos_token_id),
    embed(texts) {
      const { length } = texts[0];
      if (texts.some((ids) => ids.length !== length)) throw new RangeError('CLIP takes texts of one length');
      if (length > longest) {
        throw new UserError(`${checkpoint.origin}: the tokenizer does not fit this encoder of ${longest} positions`);
      }
      const words = readWords(texts);
      const eachText = Tensor.of(words.data, [texts.length, length, width]);
      binaryInto(eachText, 'add', eachText, positions.narrow(0, 0, length));
      return words;
    },
    steps: [...blocks, { layers: [], forward: (x) => applyPrologue(x, { norm }) }],
  };
}
