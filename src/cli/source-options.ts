import { parseHttpUrl } from "../core/chain/sources/kind.ts";
import { DEFAULT_SOURCES, parseSourceSpec, type SourceSpec } from "../core/chain/sources/spec.ts";
import { DISABLEABLE } from "./flags.ts";
import type { Settings } from "./settings.ts";

export function readSources(settings: Settings): SourceSpec[] {
  const regtest = settings.value("enable-regtest", (url) => {
    parseHttpUrl(url);
    return parseSourceSpec(`regtest=esplora:${url}`);
  });
  const named = [...settings.list("source", parseSourceSpec), ...(regtest ? [regtest] : [])];
  const isNamed = (network: string): boolean => named.some((spec) => spec.network === network);
  const off: string[] = DISABLEABLE.filter((network) => settings.isOn(`disable-${network}`));
  const defaults = DEFAULT_SOURCES.map(parseSourceSpec).filter(
    ({ network }) => !isNamed(network) && !off.includes(network),
  );
  return [...defaults.map((spec) => ({ ...spec, isDefault: true })), ...named];
}
