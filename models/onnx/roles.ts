// What each product does in the network, judged by the graph's structure, since names cannot be relied on.
import { isPointwise } from '../../tensor/spatial/window.js';
import type { LayerDefinition, LayerRole } from '../layer.js';
import type { Instruction, Program } from './program.js';

const READS_ONLY_SHAPE = new Set(['Shape', 'Size']);
const REARRANGES = new Set([
  'Reshape',
  'Transpose',
  'Cast',
  'Identity',
  'Split',
  'Slice',
  'Squeeze',
  'Unsqueeze',
  'Gather',
]);
const SCALES = new Set(['Mul', 'Div', 'Add']);

export class Roles {
  private readonly fromImage = new Set<string>();
  private readonly afterImageProduct = new Set<string>();
  private readonly varying = new Set<string>();
  private readonly beforeProduct = new Set<string>();
  private readonly beforeConditionProduct = new Set<string>();

  constructor(
    private readonly program: Program,
    private readonly products: ReadonlySet<Instruction>,
  ) {
    const { inputs } = program;
    const flow = program.instructions.filter(({ opType }) => !READS_ONLY_SHAPE.has(opType));
    const spread = (marked: Set<string>, from: readonly string[], to: readonly string[], starts = false): void => {
      if (starts || from.some((name) => marked.has(name))) for (const name of to) if (name) marked.add(name);
    };
    for (const { name } of inputs) this.varying.add(name);
    this.fromImage.add((inputs.find(({ dims }) => dims?.length === 4) ?? inputs[0])?.name);
    for (const node of flow) {
      spread(this.varying, node.inputs, node.outputs);
      spread(this.fromImage, node.inputs, node.outputs);
      spread(this.afterImageProduct, node.inputs, node.outputs, products.has(node) && this.seesImage(node));
    }
    for (const node of flow.reverse()) {
      spread(this.beforeProduct, node.outputs, node.inputs, products.has(node));
      spread(this.beforeConditionProduct, node.outputs, node.inputs, products.has(node) && !this.seesImage(node));
    }
  }

  private seesImage({ inputs }: Instruction): boolean {
    return this.fromImage.has(inputs[0]);
  }

  /** Whether a node only moves or rescales the one value that varies among its inputs. */
  private passes({ opType, inputs }: Instruction): boolean {
    return (
      REARRANGES.has(opType) || (SCALES.has(opType) && inputs.filter((name) => this.varying.has(name)).length === 1)
    );
  }

  private next(node: Instruction): Instruction[] {
    const readers = node.outputs.flatMap((name) => this.program.readersOf(name));
    return readers.flatMap((reader) => (this.passes(reader) ? this.next(reader) : [reader]));
  }

  private previous(name: string): Instruction | undefined {
    const node = this.program.producers.get(name);
    const source = node && this.passes(node) && node.inputs.find((input) => this.varying.has(input));
    return source ? this.previous(source) : node;
  }

  /** The softmax whose weights this node applies to the values. */
  private softmaxBefore(node: Instruction | undefined): Instruction | undefined {
    const source = node?.opType === 'MatMul' && !this.products.has(node) ? this.previous(node.inputs[0]) : undefined;
    return source?.opType === 'Softmax' ? source : undefined;
  }

  /** The softmax of the attention whose queries, keys or values a product makes. */
  attentionOf(product: Instruction): Instruction | undefined {
    const mixer = this.next(product).find((node) => node.opType === 'MatMul' && !this.products.has(node));
    return mixer && (this.softmaxBefore(mixer) ?? this.next(mixer).find(({ opType }) => opType === 'Softmax'));
  }

  of(
    product: Instruction,
    { inputs, outputs, window }: Pick<LayerDefinition, 'inputs' | 'outputs' | 'window'>,
  ): LayerRole {
    const [[input], [output]] = [product.inputs, product.outputs];
    if (this.attentionOf(product)) return 'attention-input';
    if (!this.seesImage(product)) return this.beforeConditionProduct.has(output) ? 'time-embedding' : 'modulation';
    if (!this.afterImageProduct.has(input)) return 'first';
    if (!this.beforeProduct.has(output)) return 'last';
    if (this.softmaxBefore(this.previous(input))) return 'attention-output';
    if (inputs === outputs || !isPointwise(window)) return 'hidden';
    return product.opType === 'MatMul' ? 'feed-forward' : 'shortcut';
  }
}
