import { type Family, resizable } from '../family.js';
import { Edsr } from './edsr.js';
import { isSuperResolution } from './super-resolution.js';

/** EDSR, and any ONNX network that takes one picture. */
export const superResolution: Family = {
  name: 'super-resolution',
  networks: { EDSR: Edsr },
  serves: isSuperResolution,
  components: {},
  latents: resizable,
  defaults: () => ({}),
};
