import type { JSX } from "preact";
import type { TreeView } from "../types.ts";

type Nodes = TreeView["outline"];

/** Colour and outline say these to those who can see them. */
const STATES = { taken: "Done: ", live: "The coins are here: ", open: "", closed: "Ruled out: " };

/** Cuts a list in depth-first order into the branches that begin at its first node's level. */
function branchesOf(nodes: Nodes): Nodes[] {
  const branches: Nodes[] = [];
  for (const node of nodes) {
    if (node.level === nodes[0]?.level) branches.push([]);
    branches.at(-1)?.push(node);
  }
  return branches;
}

export function Outline({ nodes }: { nodes: Nodes }): JSX.Element | null {
  if (nodes.length === 0) return null;
  return (
    <ul class={nodes[0]?.level === 0 ? "outline" : undefined}>
      {branchesOf(nodes).map(
        ([head, ...rest]) =>
          head && (
            <li key={head.title} class={head.state}>
              <p>
                <span class="unseen">{STATES[head.state]}</span>
                <strong>{head.title}</strong> {head.detail}
              </p>
              <Outline nodes={rest} />
            </li>
          ),
      )}
    </ul>
  );
}
