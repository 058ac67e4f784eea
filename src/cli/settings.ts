import type { Command } from "commander";
import { SetupError } from "../lib/errors.ts";
import { parseSwitch } from "./values.ts";

/** The environment variable that can be set instead of a flag. */
export function envNameOf(flag: string): string {
  return `BELFRY_${flag.toUpperCase().replaceAll("-", "_")}`;
}

/**
 * Reads each setting from its flag, or else from its environment variable. Commander can do that
 * too, but its errors print the value, which may be a password, and it reads `false` as on.
 */
export class Settings {
  readonly #flags: Record<string, string | string[] | true | undefined>;
  readonly #env: NodeJS.ProcessEnv;

  constructor(command: Command, env: NodeJS.ProcessEnv) {
    this.#flags = command.optsWithGlobals();
    this.#env = env;
  }

  value<T>(flag: string, parse: (text: string) => T): T | undefined {
    return this.#read(flag, parse, (text) => [text])[0];
  }

  /** In the environment, spaces or commas separate the items. */
  list<T>(flag: string, parse: (text: string) => T): T[] {
    return this.#read(flag, parse, (text) => text.split(/,?\s+|,(?=[\w-]+=\w+:|[a-z]+:)/));
  }

  isOn(flag: string): boolean {
    return this.value(flag, parseSwitch) ?? false;
  }

  #read<T>(flag: string, parse: (text: string) => T, split: (text: string) => string[]): T[] {
    const given = this.#flags[flag.replace(/-(\w)/g, (_, letter: string) => letter.toUpperCase())];
    const fromEnv = this.#env[envNameOf(flag)]?.trim();
    const texts =
      given === undefined ? (fromEnv ? split(fromEnv) : []) : [given].flat().map(String);
    try {
      return texts.map((text) => parse(text));
    } catch (error) {
      if (!(error instanceof SetupError)) throw error;
      throw new SetupError(
        `Bad ${given === undefined ? envNameOf(flag) : `--${flag}`}: ${error.message}.`,
      );
    }
  }
}
