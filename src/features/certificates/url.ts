import { type ServerOptions, urlsOf } from "../../core/http/server.ts";
import { baseOf } from "../../core/net/address.ts";
import type { Chain } from "./certificate.ts";
import type { FileOptions } from "./files.ts";
import type { AcmeOptions } from "./renewal.ts";

export type TlsOptions = AcmeOptions | FileOptions;

export interface UrlOptions extends Pick<ServerOptions, "trustProxy"> {
  port: number;
  host?: string | undefined;
  publicUrl?: URL | undefined;
  tls?: TlsOptions | undefined;
}

/** The address at which people reach the tower. */
export function publicUrlOf({ publicUrl, tls, host, port }: UrlOptions, chain?: Chain): string {
  if (publicUrl) return baseOf(publicUrl);
  const name = tls && "domain" in tls ? tls.domain : chain?.name;
  if (name) return `https://${name}${port === 443 ? "" : `:${port}`}`;
  const plain = urlsOf(host, port)[0] as string;
  return tls ? plain.replace("http:", "https:") : plain;
}

/** Whether phones see a proxy's certificate, and not the tower's. */
export const isProxied = ({ publicUrl, trustProxy }: UrlOptions): boolean =>
  publicUrl !== undefined && trustProxy !== 0;
