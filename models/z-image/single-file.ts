// Z-Image as ComfyUI's files, and the GGUF copies of those, keep it.
import { countUnder } from '../../formats/weights/views.js';
import { FLUX_VAE } from '../flux/single-file.js';
import type { SingleFileLayout } from '../single-file/layout.js';
import { blockTable, type ModuleTable, underscoredModule, withModulesRenamed } from '../single-file/modules.js';
import { QWEN3_4B } from '../single-file/text-encoders.js';

const WIDTH = 3840;

const ATTENTION: ModuleTable = {
  'attention.qkv': { names: ['attention.to_q', 'attention.to_k', 'attention.to_v'] },
  'attention.q_norm': 'attention.norm_q',
  'attention.k_norm': 'attention.norm_k',
  'attention.out': 'attention.to_out.0',
};

const MODULES: ModuleTable = {
  x_embedder: 'all_x_embedder.2-1',
  'final_layer.linear': 'all_final_layer.2-1.linear',
  'final_layer.adaLN_modulation.1': 'all_final_layer.2-1.adaLN_modulation.1',
  ...blockTable('noise_refiner', 'noise_refiner', ATTENTION),
  ...blockTable('context_refiner', 'context_refiner', ATTENTION),
  ...blockTable('layers', 'layers', ATTENTION),
};

export const zImageFile: SingleFileLayout = {
  holds: (tensors) => tensors.has('cap_pad_token'),
  toDiffusers(tensors) {
    const renamed = new Map(withModulesRenamed(MODULES, tensors));
    // Some files keep this from Lumina 2, though nothing reads it.
    renamed.delete('norm_final.weight');
    // A GGUF may drop a leading axis of 1.
    for (const [name, tensor] of renamed)
      if (name.endsWith('_pad_token') && tensor.shape.length === 1)
        renamed.set(name, { ...tensor, shape: [1, ...tensor.shape] });
    return renamed;
  },
  underscoredModule: (name) => underscoredModule(MODULES, name),
  identify(tensors, fileName) {
    const [width, context] = tensors.get('cap_embedder.1.weight')?.shape ?? [];
    if (width !== WIDTH || context !== QWEN3_4B.hidden_size) return undefined;
    const isTurbo = /turbo/i.test(fileName);
    return {
      name: isTurbo ? 'Z-Image-Turbo' : 'Z-Image',
      pipeline: 'z-image',
      ...(!isTurbo && { scheduler: { shift: 6 } }),
      denoiser: { _class_name: 'ZImageTransformer2DModel', n_layers: countUnder(tensors, 'layers.') },
      components: { vae: FLUX_VAE, text_encoder: QWEN3_4B },
      tokenizers: { tokenizer: { repository: 'Tongyi-MAI/Z-Image-Turbo', folder: 'tokenizer' } },
    };
  },
};
