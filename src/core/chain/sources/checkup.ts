import { HOUR, type Millis } from "../../../lib/clock.ts";
import { reasonOf } from "../../../lib/errors.ts";
import type { Checkup, Finding } from "../../../lib/finding.ts";
import { type Chain, type Protocol, WrongNetworkError } from "../follow/protocol.ts";
import { TXID_SIZE } from "../mempool/mirror.ts";
import type { BlockSource, Source, Tip } from "./source.ts";

/** Miners' timestamps can be an hour or two off. */
const STALE_HOURS = 4;

interface Examined extends Checkup {
  source: BlockSource;
  tip?: Tip;
}

/** Tries each source as the follower would use it, and then compares them. */
export async function checkSources<S extends BlockSource>(
  network: Chain,
  protocol: Protocol<S, unknown>,
  sources: S[],
  now: Millis,
): Promise<Checkup[]> {
  const all = await Promise.all(sources.map((source) => examine(network, protocol, source, now)));
  const [leader] = all.toSorted((a, b) => (b.tip?.height ?? -1) - (a.tip?.height ?? -1));
  for (const one of all) {
    if (leader && one !== leader) one.findings.push(...(await compare(one, leader)));
  }
  return all;
}

async function examine<
  S extends BlockSource & Partial<Pick<Source, "listMempool" | "provenBlock">>,
>(network: Chain, protocol: Protocol<S, unknown>, source: S, now: Millis): Promise<Examined> {
  const findings: Finding[] = [];
  const examined: Examined = { subject: `${network.name}: ${source.name}`, source, findings };
  try {
    await protocol.identify(source);
    const tip = await source.tip();
    examined.tip = tip;
    if (tip.syncingTo !== undefined) {
      const text = `It is still syncing, at block ${tip.height} of ${tip.syncingTo}. Add a second --source until it is done.`;
      findings.push({ level: "problem", text });
    }
    const block = await protocol.block(source, tip, "live");
    if (!block) throw new Error("it withholds its last block");
    const hours = Math.floor((now - block.minedAt) / HOUR);
    if (protocol.stallAfter && tip.syncingTo === undefined && hours >= STALE_HOURS) {
      findings.push({
        level: "problem",
        text: `Its last block is ${hours} hours old. Check that it has peers, and this machine's clock.`,
      });
    }
    let count = 0;
    await source.listMempool?.((txids) => {
      count += txids.length / TXID_SIZE;
    });
    const text = `It gave a sound block ${tip.height}${source.listMempool && !source.provenBlock ? `, and a mempool of ${count} transactions` : ""}.`;
    findings.push({ level: "ok", text }, ...((await source.checkUp?.()) ?? []));
  } catch (error) {
    findings.push({ level: "problem", text: explain(error) });
  }
  return examined;
}

function explain(error: unknown): string {
  const reason = reasonOf(error);
  if (error instanceof WrongNetworkError) return `It is ${reason}. Correct the network or the URL.`;
  // A reason of two sentences has its own advice.
  if (reason.includes(". ")) return `It fails: ${reason}${reason.endsWith("?") ? "" : "."}`;
  return `It fails: ${reason}. Check the URL, and that the server is up and in reach of this machine.`;
}

async function compare({ tip }: Examined, leader: Examined): Promise<Finding[]> {
  if (!tip || !leader.tip || tip.syncingTo !== undefined) return [];
  const other = leader.source.name;
  const [theirs] = await Promise.allSettled([leader.source.hashAt(tip.height, "live")]);
  if (theirs.status === "fulfilled" && theirs.value !== tip.hash) {
    const text = `Its block ${tip.height} differs from that of ${other}. If this lasts, one of them is on a fork.`;
    return [{ level: "warning", text }];
  }
  const lag = leader.tip.height - tip.height;
  if (lag < 2) return [];
  return [
    { level: "warning", text: `It is ${lag} blocks behind ${other}. Check that it has peers.` },
  ];
}
