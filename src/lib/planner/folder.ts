import { existsSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { reasonOf } from "../errors.ts";
import { createFolder, writeDurably } from "../files.ts";
import type { Created } from "./create.ts";
import { VaultError } from "./errors.ts";
import { parseFile, write } from "./formats.ts";
import { writeBurns, writeStore } from "./store.ts";

export const FILES = {
  marker: "vaultfile",
  store: "vault-store.json",
  prototype: "transaction-store.json",
  burns: "burns.json",
  funding: "funding.psbt",
  pending: "vault-pending.json",
  request: "cosign-request.json",
  reply: "cosign-reply.json",
  journal: "vault-journal.json",
} as const;

/** A vault's folder. Every file is written atomically, and only its owner can read it. */
export class VaultFolder {
  readonly #path: string;

  constructor(path: string) {
    this.#path = path;
  }

  has(name: string): boolean {
    return existsSync(join(this.#path, name));
  }

  read(name: string): Buffer {
    return this.#try("read", name, (path) => readFileSync(path));
  }

  write(name: string, content: string): void {
    this.#try("write", name, (path) => writeDurably(path, content));
  }

  /** Refuses a folder in which a new vault would overwrite anything. */
  checkEmpty(): void {
    const found = Object.values(FILES).find((name) => name !== FILES.reply && this.has(name));
    if (!found) return;
    const advice = found === FILES.funding ? "Rename it" : "Make a new folder";
    throw new VaultError(
      `This folder has a ${found} already, and nothing in it is overwritten. ${advice}.`,
    );
  }

  /** Creates the folder and its marker file. If two processes race to do so, only one succeeds. */
  claim(): void {
    this.#try("make", "the folder", () => createFolder(this.#path));
    this.checkEmpty();
    const marker = write("vaultfile", {});
    this.#try("write", FILES.marker, (path) =>
      writeFileSync(path, marker, { flag: "wx", mode: 0o600, flush: true }),
    );
  }

  /** Writes the funding PSBT last, so that nobody can fund a vault whose store is not on disk. */
  save({ vault, burns }: Created): void {
    if (this.has(FILES.store)) throw new VaultError(`This folder has a ${FILES.store} already.`);
    if (burns.length > 0) this.write(FILES.burns, writeBurns(burns));
    const store = writeStore(vault);
    this.write(FILES.store, store);
    if (this.read(FILES.store).toString() !== store) {
      throw new VaultError(
        `${FILES.store} does not read back as it was written. Do not fund this vault.`,
      );
    }
    this.write(FILES.funding, `${vault.funding.psbt}\n`);
    for (const name of [FILES.pending, FILES.request])
      rmSync(join(this.#path, name), { force: true });
  }

  /** The bytes of the store: ours, or else python-vaults'. */
  store(): Buffer {
    if (!this.has(FILES.store) && this.has(FILES.prototype)) return this.read(FILES.prototype);
    if (this.has(FILES.marker)) parseFile("vaultfile", "the vaultfile", this.read(FILES.marker));
    if (this.has(FILES.store)) return this.read(FILES.store);
    if (this.has(FILES.pending))
      throw new VaultError(
        "This vault awaits its cosigner. Run `belfry vault finish` with the reply.",
      );
    throw new VaultError(
      this.has(FILES.marker)
        ? `This folder has a vaultfile, but no ${FILES.store}. If the vault was funded, restore that from a copy. If not, begin again in a new folder.`
        : "There is no vault in this folder. Make one with `belfry vault init`.",
    );
  }

  #try<T>(verb: string, name: string, work: (path: string) => T): T {
    try {
      return work(join(this.#path, name));
    } catch (error) {
      throw new VaultError(`Cannot ${verb} ${name} (${reasonOf(error)}).`);
    }
  }
}
