// Bodies in another service's shape, for receivers that were written for that service.
import type { z } from "zod";
import type { OutgoingMessage } from "./channel.ts";

/** A feature adds one with `channels.formats.add`. */
export interface BodyFormat<Settings> {
  /** What a webhook of this format has to say about itself. It is stored, so it can only grow. */
  settings: z.ZodType<Settings>;
  /**
   * Undefined for an event that is none of this webhook's business, whose message is then dropped.
   * A simulation always needs a body. Every try of a message must get the same one.
   */
  bodyOf(outgoing: OutgoingMessage, settings: Settings): object | undefined;
}

/** A webhook's format and its settings as JSON, or two nulls for Belfry's own bodies. */
export interface Formatted {
  format: string | null;
  format_settings: string | null;
}

export class BodyFormats {
  readonly #formats = new Map<string, BodyFormat<unknown>>();

  add<Settings>(name: string, format: BodyFormat<Settings>): void {
    this.#formats.set(name, format);
  }

  find(name: string): BodyFormat<unknown> | undefined {
    return this.#formats.get(name);
  }

  get names(): string[] {
    return [...this.#formats.keys()];
  }

  /** Throws if the format's feature is off, or the settings are damaged. */
  bodyOf({ format, format_settings }: Formatted, outgoing: OutgoingMessage): string | undefined {
    const found = this.find(format ?? "");
    if (!found) throw new Error(`its format, ${format}, needs a tower with --cosigner`);
    const body = found.bodyOf(outgoing, found.settings.parse(JSON.parse(format_settings ?? "{}")));
    return body && JSON.stringify(body);
  }

  /** A message whose body cannot be made is kept, so that its delivery shows why. */
  skips(endpoint: Formatted, outgoing: OutgoingMessage): boolean {
    try {
      return endpoint.format !== null && this.bodyOf(endpoint, outgoing) === undefined;
    } catch {
      return false;
    }
  }
}
