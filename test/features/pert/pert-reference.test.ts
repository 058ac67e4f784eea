import { expect } from "vitest";
import { readReference, testWithReference } from "../../../testkit/pert-reference.ts";

testWithReference("the check against the reference fails a wrong reply", () => {
  const { operations, check } = readReference();
  expect(operations).toHaveLength(44);
  const checking =
    (path, body, status = 200) =>
    () =>
      check("GET", `/api/v1/${path}`, { status, body });
  const list = (vault) => checking("vault", { offset: 0, total: 1, vaults: [vault] });
  const texts = ["created_at", "id", "name", "status", "updated_at", "workspace_id"];
  const vault = Object.fromEntries(texts.map((name) => [name, "text"]));
  expect(list(vault)).not.toThrow();
  expect(list({ ...vault, name: undefined })).toThrow(/name/);
  expect(list({ ...vault, autoFuel: true })).toThrow(/autoFuel/);
  expect(list({ ...vault, assets: [{ balances: { total: 1 } }] })).toThrow(/total/);
  expect(checking("vault", { code: "NOT_FOUND" }, 404)).toThrow(/at code/);
  expect(checking("vaults", {})).toThrow(/not in the reference/);
});
