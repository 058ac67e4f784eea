import { readFileSync } from "node:fs";

export const exportPath = (name) =>
  new URL(`../test/fixtures/wallet-exports/${name}`, import.meta.url).pathname;

/** A made-up wallet's file, in the shape that its software exports. */
export const exported = (name) => readFileSync(exportPath(name), "utf8");

/** By file, as Bitcoin Core derives them. The first pair is of the likeliest type. */
export const FIRST_ADDRESSES = JSON.parse(exported("first-addresses.json"));
