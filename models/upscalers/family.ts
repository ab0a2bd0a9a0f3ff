import { type Family, resizable } from '../family.js';
import { Edsr } from './edsr.js';
import { CompactNet, RrdbNet } from './real-esrgan.js';
import { isSuperResolution } from './super-resolution.js';

/** EDSR, Real-ESRGAN's two, and any ONNX network that takes one picture. */
export const superResolution: Family = {
  name: 'super-resolution',
  networks: { EDSR: Edsr, RRDBNet: RrdbNet, SRVGGNetCompact: CompactNet },
  serves: isSuperResolution,
  components: {},
  latents: resizable,
  defaults: () => ({}),
};
