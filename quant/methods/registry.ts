import type { LayerMethod } from '../method.js';
import type { PlannerMethod } from '../planning/method.js';
import type { NetworkMethod } from '../training/method.js';
import { adpDm } from './adp-dm.js';
import { affine } from './affine.js';
import { daq } from './daq.js';
import { dfsq } from './dfsq.js';
import { differenceSteps } from './difference-steps.js';
import { diffpro } from './diffpro.js';
import { distill } from './distill.js';
import { dlQat } from './dl-qat.js';
import { ecoformer } from './ecoformer.js';
import { efficientdm } from './efficientdm.js';
import { fairy2i } from './fairy2i.js';
import { fourOverSix } from './four-over-six.js';
import { fp4Smoothing } from './fp4-smoothing.js';
import { gptq } from './gptq.js';
import { hadamard } from './hadamard.js';
import { hidiTq } from './hidi-tq.js';
import { kv } from './kv.js';
import { lazydit } from './lazydit.js';
import { llmQat } from './llm-qat.js';
import { lora } from './lora.js';
import { meSwitch } from './me-switch.js';
import { midRise } from './mid-rise.js';
import { mobiquant } from './mobiquant.js';
import { odlri } from './odlri.js';
import { paretoq } from './paretoq.js';
import { paretoqGptq } from './paretoq-gptq.js';
import { qBlora } from './q-blora.js';
import { qaBlora } from './qa-blora.js';
import { qartsr } from './qartsr.js';
import { qat } from './qat.js';
import { qllm } from './qllm.js';
import { qoq } from './qoq.js';
import { qoqInputs } from './qoq-inputs.js';
import { quailora } from './quailora.js';
import { qvgen } from './qvgen.js';
import { r2q } from './r2q.js';
import { reassembly } from './reassembly.js';
import { reorder } from './reorder.js';
import { rtn } from './rtn.js';
import { saq } from './saq.js';
import { scri } from './scri.js';
import { slices } from './slices.js';
import { smoothing } from './smoothing.js';
import { svdquant } from './svdquant.js';
import { timestepGroups } from './timestep-groups.js';
import { trajectoryAlignment } from './trajectory-alignment.js';
import { unrounded } from './unrounded.js';
import { wiener } from './wiener.js';

export type Method = LayerMethod | NetworkMethod | PlannerMethod;

/** To add a method, write it in this folder and list it here. */
export const METHODS: ReadonlyMap<string, Method> = new Map<string, Method>([
  ['rtn', rtn],
  ['gptq', gptq],
  ['hadamard', hadamard],
  ['smoothing', smoothing],
  ['svdquant', svdquant],
  ['timestep-groups', timestepGroups],
  ['scri', scri],
  ['hidi-tq', hidiTq],
  ['daq', daq],
  ['diffpro', diffpro],
  ['dfsq', dfsq],
  ['wiener', wiener],
  ['distill', distill],
  ['efficientdm', efficientdm],
  ['adp-dm', adpDm],
  ['trajectory-alignment', trajectoryAlignment],
  ['lazydit', lazydit],
  ['four-over-six', fourOverSix],
  ['fp4-smoothing', fp4Smoothing],
  ['qoq', qoq],
  ['qoq-inputs', qoqInputs],
  ['reorder', reorder],
  ['kv', kv],
  ['reassembly', reassembly],
  ['qllm', qllm],
  ['slices', slices],
  ['mobiquant', mobiquant],
  ['paretoq', paretoq],
  ['paretoq-gptq', paretoqGptq],
  ['r2q', r2q],
  ['fairy2i', fairy2i],
  ['llm-qat', llmQat],
  ['mid-rise', midRise],
  ['affine', affine],
  ['qat', qat],
  ['saq', saq],
  ['dl-qat', dlQat],
  ['q-blora', qBlora],
  ['qa-blora', qaBlora],
  ['qvgen', qvgen],
  ['quailora', quailora],
  ['odlri', odlri],
  ['lora', lora],
  ['me-switch', meSwitch],
  ['difference-steps', differenceSteps],
  ['ecoformer', ecoformer],
  ['qartsr', qartsr],
  ['unrounded', unrounded],
]);
