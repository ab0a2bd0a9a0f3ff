// If, where its condition is a constant: the branch that is taken replaces the node before anything else reads the graph.
import type { OnnxGraph, OnnxModel, OnnxNode } from '../../../formats/onnx.js';
import { makeNode, tidy } from '../canonical.js';
import { NodeReader } from '../node.js';

/** The value of a graph's only output, or undefined if that depends on an input. */
type Evaluate = (graph: OnnxGraph) => boolean | undefined;

/** Sibling branches may use the same names, so what a branch defines gets a prefix, also where its own branches read it. */
function renamed(graph: OnnxGraph, rename: (name: string) => string): OnnxGraph {
  const nodes = graph.nodes.map((node) => ({
    ...node,
    inputs: node.inputs.map(rename),
    outputs: node.outputs.map(rename),
    attributes: Object.fromEntries(
      Object.entries(node.attributes).map(([key, attribute]) => [
        key,
        attribute.type === 'graph' ? { ...attribute, value: renamed(attribute.value, rename) } : attribute,
      ]),
    ),
  }));
  return {
    ...graph,
    nodes,
    initializers: new Map([...graph.initializers].map(([name, stored]) => [rename(name), stored])),
    outputs: graph.outputs.map((output) => ({ ...output, name: rename(output.name) })),
  };
}

export function takeBranches(model: OnnxModel, origin: string, evaluate: Evaluate): OnnxModel {
  const graph = tidy(model.graph);
  const { initializers } = graph;
  const nodes: OnnxNode[] = [];
  const conditions = new Map<string, boolean | undefined>();
  const visit = (node: OnnxNode): void => {
    if (node.opType !== 'If' || node.domain) return void nodes.push(node);
    const reader: NodeReader = new NodeReader(node, model.opset, new Map(), origin);
    const [name = ''] = node.inputs;
    if (!conditions.has(name))
      conditions.set(name, evaluate({ ...graph, nodes, outputs: [{ name, dtype: 'BOOL', dims: undefined }] }));
    if (conditions.get(name) === undefined) reader.refuse('only a constant condition is supported');
    const side = conditions.get(name) ? 'then_branch' : 'else_branch';
    const given = node.attributes[side];
    if (given?.type !== 'graph' || given.value.outputs.length !== node.outputs.length)
      reader.refuse(`${side} must be a graph with as many outputs as the node`);
    const own = new Set([...given.value.initializers.keys(), ...given.value.nodes.flatMap(({ outputs }) => outputs)]);
    const branch = renamed(given.value, (used) => (used && own.has(used) ? `${node.outputs.join()}/${used}` : used));
    for (const [key, stored] of branch.initializers) initializers.set(key, stored);
    branch.nodes.forEach(visit);
    nodes.push(...branch.outputs.map((output, index) => makeNode('Identity', [output.name], node.outputs[index])));
  };
  graph.nodes.forEach(visit);
  return { ...model, graph: { ...graph, nodes } };
}
