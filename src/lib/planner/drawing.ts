import type { OutlineNode } from "./outline.ts";

const PATH_COLOUR = "#1f4f8f";

const STYLES: Record<OutlineNode["state"], string> = {
  taken: `color="${PATH_COLOUR}" penwidth=2 fillcolor="#e3ecf9"`,
  live: `color="${PATH_COLOUR}" penwidth=2 fillcolor="${PATH_COLOUR}" fontcolor=white`,
  open: 'color="#8a909c" fillcolor=white',
  closed: 'color="#b5b9c2" fillcolor=white fontcolor="#6b7280" style="rounded,filled,dashed"',
};

const EDGES: Record<OutlineNode["state"], string> = {
  taken: `color="${PATH_COLOUR}" penwidth=2`,
  live: `color="${PATH_COLOUR}" penwidth=2`,
  open: 'color="#8a909c"',
  closed: 'color="#b5b9c2" style=dashed',
};

/** An outline in Graphviz's language. The vaults form a column, with their spends to the right. */
export function toDot(rows: OutlineNode[]): string {
  const lines: string[] = [];
  let count = 0;
  function draw({ title, detail, state, children }: OutlineNode): string {
    const id = `n${count++}`;
    const label = JSON.stringify([title, ...detail.split(", ")].filter(Boolean).join("\n"));
    lines.push(`${id} [label=${label} class=${state} ${STYLES[state]}]`);
    for (const child of children) lines.push(`${id} -> ${draw(child)} [${EDGES[child.state]}]`);
    return id;
  }
  const vaults = rows.map(draw);
  const revaults = rows.slice(1).map(({ kind, state }, n) => {
    const label = kind === "more" ? "" : 'xlabel="re-vault  "';
    return `${vaults[n]} -> ${vaults[n + 1]} [${label} ${EDGES[state]}]`;
  });
  const marked = rows[0]?.state !== "open";
  return `digraph vault {
  ${[
    "rankdir=LR; nodesep=0.15; ranksep=0.4; pad=0.3; fontname=Helvetica; fontsize=11; labelloc=t",
    `label="${marked ? "Filled: where the coins are. Blue: how they got there. Dashed: ruled out." : "The plan. It does not show where the coins are."}"`,
    'node [shape=box style="rounded,filled" fontname=Helvetica fontsize=11 margin="0.25,0.07"]',
    "edge [arrowsize=0.7 fontname=Helvetica fontsize=10]",
    ...lines,
    `{ rank=same; ${vaults.join("; ")} }`,
    ...revaults,
  ].join("\n  ")}
}
`;
}

export async function toSvg(rows: OutlineNode[]): Promise<string> {
  const viz = await (await import("@viz-js/viz")).instance();
  return viz.renderString(toDot(rows), { format: "svg" });
}
